"""Spreads the folds' trials over the cluster, and routes each report back to its own fold."""

import math
from collections import Counter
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
    """The `JobQueue` of a search: all folds' trials, and the pre-training that they wait for.

    `parallel` is how many trials can run at once. `portfolio` is how many of each fold's first
    trials come from the space's fixed list, and not from a sampler. `changed` is called after each
    report, so that the progress display can follow.
    """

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
        self._most_waiting = math.ceil(parallel / len(folds))
        """How many of one fold's trials may wait for pre-training at once: its share of `parallel`.

        A waiting trial holds no worker, so without this limit all trials would start at once.
        """
        self._portfolio = portfolio
        self._quickest: dict[int, float] = {}
        """The seconds of each fold's quickest complete trial, taken as the least that one needs.

        The portfolio's trials are left out, since they can be far quicker than the sampled ones.
        """
        self._ready: list[Trial] = []
        """Trials whose pre-training has ended, and which go first."""
        self._waiting: dict[str, list[Trial]] = {}
        """Trials by the name of the pre-training job that they need."""

    @property
    def exhausted(self) -> bool:
        if self._ready or self._waiting:
            return False
        return all(fold.exhausted or self._out_of_time(fold) for fold in self.folds)

    @property
    def abandoned(self) -> bool:
        """Whether time is up and each fold has a trial that can win. The rest stay unfinished."""
        return self.budget.spent and all(fold.possible_winners for fold in self.folds)

    def next_job(self) -> QueuedJob | None:
        while trial := self._next_trial():
            fold = self.folds[trial.fold]
            if not fold.can_train(trial):
                fold.record(trial, StepResult("pruned"))  # It ends without ever being trained.
                continue
            pretraining = self.jobs.pretraining(trial)
            if pretraining is None:
                return self._job_of(trial)
            waiting = self._waiting.setdefault(pretraining.name, [])
            waiting.append(trial)
            if len(waiting) == 1:  # Otherwise an earlier trial has started this pre-training.
                return QueuedJob(pretraining, partial(self._report_pretraining, pretraining.name))
        if self.exhausted:
            self.jobs.features.release()  # This makes room for any searches beside this one.
        return None

    def _job_of(self, trial: Trial) -> QueuedJob:
        fold = self.folds[trial.fold]
        job = self.jobs.trial(trial, fold.score_to_beat(trial), fold.proposer.screen(trial))
        return QueuedJob(
            job=replace(job, rungs=fold.pruner.rungs),
            report=partial(self._report, trial),
            config={"outer_fold": trial.fold, "trial": trial.number, **trial.params},
            add_to_pruner=partial(fold.pruner.add, trial),
        )

    def _report(self, trial: Trial, report: StepResult) -> bool:
        """Record a trial's step, and return whether the trial goes on."""
        fold = self.folds[trial.fold]
        goes_on = fold.record(trial, report)
        # A trial is stopped for lack of time only if its fold already has a trial that can win.
        if goes_on and fold.possible_winners and not self._can_finish(trial):
            fold.set_aside()
            goes_on = False
        if report.status == "complete" and trial.number >= self._portfolio:
            seconds = sum(epoch.seconds for epoch in trial.curve)
            self._quickest[trial.fold] = min(seconds, self._quickest.get(trial.fold, seconds))
        if not goes_on:
            # The possible winners may have changed, and with them the time to hold back for scoring
            # them. Scoring every clip takes a model no longer than an epoch does.
            winners = (winner for search in self.folds for winner in search.possible_winners)
            self.budget.scoring_seconds = sum(winner.curve[-1].seconds for winner in winners)
        self.changed()
        return goes_on

    def _out_of_time(self, fold: FoldSearch) -> bool:
        """Return whether a fold has a possible winner, and too little time for another trial."""
        left = self.budget.left
        # An interrupted trial may be nearly done, so any time that is left may be enough for it.
        needed = 0 if fold.interrupted else self._quickest.get(fold.fold, 0)
        return left is not None and bool(fold.possible_winners) and left <= needed

    def _can_finish(self, trial: Trial) -> bool:
        """Return whether a trial's remaining epochs fit in the time that is left."""
        left = self.budget.left
        if left is None:
            return True
        recipe = Recipe(**section_params("train", trial.params))
        # Early stopping hides how many epochs remain, and the first epoch's time includes any
        # sweep of the learning rate. In either case, the time that the trial needs is unknown.
        if recipe.patience or (recipe.lr == "sweep" and len(trial.curve) < 2):
            return True
        epochs_left = recipe.epochs - len(trial.curve)
        quickest_epoch = min(epoch.seconds for epoch in trial.curve)
        return epochs_left * quickest_epoch <= left

    def _next_trial(self) -> Trial | None:
        """Return a trial whose pre-training has ended, or else start one. None if none can."""
        if self._ready:
            return self._ready.pop(0)
        waiting = Counter(trial.fold for trials in self._waiting.values() for trial in trials)
        # The least busy fold goes first. The fewer of a fold's trials run at once, the more
        # results its sampler and pruner have for each new one.
        for fold in sorted(self.folds, key=lambda fold: (fold.running, len(fold.trials))):
            if self._out_of_time(fold):
                continue
            # Once time is up, a fold without a possible winner goes on, but one trial at a time.
            if self.budget.spent and fold.running:
                continue
            if waiting[fold.fold] >= self._most_waiting:
                continue
            if trial := fold.start_trial():
                return trial
        return None

    def _report_pretraining(self, name: str, report: StepResult) -> bool:
        """Take a pre-training job's step, and return whether the job goes on.

        At its end, the trials that wait for it become ready or, if it gave no weights, fail.
        """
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
