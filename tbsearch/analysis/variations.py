"""The altered studies that each audit searches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tbsearch.errors import InputError
from tbsearch.protocol.splits import Fold, make_splits
from tbsearch.workflow.study import Study

_PERCENTAGES = (20, 40, 60, 80, 100)


@dataclass(frozen=True)
class Repeat:
    condition: str
    number: int
    make: Callable[[], Study] | None
    """None for the run itself."""


def permutation(study: Study, count: int) -> list[Repeat]:
    return [Repeat("Shuffled labels", n, partial(shuffled, study, n)) for n in range(count)]


def identity(study: Study, count: int) -> list[Repeat]:
    """Frost Table 8.1."""
    _require_random_splits(study, "identity")
    if study.settings.clinical.columns or study.settings.pretrain.task == "masked":
        raise InputError(
            "The identity audit is of audio alone, without fusion or masked pre-training"
        )
    if len(study.dataset.patients) == len(study.dataset.rows):
        raise InputError("The identity audit needs patients with several clips; each here has one")
    conditions: dict[str, Callable[[int], Study]] = {
        "A: random labels, patient overlap (INVALID)": lambda n: overlapping(shuffled(study, n), n),
        "B: true labels, patient overlap (INVALID)": lambda n: overlapping(study, n),
        "C: random labels, no overlap": lambda n: resplit(shuffled(study, n), n),
        "D: true labels, no overlap": lambda n: resplit(study, n),
    }
    return [
        Repeat(name, n, partial(make, n)) for n in range(count) for name, make in conditions.items()
    ]


def splits(study: Study, count: int) -> list[Repeat]:
    _require_random_splits(study, "splits")
    return [Repeat("New splits", n, partial(resplit, study, n)) for n in range(count)]


def learning_curve(study: Study, count: int) -> list[Repeat]:
    return [
        Repeat(f"{share}%", n, partial(thinned, study, share / 100, n) if share < 100 else None)
        for n in range(count)
        for share in _PERCENTAGES
        if share < 100 or n == 0
    ]


def shuffled(study: Study, number: int) -> Study:
    """Each patient takes another's label and places in the splits, which so stay stratified.

    Where sites are the test sets, patients change places within their site.
    """
    patients, rng = study.dataset.patients, np.random.default_rng([study.settings.seed, 1, number])
    within = patients["site"] if study.settings.folds.kind == "site" else np.zeros(len(patients))
    names = patients.index.to_series()
    heir = names.groupby(within).transform(lambda own: rng.permutation(own.to_numpy()))
    labels = pd.Series(patients["label"].to_numpy(), heir.to_numpy())
    rows = study.dataset.rows.assign(label=study.dataset.rows["patient"].map(labels))
    folds = [
        Fold(sorted(heir[fold.test]), fold.development.rename(heir).sort_index())
        for fold in study.splits
    ]
    return replace(study, dataset=replace(study.dataset, rows=rows), splits=folds)


def resplit(study: Study, number: int) -> Study:
    seed = study.settings.seed + 1 + number
    return replace(study, splits=make_splits(study.dataset, study.settings.folds, seed))


def overlapping(study: Study, number: int) -> Study:
    """Each clip passes for a patient, so that people end up on both sides of every split."""
    rows = study.dataset.rows.assign(patient=[f"row {row}" for row in study.dataset.rows.index])
    dataset = replace(study.dataset, rows=rows)
    clinical = pd.DataFrame(index=dataset.patients.index)
    return resplit(replace(study, dataset=dataset, clinical=clinical), number)


def thinned(study: Study, share: float, number: int) -> Study:
    """A share of each class in each inner fold, one at least. Shares are nested."""
    labels, rng = (
        study.dataset.patients["label"],
        np.random.default_rng([study.settings.seed, 2, number]),
    )
    luck, folds = pd.Series(rng.random(len(labels)), labels.index), []
    for fold in study.splits:
        inner = fold.development
        cells = luck[inner.index].groupby([inner, labels[inner.index]])
        kept = cells.rank() <= (share * cells.transform("size")).round().clip(1)
        folds.append(Fold(fold.test, inner[kept]))
    return replace(study, splits=folds)


def _require_random_splits(study: Study, kind: str) -> None:
    folds = study.settings.folds
    if folds.file or folds.column or folds.kind == "site":
        raise InputError(f"The {kind} audit draws new test sets, but this run's were given")
