"""Makes each fold's winner of its best trials, and seals the choice in `winners.json`.

The chosen trials are the winner's members. Each has one inner model for each inner fold, unless
`protocol.refit` replaces those by one model that is trained on all development patients. The final
fold, which comes last, is the search on all patients. Nothing here reads a test row.
"""

import math
from collections.abc import Callable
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
from tbsearch.protocol.winners import Winner, Winners
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.mlflow_model import write_mlflow_model
from tbsearch.results.saved_model import EncoderRecord, Member, SavedModel
from tbsearch.results.weights import read_state, write_state
from tbsearch.search.job_queues import JobList
from tbsearch.search.training.job_factory import MIXED, REFIT, JobFactory
from tbsearch.search.training.jobs import Job, StepResult
from tbsearch.workflow.inputs import RunInputs
from tbsearch.workflow.winner import Chosen, FoldOutcome, assemble_winner, with_mixed_folds
from trainables.examples import State, prefixed

_INNER_MODELS = "inner.safetensors"
"""The file of a refitted member's inner models, in case an extended search chooses it again."""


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
                trials=list(journal.folds[number].values()),
                rows=development.rows,
                features=partial(inputs.extractor.originals, positions=development.positions),
                clinical=inputs.clinical_of(development),
                candidate=jobs.candidate,
                weights=self._weights,
                held_out=self._held_out,
                selector=replace(Selector.of(inputs.settings), fits=inputs.costs[number].fits),
            )
            for number, development in enumerate(inputs.developments)
        ]
        # For each fold, the chosen trials with their weights in the winner.
        self.chosen = [
            outcome.selector.choose(number, outcome.trials, outcome.rows.held_out_labels)
            for number, outcome in enumerate(self.outcomes)
        ]
        # The outcome behind a second final model, for the study's own sites, or else None.
        self.mixed = self._mixed_outcome()

    def missing_models(self) -> JobList:
        """Return the training jobs that must run before `seal`.

        They make the weights that the winners need and the run folder lacks. They also train again
        any trial whose held-out scores were lost, since cross-fitting reads those of every trial.
        """
        makers = {
            name: make_job
            for name, make_job in self._jobs_of_winners().items()
            if not self.folder.trial_weights(name).exists()
        }
        for outcome in self.outcomes:
            for trial in outcome.trials:
                scores_file = self.folder.held_out_scores(trial.name)
                # A power cut can leave the file empty.
                if scores_file.exists() and scores_file.stat().st_size == 0:
                    makers[trial.name] = partial(self._retraining_job, trial)
        return JobList(list(makers.values()), self._keep)

    def seal(self) -> None:
        """Fit each winner's thresholds, save its model, and write `winners.json`."""
        inputs = self.inputs
        winners = []
        for number, (outcome, chosen) in enumerate(zip(self.outcomes, self.chosen, strict=True)):
            winners.append(self._promote(number, outcome, chosen))
        if self.mixed:  # The second final model is saved, but has no entry in `winners.json`.
            model, _ = assemble_winner(self.mixed, self.chosen[-1], inputs.task, inputs.settings)
            model = replace(model, site="known")
            self._save(model, inputs.developments[-1], self.folder.model_for_known_sites)
        final = None
        if inputs.settings.protocol.final:
            final = winners.pop()
        record = Winners(synthetic=inputs.dataset.synthetic, winners=winners, final=final)
        record.write(self.folder.winners)

    def _jobs_of_winners(self) -> dict[str, Callable[[], Job]]:
        """Return a maker of each job whose weights the winners need, by the job's name."""
        trials = [trial for chosen in self.chosen for trial, _ in chosen]
        makers: dict[str, Callable[[], Job]] = {}
        for trial in trials:
            makers[trial.name] = partial(self._retraining_job, trial)
        if self.inputs.settings.protocol.refit:
            for trial in trials:
                makers[trial.name + REFIT] = partial(self.jobs.refit, trial)
        if self.mixed:
            inner_fold = self.mixed.rows.inner_fold
            for trial, _ in self.chosen[-1]:
                makers[trial.name + MIXED] = partial(self.jobs.refit, trial, MIXED, inner_fold)
        return makers

    def _retraining_job(self, trial: Trial) -> Job:
        """Return the job that trains a trial again, and sends its weights whatever it scores."""
        # `screen` would give a forward search's trial feature columns to choose from. It is empty
        # because a finished trial already has its columns.
        return self.jobs.trial(trial, score_to_beat=-math.inf, screen=())

    def _promote(self, number: int, outcome: FoldOutcome, chosen: Chosen) -> Winner:
        """Assemble and save one fold's winner, and return its entry in `winners.json`."""
        inputs = self.inputs
        model, winner = assemble_winner(outcome, chosen, inputs.task, inputs.settings)
        if self.mixed and inputs.fold_name(number) == FINAL:
            # There are two final models, so each records which sites its thresholds are for.
            model = replace(model, site="new")
        model_folder = self.folder.model(inputs.fold_name(number))
        self._save(model, inputs.developments[number], model_folder)
        if inputs.settings.protocol.refit:
            for position, (trial, _) in enumerate(chosen):
                write_state(_inner_models_file(model_folder, position), self._weights(trial.name))
        # The winner's `megabytes` and `mflops`, if they can be counted.
        costs = inputs.costs[number].facts([trial.params for trial, _ in chosen])
        return winner.model_copy(update=costs)

    def _mixed_outcome(self) -> FoldOutcome | None:
        """Return the outcome of a second final model, whose inner folds mix the sites.

        If the final fold's inner folds are whole sites, its thresholds suit a new site, and call
        too many people positive at the study's own. The second model is for those known sites.
        The same holds for devices. Return None if there is no need for it, or if the mixed folds
        leave a member's kind of sound without both classes to train on.
        """
        inputs = self.inputs
        settings = self.inputs.settings
        # A detector, whose labels belong to frames and not to patients, never gets a second model.
        if not (settings.protocol.final and inputs.task.label_per_patient):
            return None
        fold = mixed_final_fold(inputs.dataset, settings.folds, settings.seed)
        if fold is None:
            return None
        inner_fold = inputs.task.development(inputs.dataset, fold, settings).rows.inner_fold
        mixed = with_mixed_folds(self.outcomes[-1], inner_fold)
        sounds = {trial.params.get(SOUND_KEY) for trial, _ in self.chosen[-1]}
        if all(mixed.rows.can_train_on(sound) for sound in sounds):
            return mixed
        return None

    def _save(self, model: SavedModel, development: Development, model_folder: Path) -> None:
        """Save a model, with a record of its encoders and of the data that it was developed on."""
        dataset = self.inputs.dataset.at(development.positions)
        # Every file of `data.embeddings` is listed, but only those that members read are profiled.
        sources = {member.candidate.features.source for member in model.members}
        model = replace(
            model,
            embeddings={
                name: EmbeddingProfile.of(table) if name in sources else None
                for name, table in dataset.embeddings.items()
            },
            synthetic=self.inputs.dataset.synthetic,
            encoders=_encoders(model),
            profile=self._profile(model, dataset),
            levels=self.inputs.settings.data.levels,
        )
        model.save(model_folder)
        write_mlflow_model(model_folder, model)

    def _profile(self, model: SavedModel, dataset: Dataset) -> StudyProfile:
        """Return the ranges of the development data, outside which `predict` warns.

        Only the clips of the kinds of sound that the model reads are counted.
        """
        if dataset.sounds is not None:
            dataset = dataset.take(np.isin(dataset.sounds, list(model.sound_weights)))
        clinical = self.inputs.clinical
        return StudyProfile.of(dataset.measures, clinical, dataset.sounds, dataset.recorders)

    def _weights(self, job: str) -> State:
        return read_state(self.folder.trial_weights(job))

    def _held_out(self, trial: Trial) -> State | None:
        """Return a trial's stored scores of its held-out clips, or None if it kept none."""
        path = self.folder.held_out_scores(trial.name)
        return read_state(path) if path.exists() else None

    def _keep(self, name: str, report: StepResult) -> None:
        """Store what a job of `missing_models` reports. Raise `SearchError` if it failed."""
        if report.error:
            raise SearchError(f"{name} failed:\n{report.error}")
        if report.weights:
            write_state(self.folder.trial_weights(name), report.weights)
        # Scores are stored only to replace a trial's existing file, which may be empty.
        if report.held_out and self.folder.held_out_scores(name).exists():
            write_state(self.folder.held_out_scores(name), report.held_out)


