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
    conditions: dict[str, Callable[[int], RunInputs]] = {
        "A: random labels, patient overlap (INVALID)": lambda n: overlapping(
            shuffled(inputs, n), n
        ),
        "B: true labels, patient overlap (INVALID)": lambda n: overlapping(inputs, n),
        "C: random labels, no overlap": lambda n: resplit(shuffled(inputs, n), n),
        "D: true labels, no overlap": lambda n: resplit(inputs, n),
    }
    return [
        Repeat(name, n, partial(make, n)) for n in range(count) for name, make in conditions.items()
    ]


def splits(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches on newly drawn splits."""
    _require_random_splits(inputs, "splits")
    return [Repeat("New splits", n, partial(resplit, inputs, n)) for n in range(count)]


def learning_curve(inputs: RunInputs, count: int) -> list[Repeat]:
    """Return `count` searches on each share of the development patients. 100% is the run itself."""
    return [
        Repeat(f"{share}%", n, partial(subsampled, inputs, share / 100, n) if share < 100 else None)
        for n in range(count)
        for share in _PERCENTAGES
        if share < 100 or n == 0
    ]


def shuffled(inputs: RunInputs, number: int) -> RunInputs:
    """Return the inputs with labels permuted between patients.

    Each patient takes another's labels and places in the splits, which so stay stratified. They
    have as many visits, among which the labels are shuffled too. Where sites or devices are the
    test sets, they were also recorded at the same ones.
    """
    dataset = inputs.dataset
    rng = np.random.default_rng([inputs.settings.seed, 1, number])
    visits = dataset.visits
    alike = [visits.groupby("patient").size()]
    unseen = inputs.splits[0].unseen
    if level := unseen.level if unseen else inputs.settings.folds.left_out:
        alike.append(
            dataset.exams.groupby("patient")[level].agg(lambda own: "\n".join(sorted(own)))
        )
    names = dataset.patients.index.to_series()
    successor = names.groupby(alike).transform(lambda own: rng.permutation(own.to_numpy()))

    # Visits are in order of patient, so sorting them by their successors lines them up.
    order = np.lexsort(
        [rng.random(len(visits)), names.index.get_indexer(successor[visits["patient"]])]
    )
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
    rng = np.random.default_rng([inputs.settings.seed, 2, number])
    draws = pd.Series(rng.random(len(labels)), labels.index)
    folds = []
    for fold in inputs.splits:
        inner = fold.development
        cells = draws[inner.index].groupby([inner, labels[inner.index]])
        kept = cells.rank() <= (share * cells.transform("size")).round().clip(1)
        folds.append(replace(fold, development=inner[kept]))
    return replace(inputs, splits=folds)


def _require_random_splits(inputs: RunInputs, kind: str) -> None:
    folds = inputs.settings.folds
    if folds.file or folds.column or folds.left_out:
        raise InputError(f"The {kind} audit draws new test sets, but this run's were given")
