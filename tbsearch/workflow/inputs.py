"""Everything that a search needs, read and checked before any training."""

from dataclasses import dataclass, replace
from functools import cached_property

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
from tbsearch.spaces.space import Branch, Choice, Space
from tbsearch.tasks.classification.groups import read_subgroups
from tbsearch.tasks.classification.shortcuts import shortcut_warnings
from tbsearch.tasks.interface import Cohort, Task
from tbsearch.workflow.run_config import refuse_changed_data
from trainables.catalogue import source_code

_MOST_PREFETCHED = 200


@dataclass(frozen=True)
class RunInputs:
    """A run's checked configuration, data and splits."""

    configuration: Configuration
    sampling: Sampling
    published: PublishedWeights
    cache: ArrayCache
    dataset: Dataset
    splits: list[Fold]
    clinical: Clinical
    subgroups: pd.DataFrame
    extractor: Extractor
    """It knows the clips alone, so inputs with other labels or splits share it."""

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
            digests["folds of the final model"] = digest(self.folds[-1].development.tolist())
        if own := sorted(name for name in self.configuration.models if ":" in name):
            digests["code of the models"] = digest(list(map(source_code, own)))
        if weights := self.published.fingerprint + _encoder_digests(self.configuration):
            digests["published weights"] = digest(weights)
        return digests | embedding_digests(self.dataset)

    @cached_property
    def folds(self) -> list[Fold]:
        """The folds that are searched: the outer ones, and then any final one."""
        if not self.settings.protocol.final:
            return self.splits
        return [*self.splits, final_fold(self.dataset, self.settings.folds, self.settings.seed)]

    def fold_name(self, number: int) -> FoldName:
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
        """What counts the candidates' costs in each fold."""
        seconds = np.array([clip.seconds for clip in self.dataset.clips])
        # A run of an earlier format goes on with the candidates that fitted its budget then.
        checks_input = self.task.label_per_patient and self.configuration.begun_in_format >= 3
        return [
            FoldCosts(
                own,
                seconds[own.positions],
                self.clinical_of(own),
                self.settings,
                checks_input,
            )
            for own in self.developments
        ]

    def requests(self, known: list[Params]) -> list[Request]:
        """Return the feature sets to compute before a search that is sure to try `known`.

        They include every layer that the space can ask of an encoder, as one pass gives them all.
        """
        rates = sorted({fold.audio_rate for fold in self.developments})
        points = list(known)
        for branch in (
            self.configuration.space.sampled.branches if self.sampling.points is None else ()
        ):
            if branch.fixed("features.kind") == "embedding":
                points += _feature_grid(branch)
        points = [params for params in points if any(fold.fits([params]) for fold in self.costs)]
        candidates = (Candidate.from_params(params, rate) for params in points for rate in rates)
        return list(dict.fromkeys(request for c in candidates for request in c.requests()))

    @cached_property
    def warnings(self) -> list[str]:
        rate = min(fold.audio_rate for fold in self.developments)
        branches = self.configuration.space.branches
        configs = [config for b in branches for config in boundary_feature_configs(b, rate)]
        bands = empty_bands_warning(configs, [clip.sample_rate for clip in self.dataset.clips])
        clinical = self.clinical.table
        balance = self.settings.protocol.balance
        goes_on = self.sampling.trials > len(self.configuration.space.requested_points)
        return [
            *self.configuration.notes,
            *(self.configuration.left_out if goes_on or self.settings.search.time else ()),
            *unreached_warnings(self.configuration.space, self.settings.search.trials),
            *self.dataset.warnings,
            *(length_warnings(self.dataset) if self.task.label_per_patient else []),
            *(balance_warnings(self.dataset, balance) if balance != "none" else []),
            *([bands] if bands else []),
            *cell_warnings(clinical, [name for name in clinical if is_numeric(clinical[name])]),
            *label_leak_warnings(clinical, self.dataset.visits["label"].to_numpy()),
            *giveaway_warnings(self.dataset),
            *shortcut_warnings(self.task.shortcuts(self.dataset)),
            *self.task.split_warnings(self.cohort, self.settings),
        ]


