"""Spreads the folds' trials over the cluster, and routes each report back to its own fold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from tbsearch.protocol.candidate import section_params
from tbsearch.protocol.trials import Trial
from tbsearch.search.budget import Budget
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.job_queues import QueuedJob
from tbsearch.search.training.job_factory import JobFactory
from tbsearch.search.training.jobs import StepResult
from trainables.recipe import Recipe


class TrialQueue:
    """The `JobQueue` of a search: all folds' trials, and the pre-training that they wait for."""

    def __init__(
        self,
        folds: Sequence[FoldSearch],
        jobs: JobFactory,
        parallel: int,
        portfolio: int,
        budget: Budget,
        changed: Callable[[], None],
    ) -> None:
        self.folds = folds
        self.jobs = jobs
        self.budget = budget
        self.changed = changed
        self._most_waiting = -(-parallel // len(folds))
        self._portfolio = portfolio
        self._quickest = dict[int, float]()
        """The seconds of each fold's quickest complete trial after the portfolio."""
        self._ready: list[Trial] = []
        self._waiting: dict[str, list[Trial]] = {}
        """Trials by the name of the pre-training job that they need."""

    @property
    def exhausted(self) -> bool:
        return not (self._ready or self._waiting) and all(
            fold.exhausted or self._out_of_time(fold) for fold in self.folds
        )

    @property
    def abandoned(self) -> bool:
        """Whether time is up and each fold has a trial that can win. The rest stay unfinished."""
        return self.budget.spent and all(fold.possible_winners for fold in self.folds)

    def next_job(self) -> QueuedJob | None:
        while trial := self._next_trial():
            fold = self.folds[trial.fold]
            if not fold.can_train(trial):
                fold.record(trial, StepResult("pruned"))
                continue
            needed = self.jobs.pretraining(trial)
            if needed is None:
                job = self.jobs.trial(trial, fold.score_to_beat(trial), fold.proposer.screen(trial))
                return QueuedJob(
                    replace(job, rungs=fold.pruner.rungs),
                    partial(self._report, trial),
                    {"outer_fold": trial.fold, "trial": trial.number, **trial.params},
                    partial(fold.pruner.add, trial),
                )
            self._waiting.setdefault(needed.name, []).append(trial)
            if len(self._waiting[needed.name]) == 1:
                return QueuedJob(needed, partial(self._pretrained, needed.name))
        if self.exhausted:
            self.jobs.features.release()
        return None

    def _report(self, trial: Trial, report: StepResult) -> bool:
        fold = self.folds[trial.fold]
        goes_on = fold.record(trial, report)
        if goes_on and fold.possible_winners and not self._can_finish(trial):
            fold.set_aside()
            goes_on = False
        if report.status == "complete" and trial.number >= self._portfolio:
            seconds = sum(epoch.seconds for epoch in trial.curve)
            self._quickest[trial.fold] = min(seconds, self._quickest.get(trial.fold, seconds))
        if not goes_on:
            # Scoring every clip takes a model no longer than an epoch does.
            winners = (trial for fold in self.folds for trial in fold.possible_winners)
            self.budget.scoring_seconds = sum(trial.curve[-1].seconds for trial in winners)
        self.changed()
        return goes_on

    def _out_of_time(self, fold: FoldSearch) -> bool:
        """Return whether a fold has a winner, and no time for its quickest trial so far."""
        left = self.budget.left
        needed = 0 if fold.interrupted else self._quickest.get(fold.fold, 0)
        return left is not None and bool(fold.possible_winners) and left <= needed

    def _can_finish(self, trial: Trial) -> bool:
        """Return whether a trial's remaining epochs fit in the time that is left."""
        if (left := self.budget.left) is None:
            return True
        recipe = Recipe(**section_params("train", trial.params))
        if recipe.patience or (recipe.lr == "sweep" and len(trial.curve) < 2):
            return True  # There is no telling how long it needs.
        return (recipe.epochs - len(trial.curve)) * min(e.seconds for e in trial.curve) <= left

    def _next_trial(self) -> Trial | None:
        if self._ready:
            return self._ready.pop(0)
        waiting = [trial.fold for trials in self._waiting.values() for trial in trials]
        # The least busy fold first: fewer trials of a fold at once means better informed ones.
        for fold in sorted(self.folds, key=lambda fold: (fold.running, len(fold.trials))):
            if self._out_of_time(fold) or (self.budget.spent and fold.running):
                continue
            if waiting.count(fold.fold) < self._most_waiting and (trial := fold.start_trial()):
                return trial
        return None

    def _pretrained(self, name: str, report: StepResult) -> bool:
        self.changed()
        if report.status == "running":
            return True
        trials = self._waiting.pop(name)
        if report.weights:
            self.jobs.keep_pretrained(name, report.weights)
            self._ready += trials
        else:
            for trial in trials:
                failure = StepResult("failed", error=f"Pre-training failed.\n{report.error}")
                self.folds[trial.fold].record(trial, failure)
        return False
