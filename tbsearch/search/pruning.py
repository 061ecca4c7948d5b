"""Stops one outer fold's weak trials early, by asynchronous successive halving (ASHA).

A rung is an amount of training at which a trial is judged. The trial goes on only if its score is
in the best `1 / search.reduction` of those that earlier trials had at that rung.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler, TrialScheduler

from tbsearch.config.settings import SearchSettings
from tbsearch.protocol.candidate import SOUND_KEY
from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.search.training.jobs import Rungs
from trainables.recipe import Recipe

_TIE_BREAK = 1e-9
"""The weight of the loss in the score that ASHA sees, so small that it only breaks ties.

ASHA lets all tied trials go on, and the AUCs of few patients often tie.
"""
_LAST_RUNG = 10**9
"""ASHA needs a last rung. This one is never reached, since each trial ends itself."""
_FEWEST_STEPS = 10
"""A first rung after fewer gradient steps than this gets a warning."""
_ENOUGH_EPOCHS = 4
"""A first rung after at least this many epochs gets no warning, however few the steps."""


def tune_metrics(curve: Sequence[Epoch]) -> dict[str, float]:
    """Return what a trial reports to Tune after these epochs.

    ASHA finds the rung from `epoch` or `steps`, and judges by `best_dev_auc`, the best score so
    far. `dev_auc` is the last epoch's score, which is only shown.
    """
    score, minus_loss = max(epoch.rank_key for epoch in curve)
    return {
        "epoch": curve[-1].number,
        "steps": curve[-1].steps,
        "dev_auc": curve[-1].score,
        "best_dev_auc": score + _TIE_BREAK * minus_loss,
    }


class AshaPruner:
    """Has one `ASHAScheduler` for each model, kind of sound and forward-search step.

    A trial is compared only with those of its own scheduler. Rungs are counted in gradient steps
    under `search.grace_steps`. Otherwise they are counted in epochs, and trials with different
    `train.epochs` get different schedulers too.
    """

    def __init__(self, search: SearchSettings) -> None:
        self.rungs = rungs_of(search)
        self._schedulers: dict[object, TrialScheduler] = {}

    def add(self, trial: Trial, tune_trial: Any, controller: Any = None) -> TrialScheduler:
        """Add a trial and its epochs so far to its scheduler, and return the scheduler.

        `tune_trial` is Tune's object for the same trial. ASHA takes Tune's `controller`, but does
        not use it.
        """
        if self.rungs is None:
            return FIFOScheduler()  # This scheduler stops no trial.
        epochs = trial.params.get("train.epochs", Recipe.model_fields["epochs"].default)
        epoch_budget = None if self.rungs.in_steps else epochs
        group = (trial.params["model.name"], trial.params.get(SOUND_KEY), trial.step, epoch_budget)
        if group not in self._schedulers:
            self._schedulers[group] = ASHAScheduler(
                time_attr="steps" if self.rungs.in_steps else "epoch",
                metric="best_dev_auc",
                mode="max",
                max_t=_LAST_RUNG,
                grace_period=self.rungs.first,
                reduction_factor=self.rungs.reduction,
                # An epoch that passes two rungs is judged at the higher. With True, the next epoch
                # would then be judged at the lower one.
                stop_last_trials=False,
            )
        scheduler = self._schedulers[group]
        scheduler.on_trial_add(controller, tune_trial)
        # A resumed or retried trial already has epochs. They are replayed one by one, which puts
        # their scores on the rungs.
        for count in range(1, len(_judged(trial)) + 1):
            scheduler.on_trial_result(controller, tune_trial, tune_metrics(trial.curve[:count]))
        return scheduler

    def restore(self, trial: Trial) -> None:
        """Put the scores of a trial that ended before a restart back on their rungs."""
        if _judged(trial):
            # ASHA reads only the id of Tune's trial. A stub is a trial that will never be run.
            self.add(trial, TuneTrial(trial.name, trial_id=trial.name, stub=True))


def rungs_of(search: SearchSettings) -> Rungs | None:
    """Return the rungs that the settings ask for, or None if no trial is to be pruned."""
    if search.scheduler == "none":
        return None
    return Rungs(
        first=search.grace_steps or search.grace,
        reduction=search.reduction,
        in_steps=bool(search.grace_steps),
    )


def early_rung_warning(rungs: Rungs | None, trials: Iterable[Trial]) -> str | None:
    """Return a warning if a trial reached its first rung after only a handful of gradient steps.

    There is no warning if those steps took several epochs. The training set is then so small that
    a later rung would do no better.
    """
    if rungs is None:
        return None
    for trial in trials:
        first = next((epoch for epoch in _judged(trial) if rungs.passed(epoch) > 0), None)
        # A model that is fitted in one shot has 0 steps, and is fully trained at any rung.
        if first and 0 < first.steps < _FEWEST_STEPS and first.number < _ENOUGH_EPOCHS:
            return (
                f"ASHA's first rung came after gradient step {first.steps}, where it stops trials "
                "almost at random. Try search.grace_steps=30 search.reduction=3."
            )
    return None


def _judged(trial: Trial) -> list[Epoch]:
    """Return the epochs after which ASHA could have stopped a trial.

    A complete trial's last epoch is not among them. A screened trial has none: it was scored in
    one batch with the rest of its forward-search step, and never ran by itself.
    """
    if trial.screened:
        return []
    return trial.curve[:-1] if trial.status == "complete" else trial.curve
