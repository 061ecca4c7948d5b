"""Deals the new patients of a cohort that has grown into the folds that it already has.

Each newcomer follows an earlier patient with the same label: they take that patient's place in
every outer fold. So the folds keep their design, whether that is nested, repeated, a hold-out or
one site at a time.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError
from tbsearch.protocol.splits import Fold, Unseen, recorded_at, strata
from trainables.examples import Array

# A patient's place in an outer fold is their inner fold, or else one of these two codes. The code
# -1 is already taken, by `ALWAYS_TRAINS`.
_TESTED = -2
_ABSENT = -3


def with_newcomers(
    splits: list[Fold], newcomers: list[str], dataset: Dataset, seed: int
) -> list[Fold]:
    """Return the folds with these patients added. Nobody else moves."""
    splits, is_testable = _with_unseen_named(splits, dataset)
    if not newcomers:
        return splits
    places = _places(splits)
    patients = strata(dataset)
    # With its size in the seed, a cohort draws other numbers each time that it grows.
    rng = np.random.default_rng([seed, len(patients)])
    # For each newcomer, this has the earlier patient whose places they take.
    followed: dict[str, str] = {}
    testable_rows = [tuple(row) for row in is_testable.loc[newcomers].to_numpy()]
    new_patients = patients.loc[newcomers].assign(testable=testable_rows)
    for (label, testable), group in new_patients.groupby(["label", "testable"]):
        # A fold that tests one site or device is closed to newcomers who have no clip from it. The
        # pool is the earlier patients whom no closed fold tests.
        closed_folds = [number for number, is_open in enumerate(testable) if not is_open]
        pool = places.index[(places[closed_folds] != _TESTED).all(axis=1)]
        if pool.empty:
            raise InputError(
                f"folds.file: each fold tests one site or device, and patient {group.index[0]} is "
                "from none of them. Leave folds.file out, so that a new one gets its own fold."
            )
        # The pool can lack the newcomers' label, such as the 0.5 of those whose label changes. The
        # nearest label that it has is then followed.
        distance = (patients["label"][pool] - label).abs()
        nearest_in_label = pool[distance == distance.min()]
        followed |= _patients_to_follow(group, nearest_in_label, rng)

    new_places = places.loc[list(followed.values())].set_axis(list(followed))
    return [_with_patients(fold, new_places[number]) for number, fold in enumerate(splits)]


def _patients_to_follow(
    newcomers: pd.DataFrame, pool: pd.Index, rng: np.random.Generator
) -> dict[str, str]:
    """Return, for each newcomer, the patient of `pool` whom they follow.

    `pool` is in the order of `_places`. Picks that are spread evenly along it therefore fill the
    folds evenly, and each site's newcomers are spread in that way.
    """
    shuffled = newcomers.iloc[rng.permutation(len(newcomers))]
    by_site = shuffled.sort_values("site", kind="stable").index
    count = len(by_site)
    evenly_spaced = ((np.arange(count) + rng.random()) * len(pool) / count).astype(int)
    return dict(zip(by_site, pool[_interleaved(evenly_spaced)], strict=True))


def left_out_by(splits: list[Fold], dataset: Dataset, level: str) -> list[str]:
    """Return the site or device that each fold tests and never trains on.

    `level` is `site` or `device`. The list is empty unless every fold leaves exactly one out.
    """
    if level not in dataset.exams:
        return []
    name_of_clip = dataset.by_clip(level)
    names: list[str] = []
    for fold in splits:
        tested = set(name_of_clip[fold.test_positions(dataset)])
        if len(tested) != 1:
            return []
        trained_on = set(name_of_clip[fold.development_positions(dataset)])
        if tested & trained_on:
            return []
        names.extend(tested)
    return names


def _once_left_out(splits: list[Fold], dataset: Dataset, level: str) -> list[str]:
    """Return the site or device that each fold left out when the folds were made.

    `left_out_by` no longer finds it once a patient has come back to another site or device. It is
    the one that recorded all of the fold's test patients, and is no development patient's only one.
    The list is empty unless that singles out a different name for every fold.
    """
    if level not in dataset.exams or len(splits) < 2:
        return []
    recorded = recorded_at(dataset, level)
    recorded_at_one = recorded[recorded.sum(axis=1) == 1]
    names: list[str] = []
    for fold in splits:
        trained_on = recorded_at_one[recorded_at_one.index.isin(fold.development.index)].any()
        has_every_test_patient = recorded.loc[fold.test].all()
        possible = recorded.columns[has_every_test_patient & ~trained_on]
        if len(possible) != 1 or possible[0] in names:
            return []
        names.append(possible[0])
    return names


def _places(splits: list[Fold]) -> pd.DataFrame:
    """Return each patient's place in each outer fold, as patients x outer folds.

    The rows are sorted so that patients with similar places are together.
    """
    columns = [pd.concat([pd.Series(_TESTED, fold.test), fold.development]) for fold in splits]
    places = pd.concat(columns, axis=1, ignore_index=True).fillna(_ABSENT).astype(int).sort_index()
    place_by_fold = places.to_numpy().T
    # Patients are sorted by the folds that test them, and then by their places in all folds.
    keys = [*(place_by_fold == _TESTED), *place_by_fold]
    return places.iloc[np.lexsort(keys[::-1])]  # `lexsort` takes its last key first.


def _with_unseen_named(splits: list[Fold], dataset: Dataset) -> tuple[list[Fold], pd.DataFrame]:
    """Return the folds, and a table of patients x outer folds, true where a patient may be tested.

    If each fold tests one site or device, it may test only the patients who have clips from that
    one. Other folds may test anybody.

    Once some patient has clips from two, a fold's patients no longer show which site or device it
    tests. The returned folds then name it in `Fold.unseen`.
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
    return splits, pd.DataFrame(True, index=dataset.patients.index, columns=range(len(splits)))


def _interleaved(rising: Array) -> Array:
    """Reorder rising numbers so that any run of consecutive ones spans their whole range.

    The new order is that of the multiples of the golden ratio, modulo 1, which spread out evenly.
    """
    fractions = np.arange(len(rising)) * (np.sqrt(5) - 1) / 2 % 1
    ranks = np.argsort(np.argsort(fractions))
    return np.asarray(rising[ranks])


def _with_patients(fold: Fold, places: pd.Series) -> Fold:
    """Return the fold with more patients. `places` has the place of each in this fold."""
    test = sorted([*fold.test, *places.index[places == _TESTED]])
    inner_folds = places[~places.isin([_TESTED, _ABSENT])]
    development = pd.concat([fold.development, inner_folds])
    return replace(fold, test=test, development=development.sort_index())
