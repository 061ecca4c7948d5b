"""Which patients are tested, and which held out, in each fold.

A `level` is `site` or `device`. Under `folds.kind=site` or `folds.kind=device`, `folds.left_out`
names that level, and each outer fold tests one site or device that it never trains on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbsearch.config.settings import FoldSettings
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.manifest import conflicts, visit_conflicts
from tbsearch.data.tables.table import require_column
from tbsearch.errors import InputError, refuse_faults
from trainables.examples import Array

ALWAYS_TRAINS = -1
"""The inner fold of a development patient who is never held out."""
_HOLDOUT_SHARE = 0.15
"""The share of patients in a drawn hold-out's test set, and again in its part `dev`."""
_SMALL_FOLDS = ((3, 4), (3, 3), (3, 2))
"""The numbers of outer and inner folds to advise if patients are too few, best first.

The list ends at 3 x 2, because 2 x 2 folds need more patients than that.
"""
_FEWEST_INNER_SITES = 2
"""The fewest inner folds of whole sites.

With two sites, each inner model trains on just one. That is still better than inner folds that mix
the sites, which set thresholds that fail at a new site.
"""
_FEWEST_OF_A_CLASS = 3
"""The fewest patients of each class in an inner fold of whole sites.

Every inner fold counts equally in the selection, so one patient must not decide a fold's AUC.
"""
_PARTS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["dev", "development", "val", "valid", "validation"], "dev"),
    **dict.fromkeys(["test", "testing"], "test"),
}
"""The part of a hold-out that each spelling in the column `folds.column` means."""


class Unseen(NamedTuple):
    """The site or device that a fold tests, and never trains on."""

    level: str
    name: str


@dataclass(frozen=True)
class Fold:
    """One outer fold: its test patients and its development patients."""

    test: list[str]
    development: pd.Series
    """The inner fold in which each development patient is held out."""
    unseen: Unseen | None = None
    """The site or device that is tested, and whose clips are kept from training.

    It is needed where a patient can have clips from several, so that patients alone do not define
    the fold.
    """

    def is_unseen(self, dataset: Dataset) -> Array:
        """Return whether each clip is from the `unseen` site or device."""
        if self.unseen is None:
            return np.zeros(len(dataset.rows), bool)
        return np.asarray(dataset.by_clip(self.unseen.level) == self.unseen.name)

    def test_positions(self, dataset: Dataset) -> Array:
        """Return the positions of the clips that the fold is tested on."""
        positions = dataset.positions(self.test)
        if self.unseen is None:
            return positions
        return positions[self.is_unseen(dataset)[positions]]

    def development_positions(self, dataset: Dataset) -> Array:
        """Return the positions of the clips that the fold's models are trained and chosen on."""
        positions = dataset.positions(self.development.index)
        return np.asarray(positions[~self.is_unseen(dataset)[positions]])


def make_splits(dataset: Dataset, folds: FoldSettings, seed: int) -> list[Fold]:
    """Return patient-wise folds, stratified by label and site. Repeats follow one another."""
    patients = strata(dataset)
    splits = []
    for repeat in range(folds.repeats):
        rng = np.random.default_rng([seed, repeat])
        if folds.kind == "holdout":
            splits.append(_holdout_fold(dataset, folds, rng))
            continue
        if folds.left_out:
            # A child generator leaves the numbers of `rng`, which draws the inner folds, as they
            # are.
            outer, unseen = _left_out_in_turn(dataset, folds, rng.spawn(1)[0])
        else:
            purpose = f"{folds.outer} x {folds.inner} folds"
            _require_patients(dataset, _patients_needed(folds.outer, folds.inner), purpose)
            outer = stratified_folds(patients, folds.outer, rng)
            unseen = [None] * folds.outer
        for number, left_out in enumerate(unseen):
            # A fold without inner folds comes first, to find the clips that are then divided.
            undivided = pd.Series(ALWAYS_TRAINS, patients.index[outer != number])
            fold = Fold(list(patients.index[outer == number]), undivided, left_out)
            development = dataset.at(fold.development_positions(dataset))
            splits.append(replace(fold, development=_inner_folds(development, folds, rng)))
    refuse_faults(f"The split of {dataset.source}", one_class_parts(splits, dataset, folds.inner))
    return splits


