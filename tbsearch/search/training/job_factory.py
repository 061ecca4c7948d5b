"""Turns trials into jobs: features, starting weights and seed."""

from dataclasses import replace
from typing import Any

import numpy as np

from tbsearch.config.settings import Settings
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.trials import Trial
from tbsearch.search.training.feature_store import FeatureStore
from tbsearch.search.training.jobs import Job, TrainingSpec
from tbsearch.search.training.pretraining import Pretrainer
from tbsearch.search.training.published import PublishedWeights
from tbsearch.search.training.references import Reference
from tbsearch.tasks.interface import Task
from trainables.examples import Array, State

REFIT = "-refit"
"""How a job's name ends if it retrains a winner on all development rows, for `protocol.refit`."""
MIXED = "-mixed"
"""How a job's name ends if it retrains a final winner on inner folds that mix the sites.

That gives a model for the study's own sites, where the search's inner folds were whole sites.
"""


class JobFactory:
    """Builds the jobs that train a trial, pre-train for it or refit it."""

    def __init__(
        self,
        settings: Settings,
        task: Task,
        features: FeatureStore,
        published: PublishedWeights,
        pretrainer: Pretrainer | None,
    ) -> None:
        self.settings = settings
        self.task = task
        self.features = features
        self.published = published
        self.pretrainer = pretrainer

    def candidate(self, trial: Trial) -> Candidate:
        """Return a trial's parsed parameters, with the sizes of any published network filled in."""
        candidate = Candidate.from_params(trial.params, self.features.audio_rates[trial.fold])
        return self.published.with_blueprint(candidate)

    def trial(self, trial: Trial, score_to_beat: float, screen: tuple[int, ...]) -> Job:
        """Return the job that trains a trial's inner models. See `TrainingSpec` for the options."""
        return self._job(
            trial.name,
            trial.fold,
            self.candidate(trial),
            score_to_beat=score_to_beat,
            screen=screen,
            # Cross-fitting corrects for the choice of a winner, from every trial's held-out scores.
            keep_scores=self.task.cross_fits,
        )

    def refit(self, winner: Trial, suffix: str = REFIT, inner_fold: Array | int = -1) -> Job:
        """Return the job that retrains a winner, at the learning rate and epochs that won.

        `inner_fold` is the inner fold that holds out each row. The default, -1, holds out no row,
        so that one model is trained on them all.
        """
        candidate = self.candidate(winner)
        # The job runs to the epoch that won and keeps that one, whatever any held-out rows score.
        changes: dict[str, Any] = {"patience": None, "keep_epoch": "last"}
        if "lr" in winner.facts:  # A network reports its rate, which a sweep may have found.
            changes["lr"] = winner.facts["lr"]
        recipe = candidate.model.recipe.model_copy(update=changes)
        model = replace(candidate.model, recipe=recipe)
        candidate = replace(candidate, model=model)
        job = self._job(
            f"{winner.name}{suffix}", winner.fold, candidate, stop_after=winner.best.number
        )
        rows = job.view.rows.get()
        rows = replace(rows, inner_fold=np.full_like(rows.inner_fold, inner_fold))
        view = replace(job.view, rows=self.features.put(rows))
        return replace(job, view=view)

    def pretraining(self, trial: Trial) -> Job | None:
        """Return the job that must finish before this trial can start, if there is one."""
        if not self.pretrainer:
            return None
        candidate = self.candidate(trial)
        if not candidate.model.recipe.pretrained:
            return None
        return self.pretrainer.job(trial.fold, candidate)

    def keep_pretrained(self, name: str, weights: State) -> None:
        """Store the weights that a job from `pretraining` made."""
        assert self.pretrainer
        self.pretrainer.keep(name, weights)

    def _job(self, name: str, fold: int, candidate: Candidate, **options: Any) -> Job:
        """Return a job on a fold's development clips. `options` are fields of `TrainingSpec`."""
        spec = TrainingSpec(
            candidate.model,
            candidate.augment,
            (self.settings.seed, fold),
            self.task.objective(self.settings),
            **options,
        )
        initial: Reference[State] | None
        if self.pretrainer and candidate.model.recipe.pretrained:
            initial = self.features.put(self.pretrainer.weights(fold, candidate))
        else:
            initial = self.published.reference(candidate, self.features.put)
        return Job(name, spec, self.features.view(fold, candidate), initial)
