"""Counts a search's trials and estimates the time left."""

import math
import time
from collections.abc import Sequence

from tbsearch.base.progress import FoldProgress, Listener, Progress
from tbsearch.results.folder import RunFolder
from tbsearch.results.status import ProgressRecord, fold_progress
from tbsearch.search.budget import Budget
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.pruning import early_rung_warning

_SECONDS_BETWEEN_UPDATES = 0.5
_FEWEST_TRIALS = 10
_FEWEST_SECONDS = 5
"""There is no estimate until this many trials, and this many seconds, have been timed."""


class TimeLeft:
    """Estimates the time left from the pace of trials, once there is a pace to speak of.

    The clock starts when the first trial ends, since that one waited for the workers to start.
    `done_before` is how many trials had ended before the run was resumed.
    """

    def __init__(self, done_before: int) -> None:
        self._untimed_trials = done_before
        """How many trials ended before the clock started."""
        self._began: float | None = None
        """When the clock started, if it has."""

    def update(self, now: float, done: int, total: int) -> float | None:
        """Return the seconds left, or None if it is too early to tell."""
        if self._began is None and done > self._untimed_trials:
            self._untimed_trials = done
            self._began = now
        if done == total:
            return 0.0
        if self._began is None:
            return None
        timed_trials = done - self._untimed_trials
        seconds = now - self._began
        # In a small search, a quarter of the trials is enough.
        if timed_trials < min(_FEWEST_TRIALS, total / 4) or seconds < _FEWEST_SECONDS:
            return None
        return seconds / timed_trials * (total - done)


class ProgressReporter:
    """Sends a search's progress to the listener, and writes it to `progress.json`.

    `has_final` says whether the last of `folds` is the search on all patients.
    """

    def __init__(
        self,
        folds: Sequence[FoldSearch],
        has_final: bool,
        budget: Budget,
        folder: RunFolder,
        listener: Listener,
    ) -> None:
        self.has_final = has_final
        self.folds = folds
        self.budget = budget
        self.folder = folder
        self.listener = listener
        self.updated = -math.inf
        """When the progress was last reported."""
        self.has_warned = False
        """Whether the warning that pruning begins too early has been given."""
        self.estimate = TimeLeft(sum(fold.done for fold in self._counts()))

    def update(self, force: bool = False) -> None:
        """Report the progress, unless that was done a moment ago and `force` is false."""
        now = time.monotonic()
        if now - self.updated < _SECONDS_BETWEEN_UPDATES and not force:
            return
        folds = self._counts()
        self.updated = now
        done = sum(fold.done for fold in folds)
        total = sum(fold.total for fold in folds)
        left = self.estimate.update(now, done, total)
        # `search.time` may end the search before its last trial. A spent budget is no such bound,
        # because the search then goes on until each fold has a trial that can win.
        if left and self.budget.left:
            left = min(left, self.budget.left)
        totals = [fold.total for fold in folds]
        record = ProgressRecord(budgets=totals, seconds_used=self.budget.used, seconds_left=left)
        record.write(self.folder)
        self.listener.update(Progress(folds, left, self.has_final))
        # Only the first fold is looked at here. The run's results check the trials of all folds.
        warning = early_rung_warning(self.folds[0].pruner.rungs, self.folds[0].trials.values())
        if warning and not self.has_warned:
            self.has_warned = True
            self.listener.warn(warning)

    def _counts(self) -> list[FoldProgress]:
        return [
            fold_progress(fold.trials.values(), fold.proposer.budget, fold.possible_winners)
            for fold in self.folds
        ]
