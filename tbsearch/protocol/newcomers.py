"""Deals the new patients of a cohort that has grown into the folds that it already has.

Each takes the places of an earlier patient with the same label. So the folds keep their design,
whether that is nested, repeated, a hold-out or one site at a time.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError
from tbsearch.protocol.splits import Fold, Unseen, recorded_at, strata
from trainables.examples import Array

_TESTED = -2
_ABSENT = -3
"""A patient's place in an outer fold is one of these, or else their inner fold."""


def with_newcomers(
    splits: list[Fold], newcomers: list[str], dataset: Dataset, seed: int
) -> list[Fold]:
    """Return the folds with these patients added. Nobody else moves."""
    splits, can_follow = _with_unseen_named(splits, dataset)
    if not newcomers:
        return splits
    places = _places(splits)
    patients = strata(dataset)
    rng = np.random.default_rng([seed, len(patients)])
    followed: dict[str, str] = {}
    choices = [tuple(row) for row in can_follow.loc[newcomers].to_numpy()]
    new = patients.loc[newcomers].assign(choices=choices)
    for (label, choice), alike in new.groupby(["label", "choices"]):
        closed = [number for number, is_open in enumerate(choice) if not is_open]
        pool = places.index[(places[closed] != _TESTED).all(axis=1)]
        if pool.empty:
            raise InputError(
                f"folds.file: each fold tests one site or device, and patient {alike.index[0]} is "
                "from none of them. Leave folds.file out, so that a new one gets its own fold."
            )
        # A label that changes may be new to the cohort, and then the nearest will do.
        distance = (patients["label"][pool] - label).abs()
        pool = pool[distance == distance.min()]
        order = alike.iloc[rng.permutation(len(alike))].sort_values("site", kind="stable").index
        spaced = ((np.arange(len(order)) + rng.random()) * len(pool) / len(order)).astype(int)
        followed |= dict(zip(order, pool[_in_turns(spaced)], strict=True))

    added = places.loc[list(followed.values())].set_axis(list(followed))
    return [_with(fold, added[number]) for number, fold in enumerate(splits)]


def left_out_by(splits: list[Fold], dataset: Dataset, level: str) -> list[str]:
    """Return the site or device that each fold tests and never trains on. Empty unless all do."""
    if level not in dataset.exams:
        return []
    of_clip = dataset.by_clip(level)
    names: list[str] = []
    for fold in splits:
        tested = set(of_clip[fold.test_positions(dataset)])
        if len(tested) != 1 or tested & set(of_clip[fold.development_positions(dataset)]):
            return []
        names += tested
    return names


def _once_left_out(splits: list[Fold], dataset: Dataset, level: str) -> list[str]:
    """Return what `left_out_by` gave before some patients came back to another site or device."""
    if level not in dataset.exams or len(splits) < 2:
        return []
    recorded = recorded_at(dataset, level)
    only_there = recorded[recorded.sum(axis=1) == 1]
    names: list[str] = []
    for fold in splits:
        trained_on = only_there[only_there.index.isin(fold.development.index)].any()
        possible = recorded.columns[recorded.loc[fold.test].all() & ~trained_on]
        if len(possible) != 1 or possible[0] in names:
            return []
        names.append(possible[0])
    return names


def _places(splits: list[Fold]) -> pd.DataFrame:
    """Return patients x outer folds, sorted so that patients with like places are together."""
    columns = [pd.concat([pd.Series(_TESTED, fold.test), fold.development]) for fold in splits]
    places = pd.concat(columns, axis=1, ignore_index=True).fillna(_ABSENT).astype(int).sort_index()
    keys = [*places.to_numpy().T[::-1], *(places == _TESTED).to_numpy().T[::-1]]
    return places.iloc[np.lexsort(keys)]


def _with_unseen_named(splits: list[Fold], dataset: Dataset) -> tuple[list[Fold], pd.DataFrame]:
    """Return the folds, and patients x outer folds, true where a patient may be tested.

    If each fold tests one site or device and somebody now has two, the folds must name theirs.
    """
    for level in ("device", "site"):
        names = left_out_by(splits, dataset, level) or _once_left_out(splits, dataset, level)
        if not names:
            continue
        recorded = recorded_at(dataset, level)
        if (recorded.sum(axis=1) > 1).any():
            pairs = zip(splits, names, strict=True)
            splits = [replace(fold, unseen=Unseen(level, name)) for fold, name in pairs]
        return splits, recorded[names]
    return splits, pd.DataFrame(True, dataset.patients.index, range(len(splits)))


def _in_turns(rising: Array) -> Array:
    """Reorder rising numbers so that any stretch of them spans their range, as a site's should."""
    golden = np.arange(len(rising)) * (np.sqrt(5) - 1) / 2 % 1
    return np.asarray(rising[np.argsort(np.argsort(golden))])


def _with(fold: Fold, added: pd.Series) -> Fold:
    test = sorted([*fold.test, *added.index[added == _TESTED]])
    development = pd.concat([fold.development, added[~added.isin([_TESTED, _ABSENT])]])
    return replace(fold, test=test, development=development.sort_index())
