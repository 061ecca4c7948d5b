"""Decides what to try next: each fold's sampler, pruning, forward search and the budget."""
