"""Stops one outer fold's weak trials early, by asynchronous successive halving (ASHA)."""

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
"""The weight of the loss, which breaks ties. ASHA keeps every tie, and small sets tie often."""
_LAST_RUNG = 10**9
"""ASHA needs a last rung. This one is never reached, since each trial ends itself."""
_FEWEST_STEPS = 10
_ENOUGH_EPOCHS = 4


def tune_metrics(curve: Sequence[Epoch]) -> dict[str, float]:
    """Return what a trial reports to Tune. ASHA judges it by its best epoch so far."""
    score, minus_loss = max(epoch.rank_key for epoch in curve)
    return {
        "epoch": curve[-1].number,
        "steps": curve[-1].steps,
        "dev_auc": curve[-1].score,
        "best_dev_auc": score + _TIE_BREAK * minus_loss,
    }


class AshaPruner:
    """Has one `ASHAScheduler` for each model, kind of sound and forward-search step.

    Rungs are counted in gradient steps under `search.grace_steps`. Otherwise they are counted in
    epochs, and only trials with the same epoch budget are compared.
    """

    def __init__(self, search: SearchSettings) -> None:
        self.rungs = rungs_of(search)
        self._schedulers: dict[object, TrialScheduler] = {}

    def add(self, trial: Trial, tune_trial: Any, controller: Any = None) -> TrialScheduler:
        """Add a trial and its epochs so far to its scheduler, and return the scheduler."""
        if self.rungs is None:
            return FIFOScheduler()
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
                stop_last_trials=False,  # An epoch that passes two rungs is judged at the higher.
            )
        scheduler = self._schedulers[group]
        scheduler.on_trial_add(controller, tune_trial)
        for end in range(1, len(_judged(trial)) + 1):
            scheduler.on_trial_result(controller, tune_trial, tune_metrics(trial.curve[:end]))
        return scheduler

    def restore(self, trial: Trial) -> None:
        """Put the scores of a trial that ended before a restart back on their rungs."""
        if _judged(trial):
            self.add(trial, TuneTrial(trial.name, trial_id=trial.name, stub=True))


def rungs_of(search: SearchSettings) -> Rungs | None:
    if search.scheduler == "none":
        return None
    return Rungs(
        first=search.grace_steps or search.grace,
        reduction=search.reduction,
        in_steps=bool(search.grace_steps),
    )


def early_rung_warning(rungs: Rungs | None, trials: Iterable[Trial]) -> str | None:
    """Warn if a trial reached its first rung after only a handful of gradient steps.

    There is no warning if those steps took several epochs. The training set is then so small that
    a later rung would do no better.
    """
    if rungs is None:
        return None
    for trial in trials:
        first = next((epoch for epoch in _judged(trial) if rungs.passed(epoch) > 0), None)
        if first and 0 < first.steps < _FEWEST_STEPS and first.number < _ENOUGH_EPOCHS:
            return (
                f"ASHA's first rung came after gradient step {first.steps}, where it stops trials "
                "almost at random. Try search.grace_steps=30 search.reduction=3."
            )
    return None


def _judged(trial: Trial) -> list[Epoch]:
    """Return the epochs after which a trial could have been stopped."""
    if trial.screened:
        return []
    return trial.curve[:-1] if trial.status == "complete" else trial.curve
