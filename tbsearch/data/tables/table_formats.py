"""The cells of a table as text, whichever format holds them. The format is told by content."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from tbsearch.base.files import read_start, read_text
from tbsearch.data.audio.listing import AUDIO_SUFFIXES
from tbsearch.data.tables.cells import as_text
from tbsearch.data.tables.workbooks import read_sheets
from tbsearch.errors import InputError

Grid = Iterable[list[str]]
"""A table as rows of cells, before its header has been found."""
MOST_ROWS = 2_000_000
MOST_BYTES = 10**9
_SEPARATORS = ",;\t|"
"""The separators of cells in a text, in the order in which they are tried."""
_END = "\x1c end of the file"
"""A line that is added to a text, and whose control character keeps it from being a real row. If a
quotation mark is never closed, this line ends up inside the last cell, which shows the fault."""
_SIGNS_OF_A_ROW = "|".join(map(re.escape, (_END, *AUDIO_SUFFIXES)))
_SWALLOWED = re.compile(rf"[\r\n].*({_SIGNS_OF_A_ROW})")
"""Matches a cell that has swallowed later rows: after a line break, it holds the extension of an
audio file, or `_END`. A note of several lines normally holds neither."""
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[\[{\]])')
"""Matches the start of a JSON object, or of a list that is empty or holds lists or objects."""
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
"""The first bytes of an xls file, and of an encrypted xlsx file."""


def grids(path: Path) -> tuple[Iterator[Grid], int]:
    """Return the ways to read a file (one per separator or sheet), and the first row's number.

    Rows are numbered as an editor shows them. In JSON and Parquet the header is row 0, so that the
    records count from 1.
    """
    start = read_start(path, MOST_BYTES)
    if start.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    # These bytes begin a zip archive, which an xlsx file is.
    if start.startswith(b"PK\x03\x04"):
        sheets = read_sheets(path, MOST_BYTES)
        # Here and below, 1 is subtracted because the header does not count towards the limit.
        _limit_rows(path, sum(map(len, sheets)) - 1)
        return iter(sheets), 1
    # These bytes begin a Parquet file.
    if start.startswith(b"PAR1"):
        return iter([_parquet(path)]), 0
    text = read_text(path)
    if _JSON_START.match(text):
        return iter([_json(path, text)]), 0
    # Lines may end in a line feed, a carriage return or both.
    _limit_rows(path, max(text.count("\n"), text.count("\r")) - 1)
    return (_separated(path, text, separator) for separator in _SEPARATORS), 1


def _limit_rows(path: Path, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{path} has more than {MOST_ROWS:,} rows, which is the limit")


def _separated(path: Path, text: str, separator: str) -> Grid:
    """Yield the rows of a text whose cells have this separator."""
    lines = io.StringIO(f"{text}\n{_END}", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first_line = 1  # The line on which the current row begins.
    try:
        for row in reader:
            if row == [_END]:
                return
            # An unclosed quote swallows the rows up to the next quote or the end of the file.
            if reader.line_num > first_line and any(map(_SWALLOWED.search, row)):
                raise InputError(f"{path}, line {first_line}: a quotation mark is never closed")
            first_line = reader.line_num + 1
            yield row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _parquet(path: Path) -> Grid:
    import pyarrow
    from pyarrow import parquet

    try:
        with path.open("rb") as opened:
            file = parquet.ParquetFile(opened)
            _limit_rows(path, file.metadata.num_rows)
            table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from None
    columns = []
    for column in table.columns:
        if pyarrow.types.is_floating(column.type):
            # NumPy prints a float32 as it was typed. A Python float would show further digits.
            columns.append(column.to_numpy())
        else:
            columns.append(column.to_pylist())
    rows = [list(map(as_text, row)) for row in zip(*columns, strict=True)]
    return [table.column_names, *rows]


def _json(path: Path, text: str) -> Grid:
    try:
        rows = _json_rows(_parse_json(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a table in JSON: {error}") from None
    _limit_rows(path, len(rows) - 1)
    return [list(map(as_text, row)) for row in rows]


def _parse_json(text: str) -> Any:
    """Parse one JSON value, or JSON Lines as a list of values."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeated_keys)
    except json.JSONDecodeError as error:
        # "Extra data" means that more follows the first value, as it does in JSON Lines.
        if error.msg != "Extra data":
            raise
    lines = [line for line in text.split("\n") if line.strip()]
    return [json.loads(line, object_pairs_hook=_without_repeated_keys) for line in lines]


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object as a dictionary. Refuse a repeated key, which would lose a value."""
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError(f"a key appears twice in {pairs!s:.200}")
    return mapping


def _json_rows(content: Any) -> list[list[Any]]:
    """Return the rows, header first, of any JSON layout that pandas writes, or of a similar one.

    A *record* is an object with a key for each column. A *row* is a list of cells.
    """
    if isinstance(content, dict):
        content = _rows_or_records(content)
    if all(isinstance(row, list) for row in content):
        return list(content)
    for number, record in enumerate(content, 1):
        if not isinstance(record, dict):
            raise ValueError(f"row {number} is not an object")
    names = _all_keys(content)
    rows = [[record.get(name) for name in names] for record in content]
    return [names, *rows]


def _rows_or_records(content: dict[str, Any]) -> list[Any]:
    """Return the table in a JSON object, as a list of rows or as a list of records."""
    values = list(content.values())
    # {"columns": [...], "data": [row, ...]}
    if all(isinstance(content.get(key), list) for key in ("columns", "data")):
        return [content["columns"], *content["data"]]
    # {"any name": [record, ...], ...}
    record_lists = [value for value in values if _is_list_of_records(value)]
    if len(record_lists) == 1:
        return record_lists[0]
    # {column: [cell, ...], ...}
    if all(isinstance(value, list) for value in values):
        if len(set(map(len, values))) > 1:
            raise ValueError("its columns differ in length")
        rows = [list(row) for row in zip(*values, strict=True)]
        return [list(content), *rows]
    # A single record.
    if not all(isinstance(value, dict) for value in values):
        return [content]
    # {row number: record, ...}
    if all(key.isdecimal() for key in content):
        return values
    # {column: {row: cell, ...}, ...}
    records = []
    for key in _all_keys(values):
        records.append({name: column.get(key) for name, column in content.items()})
    return records


def _is_list_of_records(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(value[0], dict)


def _all_keys(mappings: list[dict[str, Any]]) -> list[str]:
    """Return the keys that any of the mappings has, in order of first appearance."""
    return list(dict.fromkeys(chain.from_iterable(mappings)))
