"""Reads a column of measurements as people type them: with units and thousands separators."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from tbsearch.data.tables.table import parse_number

_MARKS = {"point": ".", "comma": ","}
_UNIT = r"(?:x ?10\^?\d+)?(?:[^\W\d_]|[°%/. ])*[23]?"
_WITH_UNIT = re.compile(rf"([+-]?[.,]?\d[\d.,' ]*?) ?(?=[^\W\d_]|[°%]|/\D)({_UNIT})(?<! \d)")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""Such as 1,009, whose mark may be decimal or may group thousands."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_MOST_GRADES = 8
"""So few words and whole numbers, such as none, 1 dose and 2 doses, are categories."""


@dataclass(frozen=True)
class Numbers:
    """A column of measurements."""

    cells: pd.Series
    """Text that `parse_number` reads rightly, unless the row has a fault."""
    unit: str
    faults: list[tuple[int, str]]


def holds_numbers(cells: pd.Series) -> bool:
    """Return whether most of these filled cells are numbers, with or without a unit."""
    parts = [_split(text) for text in cells]
    if 2 * sum(bool(number) and not unit for number, unit in parts) > len(cells):
        return True
    has_fractions = any(re.search(r"[.,]", number) for number, _ in parts)
    is_mixed = len({unit for _, unit in parts}) > 1
    if is_mixed and not has_fractions and cells.nunique() <= _MOST_GRADES:
        return False
    return 2 * sum(bool(number) for number, _ in parts) > len(cells)


def read_numbers(cells: pd.Series, decimal: str, marks_of_file: set[str]) -> Numbers:
    """Read a column's filled cells. `decimal` is the key `data.decimal`."""
    parts = {text: _split(text) for text in cells.unique()}
    numbers = [number for number, _ in parts.values() if number]
    units = cells.map({text: unit for text, (number, unit) in parts.items() if number}).dropna()
    unit = units.mode()[0] if len(units) else ""
    either = {mark: _is_decimal(mark, numbers, decimal, marks_of_file) for mark in ".,"}

    read = {}
    causes = {}
    for text, (number, own_unit) in parts.items():
        read[text] = number
        if not number:
            causes[text] = "is not a number, as that column's values are"
        elif own_unit != unit:
            causes[text] = f"differs in its unit from most of the column ({unit or 'none'})"
        elif (match := _EITHER.fullmatch(number)) and either[match[1]] is None:
            causes[text] = (
                f"could be {_ungrouped(number)} or {number.replace(',', '.')}. Name the file's "
                "decimal mark with data.decimal=point or data.decimal=comma"
            )
        elif not (match and either[match[1]]):
            read[text] = _ungrouped(number)
    faulty = cells[cells.isin(causes)]
    faults = [(row, f"{cells.name} {text!r} {causes[text]}") for row, text in faulty.items()]
    return Numbers(cells.map(read), unit, faults)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove."""
    marks = set()
    for number, _ in map(_split, texts):
        if _EITHER.fullmatch(number):
            continue
        if grouped := _GROUPED.fullmatch(number):
            marks.add(grouped[2] or {".": ",", ",": "."}.get(grouped[1]))
        else:
            marks.update(number)
    return {mark for mark in ".," if mark in marks}


def _is_decimal(mark: str, numbers: list[str], decimal: str, of_file: set[str]) -> bool | None:
    """Return whether the mark in a cell such as 1,009 is decimal, or None if it could be either."""
    if decimal != "auto":
        return decimal == "either" or _MARKS[decimal] == mark
    if own := decimal_marks(numbers):
        return mark in own if len(own) == 1 else None
    # The file's habit is trusted only where the sizes of the column's other values agree with it.
    beside_hundreds = any(re.fullmatch(r"[+-]?\d{3,}", number) for number in numbers)
    habit = of_file or {"."}
    if habit == {mark} and not beside_hundreds:
        return True
    if len(of_file) == 1 and mark not in of_file and beside_hundreds:
        return False
    return None


def _split(text: str) -> tuple[str, str]:
    """Return a cell's number and its unit. Both are empty if it is no number."""
    text = re.sub(r"\s", " ", text).replace("\u2212", "-").replace("\u2019", "'")
    if _is_number(text):
        return text, ""
    if (match := _WITH_UNIT.fullmatch(text)) and _is_number(match[1]):
        unit = re.sub(r"[ °º]|\.$", "", match[2]) or "°"
        return match[1], unit.removesuffix("s") if len(unit) > 2 else unit  # 1 year, 2 years
    return "", ""


def _is_number(text: str) -> bool:
    return parse_number(text) is not None or bool(_GROUPED.fullmatch(text))


def _ungrouped(number: str) -> str:
    grouped = _GROUPED.fullmatch(number)
    return number.replace(grouped[1], "") if grouped else number