def final_fold(dataset: Dataset, folds: FoldSettings, seed: int) -> Fold:
    """Return the fold of the final model, in which every patient is a development patient."""
    # The repeats are numbered from 0, so `folds.repeats` is a number that none of them has used.
    rng = np.random.default_rng([seed, folds.repeats])
    # A hold-out may have fewer patients of a class than `folds.inner`.
    rarest = min(_patients_by_class(dataset)[label] for label in dataset.classes)
    folds = folds.model_copy(update={"inner": min(folds.inner, rarest)})
    return Fold([], _inner_folds(dataset, folds, rng))


def mixed_final_fold(dataset: Dataset, folds: FoldSettings, seed: int) -> Fold | None:
    """Return a final fold whose inner folds mix the sites or devices, if the usual one's do not.

    Inner folds of whole sites give thresholds for a new site. Mixed ones give thresholds for the
    study's own sites, which users choose with `site=known`.
    """
    if not folds.left_out:
        return None
    if not holds_out_whole(folds.left_out, final_fold(dataset, folds, seed), dataset):
        return None
    return final_fold(dataset, folds.model_copy(update={"kind": "nested"}), seed)


def holds_out_whole(level: str, fold: Fold, dataset: Dataset) -> bool:
    """Return whether each site or device is held out in just one of a fold's inner folds."""
    exams = dataset.at(fold.development_positions(dataset)).exams
    inner_fold_of_exam = exams["patient"].map(fold.development)
    return bool(inner_fold_of_exam.groupby(exams[level]).nunique().max() == 1)


def strata(dataset: Dataset) -> pd.DataFrame:
    """Return each patient's `label` and `site`, by which folds are stratified.

    The label is 0.5 if it changes between visits. Such a patient counts in both classes, and sorts
    between them. Each class is thus one unbroken run, which dealing in rotation shares out evenly.
    """
    labels = dataset.visits.groupby("patient")["label"]
    return dataset.patients.assign(label=(labels.min() + labels.max()) / 2)


def recorded_at(dataset: Dataset, level: str) -> pd.DataFrame:
    """Return patients x sites or devices, true where the patient has an exam."""
    exams = dataset.exams
    return pd.crosstab(exams["patient"].to_numpy(), exams[level].to_numpy()) > 0


def _holdout_fold(dataset: Dataset, folds: FoldSettings, rng: np.random.Generator) -> Fold:
    """Return a fold with a single inner fold, which holds out the patients of the part `dev`."""
    column = folds.column
    parts = _parts_from_column(dataset, column) if column else _draw_parts(dataset, rng)
    is_held_out = parts[parts != "test"] == "dev"
    inner_folds = is_held_out.map({True: 0, False: ALWAYS_TRAINS})
    return Fold(list(parts.index[parts == "test"]), inner_folds)


def _inner_folds(dataset: Dataset, folds: FoldSettings, rng: np.random.Generator) -> pd.Series:
    """Return each patient's inner fold.

    If the test sets are sites or devices, so are the inner folds, as long as there are enough of
    them and no patient has two.
    """
    patients = strata(dataset)
    if folds.left_out:
        inner = _whole_inner_folds(dataset, patients, folds.left_out, folds.inner)
        if inner is not None:
            return inner
    return pd.Series(stratified_folds(patients, folds.inner, rng), patients.index)


def _whole_inner_folds(
    dataset: Dataset, patients: pd.DataFrame, level: str, most_folds: int
) -> pd.Series | None:
    """Return each patient's inner fold, such that each fold holds out whole sites or devices.

    Return None if a patient has two of them, or if some fold would have too few patients of a
    class.
    """
    recorded = recorded_at(dataset, level)
    if not (recorded.sum(axis=1) == 1).all():
        return None
    from sklearn.model_selection import GroupKFold

    site_or_device = recorded.idxmax(axis=1)
    labels = dataset.visits.drop_duplicates(["patient", "label"])
    most_folds = min(most_folds, recorded.shape[1])
    # Fewer folds join the small sites, so try ever fewer until each fold has enough of each class.
    for count in range(most_folds, _FEWEST_INNER_SITES - 1, -1):
        inner = pd.Series(0, patients.index)
        parts = GroupKFold(count).split(patients, groups=site_or_device)
        for number, (_, held_out) in enumerate(parts):
            inner.iloc[held_out] = number
        class_sizes = pd.crosstab(labels["patient"].map(inner), labels["label"])
        class_sizes = class_sizes.reindex(columns=dataset.classes, fill_value=0)
        if class_sizes.min(axis=None) >= _FEWEST_OF_A_CLASS:
            return inner
    return None


