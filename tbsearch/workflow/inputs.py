"""Everything that a search needs, read and checked before any training."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.base.files import digest
from tbsearch.base.progress import Listener
from tbsearch.config.settings import FINAL, FoldName, Settings
from tbsearch.costs.fold_costs import FoldCosts
from tbsearch.data.cache import ArrayCache, open_cache
from tbsearch.data.clip_lengths import length_warnings
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import for_exams
from tbsearch.data.tables.clinical import Clinical, is_numeric, read_clinical
from tbsearch.data.tables.clinical_checks import cell_warnings, refuse_identifiers
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.data.tables.unnamed_levels import unnamed_level_warnings
from tbsearch.errors import InputError, pluralize
from tbsearch.features.encoders.loading import require_layer
from tbsearch.features.extraction import Extractor
from tbsearch.features.frontends import Request
from tbsearch.features.sample_rate import empty_bands_warning
from tbsearch.protocol.balance import balance_warnings, check_balance
from tbsearch.protocol.candidate import Candidate, Params
from tbsearch.protocol.embeddings import embedding_digests, giveaway_warnings, refuse_labels_and_ids
from tbsearch.protocol.fusion import label_leak_warnings
from tbsearch.protocol.partition import Development
from tbsearch.protocol.splits import Fold, final_fold, make_splits
from tbsearch.protocol.splits_file import given_splits, splits_table
from tbsearch.results.folder import RunFolder
from tbsearch.search.sampling import Sampling, plan_sampling, unreached_warnings
from tbsearch.search.training.published import PublishedWeights
from tbsearch.spaces.configuration import Configuration
from tbsearch.spaces.embeddings import with_widths
from tbsearch.spaces.keys import boundary_feature_configs
from tbsearch.spaces.sounds import with_sounds
from tbsearch.spaces.space import Branch, Choice, Domain, Space
from tbsearch.tasks.classification.groups import read_subgroups
from tbsearch.tasks.classification.shortcuts import shortcut_warnings
from tbsearch.tasks.interface import Cohort, Task
from tbsearch.workflow.run_config import refuse_changed_data
from trainables.catalogue import source_code

_MOST_PREFETCHED = 200
"""The most feature sets of one branch that are computed before any trial has asked for them."""
_FIRST_FORMAT_TO_COUNT_INPUT_CHECKS = 3
"""From this format of run folder on, a model's costs include its exported checks of the input."""


