"""The altered run inputs on which each audit repeats the search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tbsearch.data.levels import NEGATIVE, visit_ids
from tbsearch.data.tables.clinical import Clinical
from tbsearch.errors import InputError
from tbsearch.protocol.splits import make_splits, strata
from tbsearch.workflow.inputs import RunInputs

_PERCENTAGES = (20, 40, 60, 80, 100)
# These are mixed into the run's seed, so that each use has its own stream of random numbers.
_SHUFFLING_STREAM = 1
_SUBSAMPLING_STREAM = 2


@dataclass(frozen=True)
class Repeat:
    """One search of an audit."""

    condition: str
    number: int
    make: Callable[[], RunInputs] | None
    """Builds the altered inputs. None stands for the run itself, which is not searched again."""


def permutation(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches with labels shuffled between patients."""
    return [Repeat("Shuffled labels", n, partial(shuffled, inputs, n)) for n in range(count)]


def identity(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches under each of the four conditions of Frost Table 8.1.

    Labels are true or random, and patients do or do not overlap between the splits.
    """
    _require_random_splits(inputs, "identity")
    if inputs.settings.clinical.columns or inputs.settings.pretrain.task == "masked":
        raise InputError(
            "The identity audit is of audio alone, without fusion or masked pre-training"
        )
    if len(inputs.dataset.patients) == len(inputs.dataset.rows):
        raise InputError("The identity audit needs patients with several clips; each here has one")

    def random_overlapping(number: int) -> RunInputs:
        return overlapping(shuffled(inputs, number), number)

    def random_separate(number: int) -> RunInputs:
        return resplit(shuffled(inputs, number), number)

    conditions: dict[str, Callable[[int], RunInputs]] = {
        "A: random labels, patient overlap (INVALID)": random_overlapping,
        "B: true labels, patient overlap (INVALID)": partial(overlapping, inputs),
        "C: random labels, no overlap": random_separate,
        "D: true labels, no overlap": partial(resplit, inputs),
    }
    repeats = []
    for number in range(count):
        for condition, make in conditions.items():
            repeats.append(Repeat(condition, number, partial(make, number)))
    return repeats


def splits(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches on newly drawn splits."""
    _require_random_splits(inputs, "splits")
    return [Repeat("New splits", n, partial(resplit, inputs, n)) for n in range(count)]


def learning_curve(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches on each share of the development patients. 100% is the run itself."""
    repeats = []
    for number in range(count):
        for percentage in _PERCENTAGES:
            condition = f"{percentage}%"
            if percentage < 100:
                make = partial(subsampled, inputs, percentage / 100, number)
                repeats.append(Repeat(condition, number, make))
            elif number == 0:
                repeats.append(Repeat(condition, number, make=None))
    return repeats


def shuffled(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs with labels permuted between patients.

    Each patient has a successor, who takes over their labels and their places in the splits. The
    splits therefore stay stratified. A successor has the same number of visits, and the labels are
    shuffled among those too. Where the test sets are sites or devices, a successor was also
    recorded at the same sites or on the same devices.
    """
    dataset = inputs.dataset
    rng = np.random.default_rng([inputs.settings.seed, _SHUFFLING_STREAM, number])
    visits = dataset.visits
    must_match = [visits.groupby("patient").size()]
    unseen = inputs.splits[0].unseen
    level = unseen.level if unseen else inputs.settings.folds.left_out
    if level:
        places_by_patient = dataset.exams.groupby("patient")[level]
        must_match.append(places_by_patient.agg(lambda places: "\n".join(sorted(places))))
    patients = dataset.patients.index.to_series()
    successor = patients.groupby(must_match).transform(
        lambda group: rng.permutation(group.to_numpy())
    )

    # Visits are in order of patient. Sorting them by their patient's successor therefore puts
    # each one in the position of one of the successor's visits. Ties are broken at random.
    tie_breakers = rng.random(len(visits))
    successor_positions = patients.index.get_indexer(successor[visits["patient"]])
    order = np.lexsort([tie_breakers, successor_positions])
    labels = pd.Series(visits["label"].to_numpy()[order], visits.index)
    rows = dataset.rows.assign(label=visit_ids(dataset.levels).map(labels))
    rows = rows.drop(columns=NEGATIVE, errors="ignore")
    folds = [
        replace(
            fold,
            test=sorted(successor[fold.test]),
            development=fold.development.rename(successor).sort_index(),
        )
        for fold in inputs.splits
    ]
    return replace(inputs, dataset=replace(dataset, rows=rows), splits=folds)


def resplit(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs with splits drawn from another seed."""
    seed = inputs.settings.seed + 1 + number
    return replace(inputs, splits=make_splits(inputs.dataset, inputs.settings.folds, seed))


def overlapping(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs split by clip, so that people end up on both sides of every split."""
    rows = inputs.dataset.rows.assign(patient=[f"row {row}" for row in inputs.dataset.rows.index])
    dataset = replace(inputs.dataset, rows=rows)
    clinical = Clinical(pd.DataFrame(index=dataset.visits.index))
    return resplit(replace(inputs, dataset=dataset, clinical=clinical), number)


def subsampled(inputs: RunInputs, share: float, number: int) -> RunInputs:
    """Return the inputs with only a share of the development patients.

    That share of each class is kept in each inner fold, and one patient at least. A smaller share
    is a subset of a larger one.
    """
    labels = strata(inputs.dataset)["label"]
    rng = np.random.default_rng([inputs.settings.seed, _SUBSAMPLING_STREAM, number])
    draws = pd.Series(rng.random(len(labels)), labels.index)
    folds = []
    for fold in inputs.splits:
        inner_folds = fold.development
        patients = inner_folds.index
        cells = draws[patients].groupby([inner_folds, labels[patients]])
        quota = (share * cells.transform("size")).round().clip(lower=1)
        kept = cells.rank() <= quota
        folds.append(replace(fold, development=inner_folds[kept]))
    return replace(inputs, splits=folds)


def _require_random_splits(inputs: RunInputs, kind: str) -> None:
    folds = inputs.settings.folds
    if folds.file or folds.column or folds.left_out:
        raise InputError(f"The {kind} audit draws new test sets, but this run's were given")
