"""What can be trained: networks and estimators. Arrays in, scores out."""

import os

# torch reads both of these variables when it is imported, so they are set before any module of this
# package is. Huge memory pages spare torch a page fault for every 4 kB of large activations.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
# On a busy machine, threads that spin while they wait make scoring several times as slow.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