@dataclass(frozen=True)
class RunInputs:
    """A run's checked configuration, data and splits."""

    configuration: Configuration
    sampling: Sampling
    """The sampler, the number of trials, and the candidates that are known in advance."""
    published: PublishedWeights
    """The weights, such as ImageNet's, from which some networks start."""
    cache: ArrayCache
    dataset: Dataset
    splits: list[Fold]
    """The outer folds. `folds` also has any final fold, which is the search on all patients."""
    clinical: Clinical
    subgroups: pd.DataFrame
    """The columns that the key `subgroups` names, by which the results are broken down."""
    extractor: Extractor
    """The extractor depends only on the clips, so inputs with other labels or splits share it."""

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    @property
    def task(self) -> Task:
        return self.configuration.task

    @property
    def cohort(self) -> Cohort:
        return Cohort(self.dataset, self.splits, self.clinical.table, self.subgroups)

    @property
    def splits_digest(self) -> str:
        return digest(splits_table(self.splits).to_csv(index=False, lineterminator="\n"))

    @property
    def digests(self) -> dict[str, str]:
        """A digest of what the search reads besides the dataset, by the name that errors use."""
        digests = {"splits": self.splits_digest}
        if self.settings.protocol.final:
            inner_fold_of_patients = self.folds[-1].development
            digests["folds of the final model"] = digest(inner_fold_of_patients.tolist())
        # A name with a colon is a user's own class, whose code may be edited between commands.
        user_models = sorted(name for name in self.configuration.models if ":" in name)
        if user_models:
            digests["code of the models"] = digest([source_code(name) for name in user_models])
        weight_digests = self.published.fingerprint + _encoder_digests(self.configuration)
        if weight_digests:
            digests["published weights"] = digest(weight_digests)
        return digests | embedding_digests(self.dataset)

    @cached_property
    def folds(self) -> list[Fold]:
        """The folds that are searched: the outer ones, and then any final one."""
        if not self.settings.protocol.final:
            return self.splits
        return [*self.splits, final_fold(self.dataset, self.settings.folds, self.settings.seed)]

    def fold_name(self, number: int) -> FoldName:
        """Return an outer fold's number, or `FINAL` for the fold that follows the outer ones."""
        return number if number < len(self.splits) else FINAL

    @cached_property
    def developments(self) -> list[Development]:
        """The development rows of each fold."""
        return [self.task.development(self.dataset, fold, self.settings) for fold in self.folds]

    def clinical_of(self, development: Development) -> pd.DataFrame:
        """Return the clinical columns of a fold's development exams."""
        return for_exams(self.clinical.table, development.exams.index)

    @cached_property
    def costs(self) -> list[FoldCosts]:
        """The counter of the candidates' costs in each fold."""
        seconds = np.array([clip.seconds for clip in self.dataset.clips])
        # An exported classifier checks its input, but a detector, which has no label per patient,
        # does not. Earlier formats did not count those checks. A run that began in one still does
        # not, so that the same candidates fit its budget when it is resumed.
        counts_input_checks = (
            self.task.label_per_patient
            and self.configuration.begun_in_format >= _FIRST_FORMAT_TO_COUNT_INPUT_CHECKS
        )
        return [
            FoldCosts(
                development,
                seconds[development.positions],
                self.clinical_of(development),
                self.settings,
                counts_input_checks,
            )
            for development in self.developments
        ]

    def requests(self, known: list[Params]) -> list[Request]:
        """Return the feature sets to compute before a search that is sure to try `known`.

        They include every layer that the space can ask of an encoder, as one pass gives them all.
        """
        # Under `features.sample_rate=auto`, each fold's rate follows its own development audio.
        rates = sorted({development.audio_rate for development in self.developments})
        points = list(known)
        if self.sampling.points is None:  # TPE's candidates are not known in advance.
            for branch in self.configuration.space.sampled.branches:
                if branch.fixed("features.kind") == "embedding":
                    points += _feature_grid(branch)
        within_budget = [params for params in points if self._fits_in_any_fold(params)]
        requests: list[Request] = []
        for params in within_budget:
            for rate in rates:
                requests.extend(Candidate.from_params(params, rate).requests())
        return list(dict.fromkeys(requests))

    @cached_property
    def warnings(self) -> list[str]:
        """The warnings about the configuration, the data and the splits."""
        configuration = self.configuration
        dataset = self.dataset
        search = self.settings.search
        bands_warning = self._empty_bands_warning()
        clinical = self.clinical.table
        balance = self.settings.protocol.balance

        warnings = list(configuration.notes)
        # `left_out` warns of dropped branches that only sampling would have reached. A search
        # samples if it has a time limit, or more trials than the points that the user requested.
        if search.time or self.sampling.trials > len(configuration.space.requested_points):
            warnings.extend(configuration.left_out)
        warnings.extend(unreached_warnings(configuration.space, search.trials))
        warnings.extend(dataset.warnings)
        if self.task.label_per_patient:  # A detector's clips are whole recordings, of any length.
            warnings.extend(length_warnings(dataset))
        if balance != "none":
            warnings.extend(balance_warnings(dataset, balance))
        if bands_warning:
            warnings.append(bands_warning)
        numeric_columns = [name for name in clinical if is_numeric(clinical[name])]
        warnings.extend(cell_warnings(clinical, numeric_columns))
        warnings.extend(label_leak_warnings(clinical, dataset.visits["label"].to_numpy()))
        warnings.extend(giveaway_warnings(dataset))
        warnings.extend(shortcut_warnings(self.task.shortcuts(dataset)))
        warnings.extend(self.task.split_warnings(self.cohort, self.settings))
        return warnings

    def _fits_in_any_fold(self, params: Params) -> bool:
        return any(costs.fits([params]) for costs in self.costs)

    def _empty_bands_warning(self) -> str | None:
        """Return a warning if the space asks for frequency bands that the audio cannot hold."""
        lowest_rate = min(development.audio_rate for development in self.developments)
        configs = [
            config
            for branch in self.configuration.space.branches
            for config in boundary_feature_configs(branch, lowest_rate)
        ]
        return empty_bands_warning(configs, [clip.sample_rate for clip in self.dataset.clips])


