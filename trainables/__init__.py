"""What can be trained: networks and estimators. Arrays in, scores out."""

import os

# Huge pages spare torch a page fault for every 4 kB of large activations. It reads this on import.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
