"""Promotes each fold's winner and seals the choice. Nothing here reads a test row."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tbsearch.base.files import write_atomically
from tbsearch.config.settings import FINAL
from tbsearch.data.dataset import Dataset
from tbsearch.errors import SearchError
from tbsearch.features.encoders.loading import encoder_key, load_encoder
from tbsearch.protocol.candidate import SOUND_KEY
from tbsearch.protocol.embeddings import EmbeddingProfile
from tbsearch.protocol.partition import Development
from tbsearch.protocol.profile import StudyProfile
from tbsearch.protocol.selector import Selector
from tbsearch.protocol.splits import mixed_final_fold
from tbsearch.protocol.trials import Trial
from tbsearch.protocol.winners import Winners
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.mlflow_model import write_mlflow_model
from tbsearch.results.saved_model import EncoderRecord, SavedModel
from tbsearch.results.weights import read_state, write_state
from tbsearch.search.job_queues import JobList
from tbsearch.search.training.job_factory import MIXED, REFIT, JobFactory
from tbsearch.search.training.jobs import StepResult
from tbsearch.workflow.inputs import RunInputs
from tbsearch.workflow.winner import FoldOutcome, assemble_winner, with_mixed_folds
from trainables.examples import State, prefixed

_INNER_MODELS = "inner.safetensors"
"""The inner models of a refitted member, kept in case it is chosen again after an extension."""


class Promotion:
    """Chooses each fold's trials. Run the jobs of `missing_models`, and then call `seal`."""

    def __init__(
        self, inputs: RunInputs, folder: RunFolder, journal: Journal, jobs: JobFactory
    ) -> None:
        self.inputs = inputs
        self.folder = folder
        self.jobs = jobs
        self.outcomes = [
            FoldOutcome(
                list(journal.folds[number].values()),
                development.rows,
                partial(inputs.extractor.originals, positions=development.positions),
                inputs.clinical_of(development),
                jobs.candidate,
                self._weights,
                self._held_out,
                replace(Selector.of(inputs.settings), fits=inputs.costs[number].fits),
            )
            for number, development in enumerate(inputs.developments)
        ]
        self.chosen = [
            outcome.selector.choose(number, outcome.trials, outcome.rows.held_out_labels)
            for number, outcome in enumerate(self.outcomes)
        ]
        self.mixed = self._mixed_outcome()

    def missing_models(self) -> JobList:
        """Return the jobs that refit the chosen trials, or train again one whose files are gone."""
        trials = [trial for chosen in self.chosen for trial, _ in chosen]
        jobs = self.jobs
        makers = {t.name: partial(jobs.trial, t, -math.inf, ()) for t in trials}
        if self.inputs.settings.protocol.refit:
            makers |= {t.name + REFIT: partial(jobs.refit, t) for t in trials}
        if self.mixed:
            inner = self.mixed.rows.inner_fold
            for trial, _ in self.chosen[-1]:
                makers[trial.name + MIXED] = partial(jobs.refit, trial, MIXED, inner)
        lacking = {n: m for n, m in makers.items() if not self.folder.trial_weights(n).exists()}
        for trial in (trial for outcome in self.outcomes for trial in outcome.trials):
            scores = self.folder.held_out_scores(trial.name)
            if scores.exists() and not scores.stat().st_size:  # As after a power cut.
                lacking[trial.name] = partial(jobs.trial, trial, -math.inf, ())
        return JobList(list(lacking.values()), self._keep)

    def seal(self) -> None:
        """Fit each winner's thresholds, save its model, and write `winners.json`."""
        inputs = self.inputs
        folder = self.folder
        sealed = []
        for number, (outcome, chosen) in enumerate(zip(self.outcomes, self.chosen, strict=True)):
            model, winner = assemble_winner(outcome, chosen, inputs.task, inputs.settings)
            if self.mixed and inputs.fold_name(number) == FINAL:
                model = replace(model, site="new")
            home = folder.model(inputs.fold_name(number))
            self._save(model, inputs.developments[number], home)
            for place, (trial, _) in enumerate(chosen if inputs.settings.protocol.refit else ()):
                write_state(_inner_models(home, place), self._weights(trial.name))
            cost = inputs.costs[number].facts([trial.params for trial, _ in chosen])
            sealed.append(winner.model_copy(update=cost))
        if self.mixed:
            model, _ = assemble_winner(self.mixed, self.chosen[-1], inputs.task, inputs.settings)
            self._save(
                replace(model, site="known"), inputs.developments[-1], folder.model_for_known_sites
            )
        final = sealed.pop() if inputs.settings.protocol.final else None
        record = Winners(synthetic=inputs.dataset.synthetic, winners=sealed, final=final)
        record.write(folder.winners)

    def _mixed_outcome(self) -> FoldOutcome | None:
        """Return the outcome for the study's own sites, if the final one is for new sites."""
        inputs = self.inputs
        settings = self.inputs.settings
        if not (settings.protocol.final and inputs.task.label_per_patient):
            return None
        fold = mixed_final_fold(inputs.dataset, settings.folds, settings.seed)
        if fold is None:
            return None
        inner_fold = inputs.task.development(inputs.dataset, fold, settings).rows.inner_fold
        mixed = with_mixed_folds(self.outcomes[-1], inner_fold)
        sounds = {trial.params.get(SOUND_KEY) for trial, _ in self.chosen[-1]}
        return mixed if all(map(mixed.rows.can_train_on, sounds)) else None

    def _save(self, model: SavedModel, development: Development, home: Path) -> None:
        dataset = self.inputs.dataset.at(development.positions)
        read = {member.candidate.features.source for member in model.members}
        model = replace(
            model,
            embeddings={
                name: EmbeddingProfile.of(table) if name in read else None
                for name, table in dataset.embeddings.items()
            },
            synthetic=self.inputs.dataset.synthetic,
            encoders=_encoders(model),
            profile=self._profile(model, dataset),
            levels=self.inputs.settings.data.levels,
        )
        model.save(home)
        write_mlflow_model(home, model)

    def _profile(self, model: SavedModel, dataset: Dataset) -> StudyProfile:
        """Return the ranges of the development clips that the model reads."""
        if dataset.sounds is not None:
            dataset = dataset.take(np.isin(dataset.sounds, list(model.sound_weights)))
        clinical = self.inputs.clinical
        return StudyProfile.of(dataset.measures, clinical, dataset.sounds, dataset.recorders)

    def _weights(self, job: str) -> State:
        return read_state(self.folder.trial_weights(job))

    def _held_out(self, trial: Trial) -> State | None:
        path = self.folder.held_out_scores(trial.name)
        return read_state(path) if path.exists() else None

    def _keep(self, name: str, report: StepResult) -> None:
        if report.error:
            raise SearchError(f"{name} failed:\n{report.error}")
        if report.weights:
            write_state(self.folder.trial_weights(name), report.weights)
        if report.held_out and self.folder.held_out_scores(name).exists():
            write_state(self.folder.held_out_scores(name), report.held_out)