def load_inputs(
    configuration: Configuration,
    listener: Listener,
    begun: RunFolder | None = None,
) -> RunInputs:
    """Read and check the weights, data and splits.

    A run that has `begun` must still have its data. It goes on with its own `splits.csv`, unless
    it is given another `folds.file` than it had.
    """
    settings = configuration.settings
    space = configuration.space
    task = configuration.task
    _check_folds(settings)
    task.check_settings(settings)
    if settings.protocol.select == "ensemble" and settings.sfs.rule == "one_se":
        raise InputError("sfs.rule=one_se picks one subset, so it needs protocol.select=best")
    plan_sampling(space, settings.search, settings.seed)  # A fault here should not wait for audio.
    published = require_weights(configuration)
    cache = open_cache(settings.cache)
    dataset = _load_data(settings, cache, task)
    splits = settings.folds.file
    if begun:
        refuse_changed_data(begun, dataset)
        if splits in (None, begun.read_config().parsed_settings.folds.file):
            splits = begun.splits
    configuration = replace(configuration, space=with_sounds(with_widths(space, dataset), dataset))
    sampling = plan_sampling(configuration.space, settings.search, settings.seed)
    if settings.protocol.balance != "none":
        check_balance(dataset, settings.protocol.balance, configuration.models)
    listener.note(_description(dataset, task))
    inherited = RunFolder(settings.sfs.start).splits if settings.sfs.start else None
    if file := splits or inherited:
        folds = given_splits(file, dataset, settings.folds, settings.seed, listener)
    else:
        folds = make_splits(dataset, settings.folds, settings.seed)
    clinical = read_clinical(dataset, settings.clinical.columns, decimal=settings.data.decimal)
    if not begun:  # A run that has begun goes on: its rare categories are pooled.
        refuse_identifiers(clinical.table, "clinical.columns")
        refuse_labels_and_ids(dataset)
    subgroups = read_subgroups(dataset, settings.subgroups, settings.data)
    extractor = Extractor(dataset.clips, cache)
    return RunInputs(
        configuration, sampling, published, cache, dataset, folds, clinical, subgroups, extractor
    )


def _load_data(settings: Settings, cache: ArrayCache, task: Task) -> Dataset:
    path = settings.data.manifest or task.synthetic_manifest(cache.folder, settings)
    manifest = read_manifest(path, task.labels_required, task.label_per_patient, settings.data)
    unnamed = unnamed_level_warnings(manifest, task.label_per_patient)
    manifest = replace(manifest, warnings=manifest.warnings + unnamed)
    return task.load_dataset(manifest, cache, settings.data)


def _description(dataset: Dataset, task: Task) -> str:
    classes = f"({dataset.visits['label'].sum():,} {task.wording.positive})"
    parts = [f"{len(dataset.patients):,} patients"]
    if "visit" in dataset.levels:
        parts.append(f"{len(dataset.visits):,} visits")
    parts[-1] += f" {classes}"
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
    _encoder_digests(configuration)
    return published


def _encoder_digests(configuration: Configuration) -> list[str]:
    """Return a digest of each encoder in the space. Each is loaded, so a missing one is refused."""
    branches = [b for b in configuration.space.branches if b.fixed("features.kind") == "embedding"]
    configs = [config for branch in branches for config in boundary_feature_configs(branch)]
    return sorted({require_layer(config).features_digest(config) for config in configs})


def _feature_grid(branch: Branch) -> list[Params]:
    """Return a point for each feature set of a branch; none if there are too many to compute."""
    domains = {
        k: d if k.startswith(("features.", "augment.")) else Choice(d.boundary_values[:1])
        for k, d in branch.domains.items()
    }
    space = Space((Branch(domains),))
    return [point.params for point in space.grid] if space.size <= _MOST_PREFETCHED else []


def _check_folds(settings: Settings) -> None:
    folds = settings.folds
    if folds.column and folds.kind != "holdout":
        raise InputError("folds.column names a fixed hold-out: add folds.kind=holdout")
    if folds.repeats > 1 and (folds.file or folds.column):
        raise InputError("folds.repeats needs test sets that are drawn at random, not given ones")
