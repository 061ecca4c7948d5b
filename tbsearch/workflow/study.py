"""Everything that a search needs, read and checked before any training."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from tbsearch.data.cache import ArrayCache, open_cache
from tbsearch.data.clinical import clinical_table
from tbsearch.data.dataset import Dataset, load_dataset
from tbsearch.data.manifest import read_manifest
from tbsearch.data.synthetic import is_synthetic, synthetic_manifest
from tbsearch.errors import InputError
from tbsearch.features.extraction import Extractor
from tbsearch.files import digest
from tbsearch.progress import Watcher
from tbsearch.protocol.confounds import format_warnings
from tbsearch.protocol.fusion import giveaway_warnings
from tbsearch.protocol.groups import read_subgroups
from tbsearch.protocol.partition import Development, development
from tbsearch.protocol.splits import Fold, make_splits
from tbsearch.protocol.splits_file import read_splits, splits_table
from tbsearch.protocol.thresholds import target_warning
from tbsearch.results.folder import RunFolder
from tbsearch.search.configuration import Configuration
from tbsearch.search.published import PublishedWeights
from tbsearch.search.sampling import Sampling, plan_sampling
from tbsearch.search.space_keys import feature_corners
from tbsearch.settings import Settings
from trainables.catalogue import source_code


@dataclass(frozen=True)
class Study:
    configuration: Configuration
    sampling: Sampling
    published: PublishedWeights
    cache: ArrayCache
    dataset: Dataset
    splits: list[Fold]
    clinical: pd.DataFrame
    subgroups: dict[str, pd.Series]

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    @property
    def splits_digest(self) -> str:
        return digest(splits_table(self.splits).to_csv(index=False, lineterminator="\n"))

    @property
    def inputs(self) -> dict[str, str]:
        """A digest of what the search reads besides the dataset, by the name that errors use."""
        inputs = {"splits": self.splits_digest}
        if own := sorted(name for name in self.configuration.models if ":" in name):
            inputs["code of the models"] = digest(list(map(source_code, own)))
        if weights := self.published.fingerprint + _encoder_digests(self.configuration):
            inputs["published weights"] = digest(weights)
        return inputs

    @cached_property
    def extractor(self) -> Extractor:
        return Extractor(self.dataset.clips, self.cache)

    @cached_property
    def developments(self) -> list[Development]:
        return [development(self.dataset, fold) for fold in self.splits]

    @cached_property
    def warnings(self) -> list[str]:
        dataset, labels = self.dataset, self.dataset.patients["label"]
        found = dataset.warnings + giveaway_warnings(self.clinical, labels.to_numpy())
        if dataset.events is not None:
            return found
        held_out = (fold.development.index[fold.development >= 0] for fold in self.splits)
        too_few = (target_warning(self.settings.threshold, labels[p].to_numpy()) for p in held_out)
        return found + format_warnings(dataset) + list(filter(None, too_few))[:1]


def load_study(configuration: Configuration, watcher: Watcher, splits: Path | None = None) -> Study:
    settings, space = configuration.settings, configuration.space
    _check_folds(settings)
    if space.detects:
        _check_detection(settings)
    sampling = plan_sampling(space, settings.search, settings.seed)
    published = require_weights(configuration)
    cache = open_cache(settings.cache)
    dataset = _load_data(settings, cache, space.detects)
    patients = dataset.patients
    watcher.note(
        f"{'SYNTHETIC cohort' if dataset.synthetic else dataset.source.name}: "
        f"{len(patients):,} patients ({patients['label'].sum():,} "
        f"{'with a cough' if space.detects else 'positive'}), {len(dataset.clips):,} clips"
    )
    inherited = RunFolder(settings.sfs.start).splits if settings.sfs.start else None
    if file := splits or settings.folds.file or inherited:
        folds = read_splits(file, dataset)
    else:
        folds = make_splits(dataset, settings.folds, settings.seed)
    clinical = clinical_table(dataset, settings.clinical.columns)
    subgroups = read_subgroups(dataset, settings.subgroups)
    return Study(configuration, sampling, published, cache, dataset, folds, clinical, subgroups)


def _load_data(settings: Settings, cache: ArrayCache, marked: bool) -> Dataset:
    path = settings.data.manifest or synthetic_manifest(
        cache.folder, settings.synthetic, settings.seed, marked
    )
    manifest = read_manifest(path, None if marked else True, not marked, settings.data)
    return load_dataset(manifest, cache, is_synthetic(path), options=settings.data, marked=marked)


def require_weights(configuration: Configuration) -> PublishedWeights:
    published = PublishedWeights()
    published.require(configuration.space)
    _encoder_digests(configuration)
    return published


def _encoder_digests(configuration: Configuration) -> list[str]:
    """It loads each encoder, and so refuses one that is missing."""
    branches = [b for b in configuration.space.branches if b.fixed("features.kind") == "embedding"]
    if not branches:
        return []
    from tbsearch.features.encoders import encoder_digest

    return sorted({encoder_digest(config) for b in branches for config in feature_corners(b)})


def _check_folds(settings: Settings) -> None:
    folds = settings.folds
    if folds.column and folds.kind != "holdout":
        raise InputError("folds.column names a fixed hold-out: add folds.kind=holdout")
    if folds.repeats > 1 and (folds.file or folds.column or folds.kind == "site"):
        raise InputError("folds.repeats needs test sets that are drawn at random, not given ones")


def _check_detection(settings: Settings) -> None:
    for key, given in (
        ("clinical.columns", settings.clinical.columns),
        ("subgroups", settings.subgroups),
        ("calibration", settings.calibration != "none"),
        ("protocol.aggregate", settings.protocol.aggregate != "mean"),
    ):
        if given:
            raise InputError(f"{key} concerns patients' scores, and detection scores frames")