def stratified_folds(patients: pd.DataFrame, folds: int, rng: np.random.Generator) -> Array:
    """Return each patient's fold, assigned in rotation within shuffled label and site strata.

    Every fold gets an even share of each stratum. Unlike `StratifiedKFold`, this also balances
    labels when a site has fewer patients than there are folds.
    """
    return np.asarray(_stratified_rank(patients, rng) % folds)


def one_class_parts(splits: list[Fold], dataset: Dataset, inner: int = 1) -> list[str]:
    """Return a message for each test, held-out or training set that lacks a class.

    `inner` is the number of inner folds that was asked for. It only enters the messages, which say
    how many patients of the class are needed.
    """
    faults = []
    labels = dataset.by_clip("label")
    patients = dataset.rows["patient"]
    for number, fold in enumerate(splits):
        positions = fold.development_positions(dataset)
        inner_fold_of_clip = patients.iloc[positions].map(fold.development).to_numpy()
        # Inner folds count from 0. If nobody is held out, there is still one, which is then empty.
        inner_count = max([0, *fold.development]) + 1
        parts = {"the test set": fold.test_positions(dataset)}
        for inner_fold in range(inner_count):
            is_held_out = inner_fold_of_clip == inner_fold
            parts[f"inner fold {inner_fold}"] = positions[is_held_out]
            parts[f"the training set of inner fold {inner_fold}"] = positions[~is_held_out]
        fold_name = f"outer fold {number}"
        if fold.unseen:
            fold_name += f" (of {fold.unseen.level} {fold.unseen.name})"
        for name, members in parts.items():
            # "There" is the test set or the development set. Each inner fold needs a patient.
            if name == "the test set" or inner_count == 1:
                needed = "1 there"
            else:
                needed = f"{max(inner_count, inner)} there to share among its inner folds"
            missing_labels = sorted(set(dataset.classes) - set(labels[members]))
            faults += [
                f"{fold_name}: {name} has no patient with label {label}; the fold "
                f"needs at least {needed}"
                for label in missing_labels
            ]
    return faults


def _stratified_rank(patients: pd.DataFrame, rng: np.random.Generator) -> Array:
    """Return each patient's rank when they are sorted by label, then by site, then at random."""
    sites, _ = pd.factorize(patients["site"], sort=True)
    order = np.lexsort([rng.permutation(len(patients)), sites, patients["label"]])
    return np.argsort(order)


def _patients_needed(outer: int, inner: int) -> int:
    """Return how many patients of a class leave one for every test set and every inner fold.

    Each of the `outer` test sets needs one. A development set has (outer - 1) / outer of the class,
    and needs `inner` of them.
    """
    return max(outer, math.ceil(inner * outer / (outer - 1)))


def _patients_by_class(dataset: Dataset) -> list[int]:
    """Return how many patients have a negative visit, and how many a positive one."""
    labels = dataset.visits.drop_duplicates(["patient", "label"])["label"]
    return list(np.bincount(labels, minlength=2).tolist())


def _require_patients(dataset: Dataset, needed: int, purpose: str) -> None:
    """Raise `InputError` unless each class has the `needed` patients."""
    counts = _patients_by_class(dataset)
    rarest = min(counts[label] for label in dataset.classes)
    if rarest >= needed:
        return
    negative, positive = counts
    remedy = ""
    for outer, inner in _SMALL_FOLDS:
        if _patients_needed(outer, inner) <= rarest:
            remedy = f", or use folds.outer={outer} folds.inner={inner}"
            break
    raise InputError(
        f"{purpose} need at least {needed} patients {dataset.classes_text}, but "
        f"{dataset.source} has {positive} positive and {negative} negative. Add patients{remedy}."
    )


