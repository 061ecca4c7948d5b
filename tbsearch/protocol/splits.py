"""Which patients are tested, and which held out, in each fold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tbsearch.config.settings import FoldSettings
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.manifest import conflicts
from tbsearch.data.tables.table import require_column
from tbsearch.errors import InputError, refuse_faults
from trainables.examples import Array

ALWAYS_TRAINS = -1
"""The inner fold of a development patient who is never held out."""
_HOLDOUT_SHARE = 0.15
_FEWEST_INNER_SITES = 2
"""Each inner model then trains on one site. Mixing sites instead sets thresholds that fail."""
_FEWEST_OF_A_CLASS = 3
"""In an inner fold of whole sites. One patient must not decide a fold's share of the selection."""
_PARTS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["dev", "development", "val", "valid", "validation"], "dev"),
    **dict.fromkeys(["test", "testing"], "test"),
}


@dataclass(frozen=True)
class Fold:
    """One outer fold: its test patients and its development patients."""

    test: list[str]
    development: pd.Series
    """The inner fold in which each development patient is held out."""


def make_splits(dataset: Dataset, folds: FoldSettings, seed: int) -> list[Fold]:
    """Return patient-wise folds, stratified by label and site. Repeats follow one another."""
    patients, splits = dataset.patients, []
    for repeat in range(folds.repeats):
        rng = np.random.default_rng([seed, repeat])
        if folds.kind == "holdout":
            parts = _parts(dataset, folds.column) if folds.column else _draw_parts(dataset, rng)
            held_out = (parts[parts != "test"] == "dev").map({True: 0, False: ALWAYS_TRAINS})
            splits.append(Fold(list(parts.index[parts == "test"]), held_out))
            continue
        if folds.kind == "site":
            outer = _sites(dataset)
        else:
            _require_patients(dataset, _needed(folds), f"{folds.outer} x {folds.inner} folds")
            outer = stratified_folds(patients, folds.outer, rng)
        for fold in range(outer.max() + 1):
            rest = patients[outer != fold]
            inner = _inner_folds(rest, folds, dataset.classes, rng)
            splits.append(Fold(list(patients.index[outer == fold]), inner))
    refuse_faults(f"The split of {dataset.source}", one_class_parts(splits, dataset, folds.inner))
    return splits


def final_fold(dataset: Dataset, folds: FoldSettings, seed: int) -> Fold:
    """Return the fold of the final model, in which every patient is a development patient."""
    patients, rng = dataset.patients, np.random.default_rng([seed, folds.repeats])
    # A hold-out may have fewer patients of a class than `folds.inner`.
    rarest = min((patients["label"] == label).sum() for label in dataset.classes)
    folds = folds.model_copy(update={"inner": min(folds.inner, rarest)})
    return Fold([], _inner_folds(patients, folds, dataset.classes, rng))


def _inner_folds(
    patients: pd.DataFrame, folds: FoldSettings, classes: tuple[int, ...], rng: np.random.Generator
) -> pd.Series:
    """Return each development patient's inner fold.

    If the test sets are sites, so are the inner folds, as long as there are enough sites.
    """
    most = min(folds.inner, patients["site"].nunique()) if folds.kind == "site" else 0
    for count in range(most, _FEWEST_INNER_SITES - 1, -1):  # Fewer folds join the small sites.
        from sklearn.model_selection import GroupKFold

        inner, splits = pd.Series(0, patients.index), GroupKFold(count)
        for number, (_, held_out) in enumerate(splits.split(patients, groups=patients["site"])):
            inner.iloc[held_out] = number
        sizes = pd.crosstab(inner, patients["label"]).reindex(columns=classes, fill_value=0)
        if sizes.min(axis=None) >= _FEWEST_OF_A_CLASS:
            return inner
    return pd.Series(stratified_folds(patients, folds.inner, rng), patients.index)


def stratified_folds(patients: pd.DataFrame, folds: int, rng: np.random.Generator) -> Array:
    """Return each patient's fold, assigned in rotation within shuffled label and site strata.

    Every fold gets an even share of each stratum. Unlike `StratifiedKFold`, this also balances
    labels when a site has fewer patients than there are folds.
    """
    return np.asarray(_stratified_rank(patients, rng) % folds)


