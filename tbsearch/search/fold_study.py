"""One outer fold's Optuna study."""

from typing import Any

import numpy as np
import optuna
from ray.tune.search.optuna import OptunaSearch

from tbsearch.protocol.trials import Trial
from tbsearch.search.proposer import Proposal
from tbsearch.search.sampling import draws
from tbsearch.spaces.space import Choice, Domain, Point, Space

_METRIC = "dev_auc"
_TRIES_FOR_A_NEW_POINT = 5


class FoldStudy:
    """A `Proposer` that samples with Optuna's TPE."""

    def __init__(self, space: Space, budget: int, seed: tuple[int, int], startup: int) -> None:
        self.space, self.budget = space, budget
        self.seed, self.startup = seed, startup
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        storage = optuna.storages.InMemoryStorage()
        self.search = OptunaSearch(self._define, _METRIC, "max", storage=storage, study_name="fold")
        self.study = optuna.load_study(study_name="fold", storage=storage)
        self._seen: set[str] = set()
        self._ids: dict[int, str] = {}
        self._sampler: optuna.samplers.BaseSampler = optuna.samplers.RandomSampler()

    def propose(self, number: int) -> Proposal | None:
        if number >= self.budget:
            return None
        point = self._adapt(number)
        return Proposal(point.params, point.picks)

    def adapts(self, number: int) -> bool:
        return True

    def restore(self, trial: Trial) -> None:
        self._ask(trial.number, trial.picks)

    def finish(self, trial: Trial) -> None:
        name, best = self._ids.pop(trial.number), -np.inf
        for epoch in trial.curve:
            best = max(best, epoch.score)
            self.search.on_trial_result(name, {_METRIC: best, "training_iteration": epoch.number})
        # Given a last result, OptunaSearch would call a pruned trial complete.
        result = {_METRIC: trial.best.score} if trial.status == "complete" else None
        self.search.on_trial_complete(name, result, error=trial.status == "failed")

    def screen(self, trial: Trial) -> tuple[int, ...]:
        return ()

    def _adapt(self, number: int) -> Point:
        """Return TPE's next point that this fold has not tried. A repeat would score the same."""
        # Seeded anew for each trial, so that a resumed search proposes what the first would have.
        rng, seen = np.random.default_rng([*self.seed, number]), set(self._seen)
        for attempt in range(_TRIES_FOR_A_NEW_POINT):
            self._sampler = optuna.samplers.TPESampler(
                n_startup_trials=self.startup, seed=int(rng.integers(2**31)), multivariate=False
            )
            point = self._ask(number, attempt=attempt)
            if point.key not in seen:
                return point
            self.search.on_trial_complete(self._ids[number], error=True)  # TPE ignores these.
        fresh = next(p for p in draws(self.space, "random", rng, self.budget) if p.key not in seen)
        return self._ask(number, fresh.picks, _TRIES_FOR_A_NEW_POINT)

    def _ask(self, number: int, picks: dict[str, float] | None = None, attempt: int = 0) -> Point:
        if picks is not None:
            self.study.enqueue_trial(picks)
        self._ids[number] = f"{number}.{attempt}"
        self.search.suggest(self._ids[number])
        self._seen.add(self._drawn.key)
        return self._drawn

    def _define(self, trial: Any) -> None:
        def pick(name: str, domain: Domain) -> Any:
            if isinstance(domain, Choice):
                return trial.suggest_categorical(name, domain.all_picks())
            suggest = trial.suggest_int if domain.whole else trial.suggest_float
            return suggest(name, domain.low, domain.high, log=domain.log)

        trial.study.sampler = self._sampler
        self._drawn = self.space.draw(pick)
