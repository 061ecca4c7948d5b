"""Everything that a search needs, read and checked before any training."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from tbsearch.data.cache import ArrayCache
from tbsearch.data.clinical import clinical_table
from tbsearch.data.dataset import Dataset, load_dataset
from tbsearch.data.manifest import read_manifest
from tbsearch.data.synthetic import synthetic_manifest
from tbsearch.errors import InputError
from tbsearch.features.extraction import Extractor
from tbsearch.files import digest
from tbsearch.progress import Watcher
from tbsearch.protocol.fusion import giveaway_warnings
from tbsearch.protocol.partition import Development, development
from tbsearch.protocol.splits import Fold, make_splits
from tbsearch.protocol.splits_file import read_splits, splits_table
from tbsearch.results.folder import RunFolder
from tbsearch.search.configuration import Configuration
from tbsearch.search.published import PublishedWeights
from tbsearch.search.runtime import check_resources
from tbsearch.search.sampling import Sampling, plan_sampling
from tbsearch.search.space_keys import feature_corners
from tbsearch.settings import Settings


@dataclass(frozen=True)
class Study:
    configuration: Configuration
    sampling: Sampling
    published: PublishedWeights
    cache: ArrayCache
    dataset: Dataset
    splits: list[Fold]
    clinical: pd.DataFrame

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    @property
    def splits_digest(self) -> str:
        return digest(splits_table(self.splits).to_csv(index=False, lineterminator="\n"))

    @cached_property
    def extractor(self) -> Extractor:
        return Extractor(self.dataset.clips, self.cache)

    @cached_property
    def developments(self) -> list[Development]:
        return [development(self.dataset, fold) for fold in self.splits]

    @cached_property
    def warnings(self) -> list[str]:
        labels = self.dataset.patients["label"].to_numpy()
        return giveaway_warnings(self.clinical, labels)


def open_cache(settings: Settings) -> ArrayCache:
    return ArrayCache(settings.cache.dir, settings.cache.max_gb * 1e9)


def load_study(configuration: Configuration, watcher: Watcher, splits: Path | None = None) -> Study:
    settings, space = configuration.settings, configuration.space
    _check_folds(settings)
    check_resources(settings)
    sampling = plan_sampling(space, settings.search, settings.seed)
    published = require_weights(configuration)
    cache = open_cache(settings)
    path = settings.data.manifest or synthetic_manifest(
        cache.folder, settings.synthetic, settings.seed
    )
    dataset = load_dataset(read_manifest(path), cache, is_synthetic(path))
    patients = dataset.patients
    watcher.note(
        f"{'SYNTHETIC cohort' if dataset.synthetic else path.name}: {len(patients):,} patients "
        f"({patients['label'].sum():,} positive), {len(dataset.clips):,} clips"
    )
    inherited = RunFolder(settings.sfs.start).splits if settings.sfs.start else None
    if file := splits or settings.folds.file or inherited:
        folds = read_splits(file, patients)
    else:
        folds = make_splits(dataset, settings.folds, settings.seed)
    clinical = clinical_table(dataset, settings.clinical.columns)
    return Study(configuration, sampling, published, cache, dataset, folds, clinical)


def is_synthetic(manifest: Path) -> bool:
    """The generated cohort stays synthetic when it is named with `data=`."""
    return manifest.name == "synthetic.csv"


def require_weights(configuration: Configuration) -> PublishedWeights:
    published = PublishedWeights()
    published.require(configuration.space)
    for branch in configuration.space.branches:
        if branch.fixed("features.kind") == "embedding":
            from tbsearch.features.encoders import encoder_digest

            for config in feature_corners(branch):
                encoder_digest(config)
    return published


def _check_folds(settings: Settings) -> None:
    folds = settings.folds
    if folds.column and folds.kind != "holdout":
        raise InputError("folds.column names a fixed hold-out: add folds.kind=holdout")
    if folds.repeats > 1 and (folds.file or folds.column or folds.kind == "site"):
        raise InputError("folds.repeats needs test sets that are drawn at random, not given ones")