def one_class_parts(splits: list[Fold], dataset: Dataset, inner: int = 1) -> list[str]:
    """Return a message for each test, held-out or training set that lacks a class."""
    faults, labels = [], dataset.patients["label"]
    for number, fold in enumerate(splits):
        held_out = fold.development
        count = max([0, *held_out]) + 1
        parts = {"the test set": fold.test}
        for k in range(count):
            parts[f"inner fold {k}"] = held_out.index[held_out == k]
            parts[f"the training set of inner fold {k}"] = held_out.index[held_out != k]
        for name, members in parts.items():
            needed = f"{max(count, inner)} there to share among its inner folds"
            if name == "the test set" or count == 1:
                needed = "1 there"
            faults += [
                f"outer fold {number}: {name} has no patient with label {label}; the fold needs "
                f"at least {needed}"
                for label in sorted(set(dataset.classes) - set(labels[members]))
            ]
    return faults


def _stratified_rank(patients: pd.DataFrame, rng: np.random.Generator) -> Array:
    sites = pd.factorize(patients["site"], sort=True)[0]
    return np.argsort(np.lexsort([rng.permutation(len(patients)), sites, patients["label"]]))


def _needed(folds: FoldSettings) -> int:
    """Return how many patients of a class leave one for every test set and every inner fold."""
    return max(folds.outer, -(-folds.inner * folds.outer // (folds.outer - 1)))


def _require_patients(dataset: Dataset, needed: int, purpose: str) -> None:
    negative, positive = np.bincount(dataset.patients["label"], minlength=2)
    if min((negative, positive)[label] for label in dataset.classes) < needed:
        raise InputError(
            f"{purpose} need at least {needed} patients {dataset.classes_text}, but "
            f"{dataset.source} has {positive} positive and {negative} negative. Add patients or "
            "use fewer folds."
        )


def _draw_parts(dataset: Dataset, rng: np.random.Generator) -> pd.Series:
    """Split patients 70/15/15 into train, dev and test.

    The picks are evenly spaced along each class's patients, in order of site.
    """
    _require_patients(dataset, 3, "Training, development and test sets")
    patients = dataset.patients
    ranked = patients.iloc[np.argsort(_stratified_rank(patients, rng))]
    parts = pd.Series("train", patients.index)
    for _, members in ranked.groupby("label"):
        fewest = 1 if len(members) > 2 else 0
        count, left = max(fewest, round(_HOLDOUT_SHARE * len(members))), members.index
        for name in ("test", "dev"):
            picks = ((np.arange(count) + rng.random()) * len(left) / max(count, 1)).astype(int)
            parts[left[picks]] = name
            left = left.delete(picks)
    return parts


def _parts(dataset: Dataset, column: str) -> pd.Series:
    """Return each patient's part (train, dev or test), as a manifest column gives it."""
    column = require_column(dataset.source, dataset.rows, column, "folds.column")
    cells = dataset.rows[column].astype(str)
    rows = dataset.rows.assign(**{column: cells.str.casefold().map(_PARTS)})
    unknown = rows[column].isna()
    faults = [
        (row, f"{column} {v!r} is not train, dev or test") for row, v in cells[unknown].items()
    ]
    faults += conflicts(rows[~unknown], column)
    refuse_faults(dataset.source, [f"row {row}: {cause}" for row, cause in sorted(faults)])
    return rows.groupby("patient")[column].first()


def _sites(dataset: Dataset) -> Array:
    """Return each patient's site number, which is their outer fold."""
    require_column(dataset.source, dataset.rows, "site", "folds.kind=site")
    faults = conflicts(dataset.rows, "site")
    refuse_faults(
        dataset.source, [f"row {row}: {why}, so no site can be left out" for row, why in faults]
    )
    numbers, names = pd.factorize(dataset.patients["site"], sort=True)
    if len(names) < 2:
        raise InputError(f"folds.kind=site needs two sites or more; {dataset.source} has one")
    return np.asarray(numbers)