def _draw_parts(dataset: Dataset, rng: np.random.Generator) -> pd.Series:
    """Split patients 70/15/15 into train, dev and test.

    The picks are evenly spaced along each class's patients, in order of site.
    """
    # Each of the three parts needs a patient of each class.
    _require_patients(dataset, 3, "Training, development and test sets")
    patients = strata(dataset)
    ranked = patients.iloc[np.argsort(_stratified_rank(patients, rng))]
    parts = pd.Series("train", patients.index)
    for _, members in ranked.groupby("label"):
        # Test and dev each get a patient if that leaves one to train on. Only the patients whose
        # label changes can be too few for that.
        fewest = 1 if len(members) > 2 else 0
        count = max(fewest, round(_HOLDOUT_SHARE * len(members)))
        remaining = members.index
        for name in ("test", "dev"):
            # The picks start at a random point. `max` below avoids dividing by a count of 0.
            steps = np.arange(count) + rng.random()
            picks = (steps * len(remaining) / max(count, 1)).astype(int)
            parts[remaining[picks]] = name
            remaining = remaining.delete(picks)
    return parts


def _parts_from_column(dataset: Dataset, column: str) -> pd.Series:
    """Return each patient's part (train, dev or test), as a manifest column gives it."""
    column = require_column(dataset.source, dataset.rows, column, "folds.column")
    cells = dataset.rows[column].astype(str)
    rows = dataset.rows.assign(**{column: cells.str.casefold().map(_PARTS)})
    unknown = rows[column].isna()
    faults = [
        (row, f"{column} {cell!r} is not train, dev or test")
        for row, cell in cells[unknown].items()
    ]
    faults += conflicts(rows[~unknown], column)
    refuse_faults(dataset.source, [f"row {row}: {cause}" for row, cause in sorted(faults)])
    return rows.groupby("patient")[column].first()


def _left_out_in_turn(
    dataset: Dataset, folds: FoldSettings, rng: np.random.Generator
) -> tuple[Array, Sequence[Unseen | None]]:
    """Return each patient's outer fold, and the `Fold.unseen` of each fold.

    There is one fold for each site or device. A patient is tested on one of those that recorded
    them: whichever has been dealt the fewest patients with their label so far.
    """
    level = str(folds.left_out)
    require_level(dataset, level, f"folds.kind={level}")
    if level == "site":
        # A visit takes place at one site. A site that varies within a visit may be a device.
        remedy = "If the column names the recorder, give it as data.device, with folds.kind=device."
        faults = [
            f"row {row}: {why}, so no site can be left out"
            for row, why in visit_conflicts(dataset.rows, "site")
        ]
        refuse_faults(dataset.source, faults, [remedy])
    recorded = recorded_at(dataset, level)
    fold_count = recorded.shape[1]
    if fold_count < 2:
        raise InputError(f"folds.kind={level} needs two {level}s or more; {dataset.source} has one")
    options = recorded.to_numpy()
    has_choice = options.sum(axis=1) > 1
    if folds.repeats > 1 and not has_choice.any():
        # Every patient has just one site or device, so every repeat would have the same test sets.
        raise InputError("folds.repeats needs test sets that are drawn at random, not given ones")

    outer = _deal_evenly(strata(dataset), options, rng)
    # If each patient has one site, a fold's patients alone keep its site out of training.
    if level == "site" and not has_choice.any():
        return outer, [None] * fold_count
    return outer, [Unseen(level, name) for name in recorded]


def _deal_evenly(patients: pd.DataFrame, options: Array, rng: np.random.Generator) -> Array:
    """Return each patient's fold. `options` is patients x folds, true where a patient may go."""
    label_codes, _ = pd.factorize(patients["label"])
    # This counts the patients dealt so far, as labels x folds.
    dealt = np.zeros((label_codes.max() + 1, options.shape[1]))
    outer = np.zeros(len(patients), int)
    # Patients with the fewest options come first, and the others then fill the gaps.
    for patient in np.lexsort([_stratified_rank(patients, rng), options.sum(axis=1)]):
        label_code = label_codes[patient]
        emptiest_fold = np.where(options[patient], dealt[label_code], np.inf).argmin()
        outer[patient] = emptiest_fold
        dealt[label_code, emptiest_fold] += 1
    return outer


def require_level(dataset: Dataset, level: str, asked_by: str) -> None:
    """Raise `InputError` unless the dataset has sites or devices, as the key `asked_by` needs."""
    if level == "site":
        require_column(dataset.source, dataset.rows, level, asked_by)
    elif level not in dataset.levels:
        raise InputError(f"{asked_by} needs the column that names each clip's: data.{level}=NAME")
