"""The altered run inputs on which each audit repeats the search.

The first four functions each list the searches of one kind of audit. The others alter the inputs
for one search. Their `number` counts the repeats from 0, and gives each its own random draws.
"""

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
"""The shares of the development patients that a learning curve trains on."""
# These are mixed into the run's seed, so that each use has its own stream of random numbers.
_SHUFFLING_STREAM = 1
_SUBSAMPLING_STREAM = 2


@dataclass(frozen=True)
class Repeat:
    """One search of an audit."""

    condition: str
    """How the inputs are altered, in the words that the report shows."""
    number: int
    """Which repeat of that condition this is, counted from 0."""
    make: Callable[[], RunInputs] | None
    """Builds the altered inputs. None stands for the run itself, which is not searched again."""


def permutation(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches with labels shuffled between patients."""
    return [Repeat("Shuffled labels", n, partial(shuffled, inputs, n)) for n in range(count)]


def identity(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches under each of the four conditions in Table 8.1 of Frost (2023).

    Labels are true or random, and patients do or do not overlap between the splits. Together, these
    show how much AUC a model could gain by recognising who coughs.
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

    # The audit's record and its figure look for "INVALID" in these names. The report takes the
    # first condition to be A.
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
            elif number == 0:  # With all patients there is nothing to draw, so once is enough.
                repeats.append(Repeat(condition, number, make=None))
    return repeats


def shuffled(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs with labels permuted between patients.

    Each patient is given a successor at random, who takes over that patient's labels and place in
    the splits. The splits therefore stay stratified. A successor has the same number of visits, and
    the labels are shuffled among those visits too. Where the test sets are sites or devices, a
    successor was also recorded at the same sites or on the same devices.
    """
    dataset = inputs.dataset
    rng = np.random.default_rng([inputs.settings.seed, _SHUFFLING_STREAM, number])
    visits = dataset.visits
    # Each series here has a value for each patient, which their successor must share.
    must_match = [visits.groupby("patient").size()]
    # `level` is "site" or "device" if each fold tests one that it never trains on, and else None.
    # Splits from a file can say so even where the settings do not. All folds have the same level.
    unseen = inputs.splits[0].unseen
    level = unseen.level if unseen else inputs.settings.folds.left_out
    if level:
        places_by_patient = dataset.exams.groupby("patient")[level]
        # A patient's sites or devices are joined into one text, by which patients can be grouped.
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
    # The column that names each negative's kind no longer agrees with the labels.
    rows = rows.drop(columns=NEGATIVE, errors="ignore")
    folds = [
        replace(
            fold,
            test=sorted(successor[fold.test]),
            development=fold.development.rename(index=successor).sort_index(),
        )
        for fold in inputs.splits
    ]
    return replace(inputs, dataset=replace(dataset, rows=rows), splits=folds)


def resplit(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs with splits drawn from another seed."""
    # The 1 keeps repeat 0 from drawing the run's own splits again.
    seed = inputs.settings.seed + 1 + number
    return replace(inputs, splits=make_splits(inputs.dataset, inputs.settings.folds, seed))


def overlapping(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs split by clip, so that people end up on both sides of every split.

    To that end, each clip is made a patient of its own.
    """
    rows = inputs.dataset.rows.assign(patient=[f"row {row}" for row in inputs.dataset.rows.index])
    dataset = replace(inputs.dataset, rows=rows)
    # The clinical table has no columns in this audit, but needs a row for each new patient.
    clinical = Clinical(pd.DataFrame(index=dataset.visits.index))
    return resplit(replace(inputs, dataset=dataset, clinical=clinical), number)


def subsampled(inputs: RunInputs, share: float, number: int) -> RunInputs:
    """Return the inputs with only a share of the development patients.

    That share of each class is kept in each inner fold, and one patient at least. A smaller share
    is a subset of a larger one.
    """
    labels = strata(inputs.dataset)["label"]
    rng = np.random.default_rng([inputs.settings.seed, _SUBSAMPLING_STREAM, number])
    # Each patient draws one number, and those with the lowest are kept. The draws do not depend on
    # `share`, which makes a smaller share a subset of a larger one.
    draws = pd.Series(rng.random(len(labels)), labels.index)
    folds = []
    for fold in inputs.splits:
        inner_folds = fold.development
        patients = inner_folds.index
        # A cell is the patients of one class in one inner fold.
        cells = draws[patients].groupby([inner_folds, labels[patients]])
        quota = (share * cells.transform("size")).round().clip(lower=1)
        kept = cells.rank() <= quota
        folds.append(replace(fold, development=inner_folds[kept]))
    return replace(inputs, splits=folds)


def _require_random_splits(inputs: RunInputs, kind: str) -> None:
    """Raise `InputError` if the run's test sets came from a file, a column, sites or devices."""
    folds = inputs.settings.folds
    if folds.file or folds.column or folds.left_out:
        raise InputError(f"The {kind} audit draws new test sets, but this run's were given")
