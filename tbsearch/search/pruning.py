"""Stops one outer fold's weak trials early, by asynchronous successive halving (ASHA)."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace

from ray.tune.schedulers import ASHAScheduler

from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.settings import SearchSettings
from trainables.recipe import Recipe

_TIE_BREAK = 1e-9
"""The weight of the loss, which breaks ties. ASHA keeps every tie, and small sets tie often."""


class AshaPruner:
    """Prunes a trial against those with the same model and forward-search step.

    Rungs are counted in gradient steps under `search.grace_steps`. Otherwise they are counted in
    epochs, and only trials with the same epoch budget are compared.
    """

    def __init__(self, search: SearchSettings) -> None:
        self.search = search
        self._schedulers: dict[object, ASHAScheduler] = {}

    def rung_of(self, trial: Trial) -> Callable[[Sequence[Epoch]], int]:
        """Return a function by which a worker can tell when this trial is to be judged."""
        return partial(_new_rung, self.search, _epochs(trial))

    def should_continue(self, trial: Trial, curve: list[Epoch]) -> bool:
        """Return whether a running trial goes on, judged by its best epoch so far."""
        search, epochs = self.search, _epochs(trial)
        if not (rung := _new_rung(search, epochs, curve)):
            return True
        first, last = (rung, rung + 1) if search.grace_steps else (search.grace, epochs)
        group = trial.params["model.name"], trial.step, last
        if group not in self._schedulers:
            self._schedulers[group] = ASHAScheduler(
                "work", "best", "max", last, first, search.reduction
            )
        scheduler, tune_trial = self._schedulers[group], SimpleNamespace(trial_id=trial.number)
        scheduler.on_trial_add(None, tune_trial)
        score, minus_loss = max(epoch.rank_key for epoch in curve)
        result = {"work": rung, "best": score + _TIE_BREAK * minus_loss}
        return bool(scheduler.on_trial_result(None, tune_trial, result) == scheduler.CONTINUE)


def _epochs(trial: Trial) -> int:
    return int(trial.params.get("train.epochs", Recipe.model_fields["epochs"].default))


def _new_rung(search: SearchSettings, epochs: int, curve: Sequence[Epoch]) -> int:
    """Return the rung that a curve's last epoch reached, or 0. Of several, it is the highest."""
    if search.scheduler == "none" or (epochs <= search.grace and not search.grace_steps):
        return 0
    before, now = len(curve) - 1, len(curve)
    if search.grace_steps:
        before, now = curve[-2].steps if before else 0, curve[-1].steps
    reached, rung = 0, search.grace_steps or search.grace
    while rung <= now:
        reached, rung = rung, rung * search.reduction
    return reached if reached > before else 0
