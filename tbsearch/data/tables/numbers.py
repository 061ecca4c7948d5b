"""Reads a column of measurements as people type them: with units and thousands separators.

A *mark* is a point or a comma. Either can be the decimal mark or can group thousands, depending on
the country.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from tbsearch.data.tables.table import parse_number

_MARKS = {"point": ".", "comma": ","}
"""The mark that each of these values of `data.decimal` names."""
_UNIT = r"(?:x ?10\^?\d+)?(?:[^\W\d_]|[°%/. ])*[23]?"
"""Matches a unit: any power of ten, as in x10^9/l, then letters and signs, and then any 2 or 3, as
in kg/m2. The letters may be of any alphabet."""
_WITH_UNIT = re.compile(rf"([+-]?[.,]?\d[\d.,' ]*?) ?(?=[^\W\d_]|[°%]|/\D)({_UNIT})(?<! \d)")
"""A measurement such as 37.5 °C. Its groups are the number and the unit.

The unit must begin with a letter, a degree or percent sign, or a slash that no digit follows, so
120/80 is no measurement. It must not end in a separate digit, so "1 of 2" is none either.
"""
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""A number such as 1,009, whose mark may be decimal or may group thousands."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
"""A number such as 1,200.5. Its groups are the thousands separator and any decimal mark."""
_OTHER_MARK = {".": ",", ",": "."}
_MOST_GRADES = 8
"""A column that mixes words and whole numbers, such as none, 1 dose and 2 doses, is taken for
categories if it has no more values than this."""


@dataclass(frozen=True)
class Numbers:
    """A column of measurements."""

    cells: pd.Series
    """Each number without its unit or thousands separators, as text that `parse_number` reads
    rightly unless the row has a fault. It is empty for a cell that is no number."""
    unit: str
    """The unit that most cells name, or "" if most name none."""
    faults: list[tuple[int, str]]
    """(row, message) for each cell that is no number, has another unit, or could be misread."""


def holds_numbers(cells: pd.Series) -> bool:
    """Return whether most of these filled cells are numbers, with or without a unit.

    Grades are the exception, as `_MOST_GRADES` describes, unless most cells are bare numbers.
    """
    parts = [_split(text) for text in cells]
    without_unit = [number for number, unit in parts if number and not unit]
    if len(without_unit) > len(cells) / 2:
        return True
    has_fractions = any(re.search(r"[.,]", number) for number, _ in parts)
    is_mixed = len({unit for _, unit in parts}) > 1
    if is_mixed and not has_fractions and cells.nunique() <= _MOST_GRADES:
        return False
    numbers = [number for number, _ in parts if number]
    return len(numbers) > len(cells) / 2


def read_numbers(cells: pd.Series, decimal: str, marks_of_file: set[str]) -> Numbers:
    """Read a column's filled cells.

    `decimal` is the key `data.decimal`. `marks_of_file` has the decimal marks that the file's
    columns prove, as `decimal_marks` finds them.
    """
    parts = {text: _split(text) for text in cells.unique()}
    numbers = [number for number, _ in parts.values() if number]
    units = cells.map({text: unit for text, (number, unit) in parts.items() if number}).dropna()
    usual_unit = units.mode()[0] if len(units) else ""
    is_decimal = {mark: _is_decimal(mark, numbers, decimal, marks_of_file) for mark in ".,"}

    number_of_text = {}
    causes = {}
    for text, (number, unit) in parts.items():
        number_of_text[text] = number
        ambiguous = _AMBIGUOUS.fullmatch(number)
        # 1,009 with a decimal comma stays as it is. Any other separators group thousands.
        mark_is_decimal = is_decimal[ambiguous[1]] if ambiguous else False
        if not number:
            causes[text] = "is not a number, as that column's values are"
        elif unit != usual_unit:
            causes[text] = f"differs in its unit from most of the column ({usual_unit or 'none'})"
        elif mark_is_decimal is None:
            causes[text] = (
                f"could be {_ungrouped(number)} or {number.replace(',', '.')}. Name the file's "
                "decimal mark with data.decimal=point or data.decimal=comma"
            )
        elif not mark_is_decimal:
            number_of_text[text] = _ungrouped(number)
    faulty = cells[cells.isin(causes)]
    faults = [(row, f"{cells.name} {text!r} {causes[text]}") for row, text in faulty.items()]
    return Numbers(cells.map(number_of_text), usual_unit, faults)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove.

    Both 37,5 and 1.200.000 prove that the comma is decimal, while 1,009 proves nothing.
    """
    marks = set()
    for number, _ in map(_split, texts):
        if _AMBIGUOUS.fullmatch(number):
            continue
        if grouped := _GROUPED.fullmatch(number):
            separator, decimal_mark = grouped.groups()
            marks.add(decimal_mark or _OTHER_MARK.get(separator))
        else:
            marks.update(number)  # All its characters are added, and only marks are returned.
    return {mark for mark in ".," if mark in marks}


def _is_decimal(mark: str, numbers: list[str], decimal: str, of_file: set[str]) -> bool | None:
    """Return whether the mark in a cell such as 1,009 is decimal, or None if it could be either.

    The key `data.decimal` decides, where "either" takes both marks for decimal. Under "auto", the
    column's own `numbers` decide, and failing those the marks `of_file`.
    """
    if decimal != "auto":
        return decimal == "either" or _MARKS[decimal] == mark
    of_column = decimal_marks(numbers)
    if len(of_column) == 1:
        return mark in of_column
    if len(of_column) > 1:
        return None
    # The mark of the file's other columns is trusted only if the sizes of this column's values
    # agree with it: beside values in the hundreds, 1,009 is more likely a thousand and nine.
    beside_hundreds = any(re.fullmatch(r"[+-]?\d{3,}", number) for number in numbers)
    # If the file proves no mark, the point is assumed.
    habit = of_file or {"."}
    if habit == {mark} and not beside_hundreds:
        return True
    if of_file == {_OTHER_MARK[mark]} and beside_hundreds:
        return False
    return None


def _split(text: str) -> tuple[str, str]:
    """Return a cell's number and its unit. Both are empty if it is no number."""
    # Typographic spaces, minus signs and apostrophes become the ordinary ones.
    text = re.sub(r"\s", " ", text).replace("\u2212", "-").replace("\u2019", "'")
    if _is_number(text):
        return text, ""
    match = _WITH_UNIT.fullmatch(text)
    if not match or not _is_number(match[1]):
        return "", ""
    # Spaces, degree signs and a last point are dropped, so that "°C" and "C" are one unit. If
    # nothing is left, the unit was a degree sign alone.
    unit = re.sub(r"[ °º]|\.$", "", match[2]) or "°"
    # A short unit such as "ms" is no plural.
    if len(unit) > 2:
        unit = unit.removesuffix("s")  # "1 year" and "2 years" have the same unit.
    return match[1], unit


def _is_number(text: str) -> bool:
    return parse_number(text) is not None or bool(_GROUPED.fullmatch(text))


def _ungrouped(number: str) -> str:
    """Return a number without its thousands separators."""
    grouped = _GROUPED.fullmatch(number)
    return number.replace(grouped[1], "") if grouped else number
