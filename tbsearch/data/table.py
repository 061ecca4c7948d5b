"""Reads a user's table as text, keeping the row numbers that their editor shows."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from tbsearch.errors import InputError, refuse_faults, suggest
from tbsearch.files import read_text

_SEPARATORS = ",;\t|"
_ROWS_ABOVE_HEADER = 20


def read_table(path: Path, required: Sequence[str]) -> pd.DataFrame:
    """Trimmed cells under lower-case headers, indexed by row number (the first line is 1).

    The header is the first row that names every `required` column.
    """
    text = read_text(path)
    try:
        separator, header_row = _find_header(path, text, required)
        rows = list(_rows(text, separator))[header_row:]
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table: {error}") from None
    header = [column_name(cell) for cell in rows[0]]
    named = [index for index, name in enumerate(header) if name]
    faults = [
        f"row {header_row + 1}: the column {name} appears {header.count(name)} times"
        for name in dict.fromkeys(header)
        if name and header.count(name) > 1
    ]
    body = {}
    for number, row in enumerate(rows[1:], header_row + 2):
        cells = [unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip() for cell in row]
        if any(cells[len(header) :]):
            faults.append(f"row {number}: {len(cells)} cells under {len(header)} columns")
        elif any(cells):
            body[number] = [cells[index] if index < len(cells) else "" for index in named]
    refuse_faults(path, faults)
    if not body:
        raise InputError(f"{path} has no rows below its header")
    columns = [header[index] for index in named]
    return pd.DataFrame(list(body.values()), list(body), columns, dtype=object)


def column_name(text: str) -> str:
    return re.sub(r"\s+", "_", unicodedata.normalize("NFC", text).strip().casefold())


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text):
        return None
    return float(text.replace(",", "."))


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, int]:
    nearest: list[str] = []
    for separator in _SEPARATORS:
        for index, row in zip(range(_ROWS_ABOVE_HEADER), _rows(text, separator), strict=False):
            names = [column_name(cell) for cell in row if cell.strip()]
            if set(required) <= set(names):
                return separator, index
            nearest = max(nearest, names, key=lambda n: (len(set(required) & set(n)), len(n)))
    if not nearest:
        raise InputError(f"{path} is empty")
    missing = [name for name in required if name not in nearest]
    raise InputError(
        f"{path} has no column {', '.join(missing)}. It needs {', '.join(required)}; "
        f"its header is {', '.join(nearest)}"
    )


def require_column(path: Path, table: pd.DataFrame, name: str, asked_by: str) -> str:
    """The table's own spelling of a column that a key names."""
    if column_name(name) not in table.columns:
        raise InputError(f"{asked_by}: {path} has no column {name}. {suggest(name, table.columns)}")
    return column_name(name)
