"""Finds ids that a spreadsheet or a merge has damaged."""

import re
import unicodedata
from decimal import Decimal

import pandas as pd

from tbsearch.data.audio.listing import AUDIO_SUFFIXES

_LITERAL = "if the ids are really so, add data.ids=literal"
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+)[eE]\+?|[eE]\+)(\d{1,3})")
_EXCEL_DIGITS = 15


def patient_key(patient: str) -> str:
    """Return an id with its case and spacing normalised away."""
    return "".join(unicodedata.normalize("NFKC", patient).casefold().split())


def number_key(patient: str) -> str:
    """Return an id as `patient_key` does, also with one way of writing each number in it."""
    key = patient_key(patient).lstrip("'")
    if key.endswith(AUDIO_SUFFIXES):
        return key
    if _SCIENTIFIC.fullmatch(key):
        return f"{Decimal(key.replace(',', '.')):f}"
    key = re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", key)
    key = key.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", key) else key
    return re.sub(r"(?<![\d.])0+(?=\d)", "", key)


def lookalikes(names: pd.Series, literal: bool) -> list[tuple[int, str]]:
    """Return (row, message) for each name that is an earlier one, spelt in another way.

    One person or site under two spellings could be trained on and tested on.
    """
    first: dict[str, tuple[int, str]] = {}
    faults = []
    for row, name in names.drop_duplicates().items():
        earlier, spelling = first.setdefault(
            (patient_key if literal else number_key)(name), (row, name)
        )
        if patient_key(spelling) != patient_key(name):
            cause = f"is the same number as {spelling!r} in row {earlier}; {_LITERAL}"
            faults.append((row, f"{names.name} {name!r} {cause}"))
        elif spelling != name:
            cause = f"differs only in case or spacing from {spelling!r} in row {earlier}"
            faults.append((row, f"{names.name} {name!r} {cause}"))
    return faults


def damaged(ids: pd.Series) -> list[tuple[int, str]]:
    """Return (row, message) for each id that has lost what told it from others."""
    distinct = ids.drop_duplicates()
    long = [name for name in distinct if name.isdecimal() and len(name) > _EXCEL_DIGITS]
    tails = "".join(name[_EXCEL_DIGITS:] for name in long)
    rounded = set(long) if len(tails) > 2 and not tails.strip("0") else set()
    dates = {
        name for name in distinct if re.fullmatch(r"\d{4}-[01]\d-[0-3]\d|\d\d?/\d\d?/\d{4}", name)
    }
    faults = []
    for row, name in distinct.items():
        short = _SCIENTIFIC.fullmatch(name)
        if name in rounded or (short and len(short[1] or "") < int(short[2])):
            cause = "is a number that a spreadsheet has rounded, which can merge people"
        elif re.fullmatch(rf"\d\d?-{_MONTH}(-\d\d)?|{_MONTH}-\d\d", name) or (
            name in dates and 2 * len(dates) < len(distinct)
        ):
            cause = "looks like an id that a spreadsheet has turned into a date"
        elif re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#+)|nan|NaN|<NA>|NULL|null|None", name):
            cause = "is what a spreadsheet or a merge writes for a missing value"
        else:
            continue
        faults.append((row, f"patient {name!r} {cause}; {_LITERAL}"))
    return faults
