"""Turns trials into jobs: features, starting weights and seed."""

from dataclasses import replace
from typing import Any

import numpy as np
import ray

from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.trials import Trial
from tbsearch.search.jobs import Job
from tbsearch.search.pretraining import Pretrainer
from tbsearch.search.published import PublishedWeights
from tbsearch.search.supply import Supply
from tbsearch.search.training import Assignment
from tbsearch.settings import Settings
from trainables.examples import State


class JobFactory:
    def __init__(
        self,
        settings: Settings,
        supply: Supply,
        published: PublishedWeights,
        pretrainer: Pretrainer | None,
    ) -> None:
        self.settings, self.supply = settings, supply
        self.published, self.pretrainer = published, pretrainer

    def candidate(self, trial: Trial) -> Candidate:
        return self.published.complete(Candidate.from_params(trial.params))

    def trial(self, trial: Trial, bar: float, screen: tuple[int, ...]) -> Job:
        return self._job(trial.name, trial.fold, self.candidate(trial), bar=bar, screen=screen)

    def refit(self, winner: Trial) -> Job:
        """The winner again on every development row, at the rate and for the epochs that won."""
        candidate = self.candidate(winner)
        changes = {"patience": None} | {k: v for k, v in winner.facts.items() if k == "lr"}
        model = replace(candidate.model, recipe=candidate.model.recipe.model_copy(update=changes))
        candidate = replace(candidate, model=model)
        job = self._job(
            f"{winner.name}-refit", winner.fold, candidate, stop_after=winner.best.number
        )
        rows = ray.get(job.view.rows)
        everyone = replace(rows, inner_fold=np.full_like(rows.inner_fold, -1))
        return replace(job, view=replace(job.view, rows=ray.put(everyone)))

    def pretraining(self, trial: Trial) -> Job | None:
        """The job that must finish before this trial can start, if there is one."""
        candidate = self.candidate(trial)
        if self.pretrainer is None or not candidate.model.recipe.pretrained:
            return None
        return self.pretrainer.job(trial.fold, candidate)

    def keep_pretrained(self, name: str, weights: State) -> None:
        assert self.pretrainer
        self.pretrainer.keep(name, weights)

    def _job(self, name: str, fold: int, candidate: Candidate, **options: Any) -> Job:
        assignment = Assignment(
            candidate.model,
            candidate.augment,
            (self.settings.seed, fold),
            aggregate=self.settings.protocol.aggregate,
            **options,
        )
        if self.pretrainer and candidate.model.recipe.pretrained:
            initial = ray.put(self.pretrainer.weights(fold, candidate))
        else:
            initial = self.published.reference(candidate)
        return Job(name, assignment, self.supply.view(fold, candidate), initial)
