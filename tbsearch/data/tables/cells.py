"""The text of a table's cells."""

import datetime
import math
import unicodedata
from typing import Any

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")) | {0xA0: " "}
"""For `str.translate`: drop characters without width, and make a no-break space a plain one."""


def clean(cell: str) -> str:
    """Return a cell without outer spaces and invisible characters, in one Unicode form."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return cell.strip()


def as_text(value: Any) -> str:
    """Return a value as CSV would have it: a whole number has no decimals, and a gap is empty."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.datetime):
        # Excel stores a date as a time at midnight, which is left off.
        return value.isoformat(" ").removesuffix(" 00:00:00")
    is_float = hasattr(value, "is_integer") and not isinstance(value, int)  # Also NumPy's floats.
    if is_float and math.isnan(value):
        return ""
    if is_float and value.is_integer():
        return str(int(value))
    return str(value)
