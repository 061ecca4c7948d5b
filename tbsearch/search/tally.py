"""Counts a search's trials, and estimates the time left."""

import time
from collections import Counter
from collections.abc import Sequence

from tbsearch.progress import FoldProgress, Progress, Watcher
from tbsearch.search.fold_search import FoldSearch

_SECONDS_BETWEEN_UPDATES = 0.25


class Tally:
    def __init__(self, folds: Sequence[FoldSearch], watcher: Watcher) -> None:
        self.folds, self.watcher = folds, watcher
        self.began, self.updated = time.monotonic(), 0.0
        self.done_before = sum(self._count(fold).done for fold in folds)

    def update(self, force: bool = False) -> None:
        now = time.monotonic()
        if now - self.updated < _SECONDS_BETWEEN_UPDATES and not force:
            return
        self.updated = now
        folds = [self._count(fold) for fold in self.folds]
        done, total = sum(fold.done for fold in folds), sum(fold.total for fold in folds)
        fresh = done - self.done_before
        left = (now - self.began) / fresh * (total - done) if fresh else None
        self.watcher.update(Progress(folds, left))

    @staticmethod
    def _count(fold: FoldSearch) -> FoldProgress:
        statuses = Counter(trial.status for trial in fold.trials.values())
        return FoldProgress(
            done=len(fold.trials) - statuses["running"],
            total=max(fold.proposer.budget, len(fold.trials)),
            pruned=statuses["pruned"],
            failed=statuses["failed"],
            best=fold.bar if fold.contenders else None,
        )
