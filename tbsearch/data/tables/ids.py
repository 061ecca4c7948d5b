"""Finds ids that a spreadsheet or a merge has damaged."""

import re
import unicodedata
from decimal import Decimal

import pandas as pd

from tbsearch.data.audio.listing import AUDIO_SUFFIXES

_LITERAL = "if the ids are really so, add data.ids=literal"
"""The advice that ends a message about a doubtful id."""
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+)[eE]\+?|[eE]\+)(\d{1,3})")
"""A number such as 1.23E+11. Its groups are the decimals and the exponent."""
_EXCEL_DIGITS = 15
"""Excel keeps this many digits of a number, and turns the others into zeros."""
_FULL_DATE = re.compile(r"\d{4}-[01]\d-[0-3]\d|\d\d?/\d\d?/\d{4}")
_DATE_WITH_MONTH_NAME = re.compile(rf"\d\d?-{_MONTH}(-\d\d)?|{_MONTH}-\d\d")
"""Dates such as 1-Mar, 1-Mar-24 and Mar-24, which Excel makes of ids such as 1-3."""
_MISSING_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)|nan|NaN|<NA>|NULL|null|None")
"""Excel's errors, such as #N/A, #REF! and ###, and what pandas or a database writes for a gap."""


def patient_key(patient: str) -> str:
    """Return an id with its case and spacing normalised away."""
    return "".join(unicodedata.normalize("NFKC", patient).casefold().split())


def number_key(patient: str) -> str:
    """Return an id as `patient_key` does, also with one way of writing each number in it.

    Ids that a spreadsheet could have made of one another, such as 007 and 7, get the same key.
    """
    # A leading apostrophe is how Excel is told to keep a number as text.
    key = patient_key(patient).lstrip("'")
    # The id is a file's path, as without a column of patients. 01.wav and 1.wav are different
    # files.
    if key.endswith(AUDIO_SUFFIXES):
        return key
    if _SCIENTIFIC.fullmatch(key):
        # 1.2e+3 is 1200.
        return f"{Decimal(key.replace(',', '.')):f}"
    key = re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", key)  # 12.0 is 12.
    if re.fullmatch(r"\d{1,3}(,\d{3})+", key):  # 1,200 is 1200.
        key = key.replace(",", "")
    return re.sub(r"(?<![\d.])0+(?=\d)", "", key)  # p007 is p7.


def lookalikes(names: pd.Series, literal: bool) -> list[tuple[int, str]]:
    """Return (row, message) for each name that is an earlier one, spelt in another way.

    One person or site under two spellings could be trained on and tested on.

    If `literal`, only case and spacing are disregarded, and 007 is not taken for 7.
    """
    key_of = patient_key if literal else number_key
    # For each key, this has the row and the spelling with which it first occurred.
    first: dict[str, tuple[int, str]] = {}
    faults = []
    for row, name in names.drop_duplicates().items():
        earlier, spelling = first.setdefault(key_of(name), (row, name))
        # If the two differ in more than case and spacing, only their numbers gave them one key.
        if patient_key(spelling) != patient_key(name):
            cause = f"is the same number as {spelling!r} in row {earlier}; {_LITERAL}"
            faults.append((row, f"{names.name} {name!r} {cause}"))
        elif spelling != name:
            cause = f"differs only in case or spacing from {spelling!r} in row {earlier}"
            faults.append((row, f"{names.name} {name!r} {cause}"))
    return faults


def damaged(ids: pd.Series) -> list[tuple[int, str]]:
    """Return (row, message) for each id that a spreadsheet or a merge seems to have altered."""
    distinct = ids.drop_duplicates()
    rounded = _rounded_by_excel(distinct)
    dates = {name for name in distinct if _FULL_DATE.fullmatch(name)}
    dates_are_rare = 2 * len(dates) < len(distinct)  # Otherwise the study's ids are dates.
    faults = []
    for row, name in distinct.items():
        if name in rounded or _lacks_digits(name):
            cause = "is a number that a spreadsheet has rounded, which can merge people"
        elif _DATE_WITH_MONTH_NAME.fullmatch(name) or (name in dates and dates_are_rare):
            cause = "looks like an id that a spreadsheet has turned into a date"
        elif _MISSING_VALUE.fullmatch(name):
            cause = "is what a spreadsheet or a merge writes for a missing value"
        else:
            continue
        faults.append((row, f"patient {name!r} {cause}; {_LITERAL}"))
    return faults


def _rounded_by_excel(ids: pd.Series) -> set[str]:
    """Return the ids that are too long for Excel, if all digits beyond its limit are zeros."""
    long_ids = [name for name in ids if name.isdecimal() and len(name) > _EXCEL_DIGITS]
    surplus = "".join(name[_EXCEL_DIGITS:] for name in long_ids)
    if len(surplus) > 2 and set(surplus) == {"0"}:  # One or two zeros could be chance.
        return set(long_ids)
    return set()


def _lacks_digits(name: str) -> bool:
    """Return whether an id is in scientific notation, with too few decimals to give it whole."""
    match = _SCIENTIFIC.fullmatch(name)
    if not match:
        return False
    decimals, exponent = match.groups(default="")
    # 1.23E+11 has 11 digits after the first, of which only 2 are given.
    return len(decimals) < int(exponent)