def restore_earlier_winners(folder: RunFolder) -> None:
    """Copy the last winners' weights back to the scratch folder, to compete after an extension.

    A finished run deletes its trials' weights, so only its saved models still have them.
    """
    # `earlier/N` keeps the result from before the Nth extension, if the run had one by then.
    extensions = range(1, len(folder.read_config().extensions) + 1)
    earlier_paths = [folder.earlier(n) for n in extensions if folder.earlier(n).exists()]
    if not earlier_paths:
        return
    latest = RunFolder(earlier_paths[-1])
    for fold, winner in latest.read_all_winners().items():
        model_folder = latest.model(fold)
        model = SavedModel.load(model_folder)
        for position, (entry, member) in enumerate(
            zip(winner.all_members, model.members, strict=True)
        ):
            # A trial's name depends only on its fold and its number.
            job_name = Trial(winner.outer_fold, entry.trial, params={}).name
            inner_models = _inner_models_file(model_folder, position)
            if inner_models.exists():  # Then the member itself holds the refitted model.
                write_atomically(folder.trial_weights(job_name), inner_models.read_bytes())
                job_name += REFIT
            write_state(folder.trial_weights(job_name), _job_weights(member))


def _job_weights(member: Member) -> State:
    """Return the weights of a member's models as one state, as its training job reported them."""
    weights: State = {}
    # In a job's weights, the prefix `memberN` means the Nth inner model, not an ensemble's member.
    for index, state in enumerate(member.states):
        weights |= prefixed(f"member{index}", state)
    return weights


def _encoders(model: SavedModel) -> list[EncoderRecord]:
    """Return a record of each encoder whose embeddings the model reads."""
    configs = [member.candidate.features for member in model.members]
    keys = sorted({encoder_key(config) for config in configs if config.kind == "embedding"})
    encoders = {key: load_encoder(*key) for key in keys}
    return [
        EncoderRecord(
            source=source, pad=pad, revision=encoder.revision, digest=encoder.weights_digest
        )
        for (source, pad), encoder in encoders.items()
    ]


def _inner_models_file(model_folder: Path, position: int) -> Path:
    """Return the file for the inner models of the member at this position in an ensemble."""
    if position == 0:  # A winner of one trial and an ensemble's first member use the same name.
        return model_folder / _INNER_MODELS
    return model_folder / f"ensemble{position}.{_INNER_MODELS}"
