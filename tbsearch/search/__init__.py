"""Decides what to try next: each fold's sampler, pruning, forward search and the budget."""

from tbsearch.search.execution.inherited import import_ray

# This runs before any module of the package can import Ray with the environment as it is.
import_ray()