def restore_earlier_winners(folder: RunFolder) -> None:
    """Copy the last winners' weights back to the scratch folder, to compete after an extension."""
    extensions = range(1, len(folder.read_config().extensions) + 1)
    earlier = [RunFolder(folder.earlier(n)) for n in extensions if folder.earlier(n).exists()]
    for fold, winner in earlier[-1].read_all_winners().items() if earlier else ():
        model = SavedModel.load(home := earlier[-1].model(fold))
        for place, (entry, member) in enumerate(
            zip(winner.all_members, model.members, strict=True)
        ):
            name = Trial(winner.outer_fold, entry.trial, {}).name
            if (inner := _inner_models(home, place)).exists():
                write_atomically(folder.trial_weights(name), inner.read_bytes())
                name += REFIT
            parts = (prefixed(f"member{k}", state) for k, state in enumerate(member.states))
            write_state(
                folder.trial_weights(name), {k: v for part in parts for k, v in part.items()}
            )


def _encoders(model: SavedModel) -> list[EncoderRecord]:
    configs = [member.candidate.features for member in model.members]
    keys = sorted({encoder_key(config) for config in configs if config.kind == "embedding"})
    encoders = {key: load_encoder(*key) for key in keys}
    return [
        EncoderRecord(source=source, pad=pad, revision=each.revision, digest=each.weights_digest)
        for (source, pad), each in encoders.items()
    ]


def _inner_models(model: Path, place: int) -> Path:
    return model / (f"ensemble{place}.{_INNER_MODELS}" if place else _INNER_MODELS)