def load_inputs(
    configuration: Configuration,
    listener: Listener,
    begun: RunFolder | None = None,
) -> RunInputs:
    """Read and check the weights, data and splits.

    `begun` is the folder of a run that has already begun. Its data must be unchanged.
    """
    settings = configuration.settings
    space = configuration.space
    task = configuration.task
    _check_folds(settings)
    task.check_settings(settings)
    if settings.protocol.select == "ensemble" and settings.sfs.rule == "one_se":
        raise InputError("sfs.rule=one_se picks one subset, so it needs protocol.select=best")
    # The plan is made again below. This call only raises its errors before the slow read of audio.
    plan_sampling(space, settings.search, settings.seed)
    published = require_weights(configuration)
    cache = open_cache(settings.cache)
    dataset = _load_data(settings, cache, task)
    if begun:
        refuse_changed_data(begun, dataset)
    space = with_widths(space, dataset)
    space = with_sounds(space, dataset)
    configuration = replace(configuration, space=space)
    sampling = plan_sampling(configuration.space, settings.search, settings.seed)
    if settings.protocol.balance != "none":
        check_balance(dataset, settings.protocol.balance, configuration.models)
    listener.note(_description(dataset, task))
    if splits_file := _file_of_splits(settings, begun):
        splits = given_splits(splits_file, dataset, settings.folds, settings.seed, listener)
    else:
        splits = make_splits(dataset, settings.folds, settings.seed)
    clinical = read_clinical(dataset, settings.clinical.columns, decimal=settings.data.decimal)
    # Only a new run is refused for columns that identify people or repeat the label, so that one
    # that began without these checks can finish.
    if not begun:
        refuse_identifiers(clinical.table, "clinical.columns")
        refuse_labels_and_ids(dataset)
    subgroups = read_subgroups(dataset, settings.subgroups, settings.data)
    extractor = Extractor(dataset.clips, cache)
    return RunInputs(
        configuration, sampling, published, cache, dataset, splits, clinical, subgroups, extractor
    )


def _file_of_splits(settings: Settings, begun: RunFolder | None) -> Path | None:
    """Return the file from which the splits are read, or None if they are to be drawn."""
    given = settings.folds.file
    if begun:
        # It goes on with its own `splits.csv`, unless it is given another `folds.file` than it had.
        original = begun.read_config().parsed_settings.folds.file
        return given if given and given != original else begun.splits
    if given:
        return given
    if settings.sfs.start:  # A forward search reuses the splits of the run that it starts from.
        return RunFolder(settings.sfs.start).splits
    return None


def _load_data(settings: Settings, cache: ArrayCache, task: Task) -> Dataset:
    """Return the dataset of the user's manifest, or the synthetic cohort if there is none."""
    path = settings.data.manifest or task.synthetic_manifest(cache.folder, settings)
    manifest = read_manifest(path, task.labels_required, task.label_per_patient, settings.data)
    # These warn of a column that looks like visits, devices or sounds, but that no key names.
    level_warnings = unnamed_level_warnings(manifest, task.label_per_patient)
    manifest = replace(manifest, warnings=manifest.warnings + level_warnings)
    return task.load_dataset(manifest, cache, settings.data)


def _description(dataset: Dataset, task: Task) -> str:
    """Return one line with the counts of a dataset's patients, clips and other levels."""
    positives = f"({dataset.visits['label'].sum():,} {task.wording.positive})"
    parts = [f"{len(dataset.patients):,} patients"]
    if "visit" in dataset.levels:
        parts.append(f"{len(dataset.visits):,} visits")
    # Labels belong to visits, so the positives follow the visits, or the patients if each has one.
    parts[-1] += f" {positives}"
    if "device" in dataset.levels:
        parts.append(pluralize(dataset.levels["device"].nunique(), "device"))
    if dataset.sounds is not None:
        parts.append(f"{pluralize(len(set(dataset.sounds)), 'kind')} of sound")
    name = "SYNTHETIC cohort" if dataset.synthetic else dataset.source.name
    return f"{name}: {', '.join(parts)}, {len(dataset.clips):,} clips"


def require_weights(configuration: Configuration) -> PublishedWeights:
    """Load the published weights and encoders of the space, so that a missing one fails early."""
    published = PublishedWeights(configuration.begun_in_format)
    published.require(configuration.space)
    _encoder_digests(configuration)  # This is called only to load the encoders.
    return published


def _encoder_digests(configuration: Configuration) -> list[str]:
    """Return a digest of each encoder in the space. Each is loaded, so a missing one is refused."""
    branches = [b for b in configuration.space.branches if b.fixed("features.kind") == "embedding"]
    configs = [config for branch in branches for config in boundary_feature_configs(branch)]
    return sorted({require_layer(config).features_digest(config) for config in configs})


def _feature_grid(branch: Branch) -> list[Params]:
    """Return a point for each feature set of a branch; none if there are too many to compute."""
    domains: dict[str, Domain] = {}
    for key, domain in branch.domains.items():
        if key.startswith(("features.", "augment.")):
            domains[key] = domain
        else:
            # Other keys do not change the features, so any one value will do.
            domains[key] = Choice(domain.boundary_values[:1])
    space = Space((Branch(domains),))
    if space.size > _MOST_PREFETCHED:
        return []
    return [point.params for point in space.grid]


def _check_folds(settings: Settings) -> None:
    """Raise `InputError` if the `folds.*` keys contradict each other."""
    folds = settings.folds
    if folds.column and folds.kind != "holdout":
        raise InputError("folds.column names a fixed hold-out: add folds.kind=holdout")
    if folds.repeats > 1 and (folds.file or folds.column):
        raise InputError("folds.repeats needs test sets that are drawn at random, not given ones")
