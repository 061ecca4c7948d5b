"""Neural networks, one architecture per file."""
