"""One outer fold's Optuna study, from which each of its candidates comes.

A point is one configuration of a space, and its picks are the values that a sampler draws to reach
it. TPE is Optuna's sampler that learns from earlier trials' scores.
"""

from typing import Any

import numpy as np
import optuna
from ray.tune.search.optuna import OptunaSearch

from tbsearch.protocol.trials import Trial
from tbsearch.spaces.space import Choice, Domain, Point, Space

_METRIC = "dev_auc"
"""The name under which the study is told a trial's development score."""


class FoldStudy:
    """Asks Optuna for trials, and tells it how they ended.

    A `number` is a trial's number in its fold. It differs from Optuna's own once a point has been
    discarded.
    """

    def __init__(self) -> None:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        storage = optuna.storages.InMemoryStorage()
        self.search = OptunaSearch(self._define, _METRIC, "max", storage=storage, study_name="fold")
        # `OptunaSearch` keeps its study private, so the same study is opened through the storage.
        self.study = optuna.load_study(study_name="fold", storage=storage)
        self._ids: dict[int, str] = {}
        """The id under which `OptunaSearch` knows each unfinished trial, by the trial's number."""
        self._asked = 0
        """How many points have been asked for. The count gives each a new id."""
        self._sampler: optuna.samplers.BaseSampler = optuna.samplers.RandomSampler()
        """The sampler of the next point. An enqueued point does not need it."""

    def enqueue(self, number: int, space: Space, picks: dict[str, float]) -> Point:
        """Return the point that these picks lead to, as the study's next trial."""
        self.study.enqueue_trial(picks)
        return self._ask(number, space)

    def sample(self, number: int, space: Space, seed: int, startup: int, skipped: int) -> Point:
        """Return TPE's next point. TPE learns from all but the first `skipped` trials.

        Until it has `startup` trials to learn from, it draws at random.
        """
        # With `multivariate=False`, every key is drawn by the method that `_TpeAfter` overrides.
        self._sampler = _TpeAfter(skipped, n_startup_trials=startup, seed=seed, multivariate=False)
        return self._ask(number, space)

    def discard(self, number: int) -> None:
        """Take back a trial's point, by reporting it as failed. TPE ignores failed trials."""
        self.search.on_trial_complete(self._ids.pop(number), error=True)

    def finish(self, trial: Trial) -> None:
        """Tell the study a trial's best score so far after each epoch, and how the trial ended.

        TPE ranks the pruned trials by those scores, since they have no final one.
        """
        trial_id = self._ids.pop(trial.number)
        best = -np.inf
        for epoch in trial.curve:
            best = max(best, epoch.score)
            report = {_METRIC: best, "training_iteration": epoch.number}
            self.search.on_trial_result(trial_id, report)
        # Given a last result, OptunaSearch would call a pruned trial complete.
        result = {_METRIC: trial.best.score} if trial.status == "complete" else None
        self.search.on_trial_complete(trial_id, result, error=trial.status == "failed")

    def _ask(self, number: int, space: Space) -> Point:
        """Start the study's next trial. `suggest` calls `_define`, which draws the point."""
        self._asked += 1
        self._ids[number] = str(self._asked)
        self._space = space
        self.search.suggest(self._ids[number])
        return self._drawn

    def _define(self, trial: Any) -> None:
        """Draw a point from `_space` with an Optuna trial, and leave it in `_drawn`.

        `OptunaSearch` calls this with the trial alone, so the space and the point pass through
        attributes.
        """

        def pick(name: str, domain: Domain) -> Any:
            if isinstance(domain, Choice):
                return trial.suggest_categorical(name, domain.all_picks())
            suggest = trial.suggest_int if domain.whole else trial.suggest_float
            return suggest(name, domain.low, domain.high, log=domain.log)

        trial.study.sampler = self._sampler  # `sample` makes a new sampler for each point.
        self._drawn = self._space.draw(pick)


class _TpeAfter(optuna.samplers.TPESampler):
    """TPE that ignores a study's first `skipped` trials, which are those of the portfolio.

    The portfolio is a fixed list of points that TPE cannot propose. They could otherwise fill the
    group of best trials that TPE learns from. An instance serves for one point only.
    """

    def __init__(self, skipped: int, **options: Any) -> None:
        super().__init__(**options)
        self._skipped = skipped
        self._later_study: optuna.Study | None = None
        """A copy of the study with only the trials between the skipped ones and the present one."""

    def sample_independent(self, study: Any, trial: Any, *parameter: Any) -> Any:
        """Draw one key's value. Optuna passes the key's name and distribution as `parameter`."""
        if self._skipped and self._later_study is None:
            self._later_study = optuna.create_study(direction="maximize")
            later_trials = study.get_trials(deepcopy=False)[self._skipped : trial.number]
            self._later_study.add_trials(later_trials)
        return super().sample_independent(self._later_study or study, trial, *parameter)
