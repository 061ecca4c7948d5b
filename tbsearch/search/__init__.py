"""Decides what to try next: each fold's sampler, pruning, forward search and the budget."""

from tbsearch.search.execution.inherited import import_ray

import_ray()
