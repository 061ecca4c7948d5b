"""Finds clinical columns that identify people, and values that are no measurements.

A table or column of cells here is text, indexed by the ids of visits or exams. An array of
`numbers` is one column as floats, with NaN for gaps.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from tbsearch.data.levels import patients_of
from tbsearch.data.tables.clinical import as_numbers, is_numeric
from tbsearch.errors import InputError, pluralize
from trainables.examples import Array

FEWEST_IN_A_CATEGORY = 5
"""A category with fewer patients is *rare*. Its weight in a model, or its results, would reveal its
patients' labels."""
OTHER = "(other)"
"""The category in which the rare ones are pooled."""
_FEWEST_IDS = 10
"""A column with fewer distinct values cannot be taken for ids."""
_FEW_VALUES = 10
"""A column with no more distinct values is too coarse to show that one of them lies apart."""
_FEWEST_BARCODE_DIGITS = 6
"""Numbers that all have the same length are taken for ids if they have at least this many digits.
"""
_CODES = (99999, 9999, 9998, 8888, 999.9, 999, 998, 997, 888, 777, 99.9, 99, 98, 97, 88, 77, 9, 8)
"""What questionnaires write for a missing value, with or without a minus."""


def refuse_identifiers(table: pd.DataFrame, asked_by: str) -> None:
    """Raise `InputError` for a column whose values nearly identify people.

    `asked_by` is the key that lists the columns, for the message.
    """
    for name, cells in table.items():
        filled = _once_for_each_patient(cells[cells != ""])
        if identifies_people(filled):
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
        is_rare = cells.map(cells.value_counts()) < FEWEST_IN_A_CATEGORY
        return bool(is_rare.mean() > 0.5)
    # Numbers can be ids only if they are whole and all different. They are then taken for ids if
    # they are serial numbers or barcodes, or if any has a leading zero.
    if not (cells.is_unique and cells.str.isdecimal().all()):
        return False
    numbers = as_numbers(cells)
    digits = cells.str.len()
    # Serial numbers fill their range, with about a tenth missing at most. A few measurements, such
    # as ages, could do so by chance, so over 30 are required.
    are_serial = np.ptp(numbers) < 1.1 * len(cells) and len(cells) > 3 * _FEWEST_IDS
    are_equally_long = digits.nunique() == 1 and digits.min() >= _FEWEST_BARCODE_DIGITS
    # Long numbers that all end in 0 are rounded measurements.
    are_barcodes = are_equally_long and (numbers % 10).any()
    return bool(are_serial or are_barcodes or cells.str.match(r"0\d").any())


def with_rare_pooled(cells: pd.Series) -> pd.Series:
    """Return the cells with `OTHER` for each rare category. Empty cells stay empty."""
    patient_counts = _once_for_each_patient(cells).value_counts()
    common = cells.map(patient_counts) >= FEWEST_IN_A_CATEGORY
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
    # The doubtful values are those that could be codes, and the others are taken for measurements.
    doubtful = np.isin(values, [-1, *_CODES, *np.negative(_CODES)])
    # 0 could be a code too, but not in a column of few values, such as a count or a grade.
    if (~doubtful).sum() > _FEW_VALUES:
        doubtful |= values == 0
    # It takes two measurements to give a range to compare with.
    if (~doubtful).sum() < 2:
        return []
    low = values[~doubtful][0]
    high = values[~doubtful][-1]
    highest_count = counts[~doubtful].max()
    suspects = list(zip(values[doubtful], counts[doubtful], strict=True))
    codes = []
    # Nearest first: a value that proves ordinary widens the range for the next.
    for value, count in sorted(suspects, key=lambda pair: abs(pair[0] - (low + high) / 2)):
        # A value is near if it is outside the range by no more than half the range's width, or than
        # 1.
        reach = max((high - low) / 2, 1)
        is_near = low - reach <= value <= high + reach
        has_wrong_sign = value < 0 <= low
        # The most usual codes are recognised even within the range, if they are frequent enough.
        is_too_common = abs(value) in (99, 999, 9999) and count > 2 * highest_count
        if not is_near or has_wrong_sign or is_too_common:
            codes.append(float(value))
        else:
            low = min(low, value)
            high = max(high, value)
    return sorted(codes, reverse=True)


def strays(numbers: Array) -> Array:
    """Return a mask of the few values that lie far from the rest, as those in another unit do."""
    values = np.unique(numbers[~np.isnan(numbers)])
    if len(values) <= _FEW_VALUES:
        return np.zeros(len(numbers), bool)
    # Split the values at their widest gap. The smaller side strays if that gap is over three times
    # the range of the larger side, and the larger side has over three times as many values.
    gaps = np.diff(values)
    widest = gaps.argmax()
    below = numbers <= values[widest]
    above = numbers > values[widest]
    if below.sum() >= above.sum():
        majority = below
        minority = above
    else:
        majority = above
        minority = below
    spread = np.ptp(numbers[majority])
    is_far = spread > 0 and gaps[widest] > 3 * spread
    if is_far and 3 * minority.sum() < majority.sum():
        return minority
    return np.zeros(len(numbers), bool)


def measurements(numbers: Array) -> Array:
    """Return a column's values without gaps, `missing_value_codes` and `strays`."""
    numbers = numbers[~np.isnan(numbers) & ~np.isin(numbers, missing_value_codes(numbers))]
    return np.asarray(numbers[~strays(numbers)])


def cell_warnings(table: pd.DataFrame, numeric: Collection[str]) -> list[str]:
    """Return a warning for each column that is mostly empty, or has codes or stray values."""
    warnings = []
    unit = "patient" if patients_of(table.index).is_unique else "visit"
    for name, cells in table.items():
        empty = (cells == "").sum()
        # The stand-in of this message is the value with which a model fills each gap.
        if empty > len(cells) / 2:
            warnings.append(
                f"The clinical column {name} is empty for {empty:,} of "
                f"{pluralize(len(cells), unit)}, so their scores rest on a stand-in value."
            )
        if name not in numeric:
            continue
        numbers = as_numbers(cells)
        if codes := missing_value_codes(numbers):
            listed = " and ".join(f"{code:g}" for code in codes)
            warnings.append(
                f"The clinical column {name} has {listed} "
                f"for {pluralize(np.isin(numbers, codes).sum(), unit)}. That is read as a "
                "measurement. If it is a code for a missing value, empty those cells."
            )
        if count := strays(numbers[~np.isin(numbers, codes)]).sum():
            warnings.append(
                f"The clinical column {name} is far from everyone else's for "
                f"{pluralize(count, unit)}. Check their unit."
            )
    return warnings
