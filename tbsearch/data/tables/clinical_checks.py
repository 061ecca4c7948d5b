"""Finds clinical columns that identify people, and values that are no measurements."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from tbsearch.data.levels import patients_of
from tbsearch.data.tables.clinical import as_numbers, is_numeric
from tbsearch.errors import InputError, pluralize
from trainables.examples import Array

FEWEST_IN_A_CATEGORY = 5
"""The weight or the results of a rarer category would give its people's labels away."""
OTHER = "(other)"
_FEWEST_IDS = 10
_CODES = (99999, 9999, 9998, 8888, 999.9, 999, 998, 997, 888, 777, 99.9, 99, 98, 97, 88, 77, 9, 8)
"""What questionnaires write for a missing value, with or without a minus."""


def refuse_identifiers(table: pd.DataFrame, asked_by: str) -> None:
    """Raise `InputError` for a column whose values nearly identify people."""
    for name, cells in table.items():
        if identifies_people(filled := _once_for_each_patient(cells[cells != ""])):
            raise InputError(
                f"{asked_by}: the column {name} nearly identifies people, with "
                f"{filled.nunique():,} values among {len(filled):,} patients. The model and its "
                "report would publish those values, and each person's label with them. Leave it "
                "out, or group its values."
            )


def identifies_people(cells: pd.Series) -> bool:
    """Return whether filled cells, one for each patient, are mostly rare words or are ids."""
    if cells.nunique() < _FEWEST_IDS:
        return False
    if not is_numeric(cells):
        return bool((cells.map(cells.value_counts()) < FEWEST_IN_A_CATEGORY).mean() > 0.5)
    if not (cells.is_unique and cells.str.isdecimal().all()):
        return False
    numbers = as_numbers(cells)
    digits = cells.str.len()
    counted_up = np.ptp(numbers) < 1.1 * len(cells) and len(cells) > 3 * _FEWEST_IDS
    barcodes = digits.nunique() == 1 and digits.min() >= 6 and (numbers % 10).any()
    return bool(counted_up or barcodes or cells.str.match(r"0\d").any())


def with_rare_pooled(cells: pd.Series) -> pd.Series:
    """Return the cells with `OTHER` for each rare category. An empty cell names nobody."""
    patients = _once_for_each_patient(cells).value_counts()
    common = cells.map(patients) >= FEWEST_IN_A_CATEGORY
    return cells.where(common | (cells == ""), OTHER)


def _once_for_each_patient(cells: pd.Series) -> pd.Series:
    """Return the cells of visits or exams, less those that repeat a value of the same patient."""
    pairs = pd.DataFrame({"patient": patients_of(cells.index), "value": cells.to_numpy()})
    return cells[~pairs.duplicated().to_numpy()]


def missing_value_codes(numbers: Array) -> list[float]:
    """Return the values, such as 999 or -99, that seem to stand for a missing measurement.

    Such a value lies apart from the others, or is much commoner than any of them.
    """
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    doubtful = np.isin(values, [-1, *_CODES, *np.negative(_CODES)])
    if (~doubtful).sum() > _FEWEST_IDS:
        doubtful |= values == 0
    if (~doubtful).sum() < 2:
        return []
    low = values[~doubtful][0]
    high = values[~doubtful][-1]
    commonest = counts[~doubtful].max()
    suspects = list(zip(values[doubtful], counts[doubtful], strict=True))
    found = []
    # Nearest first: a value that proves ordinary widens the range for the next.
    for value, count in sorted(suspects, key=lambda pair: abs(pair[0] - (low + high) / 2)):
        reach = max((high - low) / 2, 1)
        apart = not low - reach <= value <= high + reach or value < 0 <= low
        if apart or (abs(value) in (99, 999, 9999) and count > 2 * commonest):
            found.append(float(value))
        else:
            low = min(low, value)
            high = max(high, value)
    return sorted(found, reverse=True)


def strays(numbers: Array) -> Array:
    """Return which values are a few far from all the rest, as those in another unit are."""
    values = np.unique(numbers[~np.isnan(numbers)])
    if len(values) <= _FEWEST_IDS:
        return np.zeros(len(numbers), bool)
    gap = np.diff(values).argmax()
    rest, few = sorted(
        [numbers <= values[gap], numbers > values[gap]], key=lambda side: -side.sum()
    )
    far = np.diff(values)[gap] > 3 * np.ptp(numbers[rest]) > 0
    return few if far and 3 * few.sum() < rest.sum() else np.zeros(len(numbers), bool)


def measurements(numbers: Array) -> Array:
    """Return a column's values without gaps, codes and strays."""
    numbers = numbers[~np.isnan(numbers) & ~np.isin(numbers, missing_value_codes(numbers))]
    return np.asarray(numbers[~strays(numbers)])


def cell_warnings(table: pd.DataFrame, numeric: Collection[str]) -> list[str]:
    """Return a warning for each column that is mostly empty, or has codes or stray values."""
    warnings = []
    unit = "patient" if patients_of(table.index).is_unique else "visit"
    for name, cells in table.items():
        if (empty := (cells == "").sum()) > len(cells) / 2:
            warnings.append(
                f"The clinical column {name} is empty for {empty:,} of "
                f"{pluralize(len(cells), unit)}, so their scores rest on a stand-in value."
            )
        if name not in numeric:
            continue
        numbers = as_numbers(cells)
        if codes := missing_value_codes(numbers):
            warnings.append(
                f"The clinical column {name} has {' and '.join(f'{code:g}' for code in codes)} "
                f"for {pluralize(np.isin(numbers, codes).sum(), unit)}. That is read as a "
                "measurement. If it is a code for a missing value, empty those cells."
            )
        if count := strays(numbers[~np.isin(numbers, codes)]).sum():
            warnings.append(
                f"The clinical column {name} is far from everyone else's for "
                f"{pluralize(count, unit)}. Check their unit."
            )
    return warnings
