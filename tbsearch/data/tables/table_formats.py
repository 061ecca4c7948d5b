"""The cells of a table as text, whichever format holds them. The format is told by content."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tbsearch.base.files import read_start, read_text
from tbsearch.data.audio.listing import AUDIO_SUFFIXES
from tbsearch.data.tables.cells import as_text
from tbsearch.data.tables.workbooks import read_sheets
from tbsearch.errors import InputError

Grid = Iterable[list[str]]
MOST_ROWS = 2_000_000
MOST_BYTES = 10**9
_SEPARATORS = ",;\t|"
_END = "\x1c end of the file"
_SWALLOWED = re.compile(rf"[\r\n].*({'|'.join(map(re.escape, (_END, *AUDIO_SUFFIXES)))})")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def grids(path: Path) -> tuple[Iterator[Grid], int]:
    """Return the ways to read a file (one per separator or sheet), and the first row's number.

    Rows are numbered as an editor shows them; JSON and Parquet records count from 1.
    """
    start = read_start(path, MOST_BYTES)
    if start.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        sheets = read_sheets(path, MOST_BYTES)
        _limit_rows(path, sum(map(len, sheets)) - 1)
        return iter(sheets), 1
    if start.startswith(b"PAR1"):
        return iter([_parquet(path)]), 0
    text = read_text(path)
    if re.match(r'\s*(\{\s*"|\[\s*[\[{\]])', text):
        return iter([_json(path, text)]), 0
    _limit_rows(path, max(text.count("\n"), text.count("\r")) - 1)
    return (_separated(path, text, separator) for separator in _SEPARATORS), 1


def _limit_rows(path: Path, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{path} has more than {MOST_ROWS:,} rows, which is the limit")


def _separated(path: Path, text: str, separator: str) -> Grid:
    lines = io.StringIO(f"{text}\n{_END}", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    began = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            # An unclosed quote swallows the rows up to the next quote or the end of the file.
            if reader.line_num > began and any(map(_SWALLOWED.search, row)):
                raise InputError(f"{path}, line {began}: a quotation mark is never closed")
            began = reader.line_num + 1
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
    # Through NumPy, a float32 prints as it was typed.
    columns = [
        c.to_numpy() if pyarrow.types.is_floating(c.type) else c.to_pylist() for c in table.columns
    ]
    return [table.column_names, *(list(map(as_text, row)) for row in zip(*columns, strict=True))]


def _json(path: Path, text: str) -> Grid:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise ValueError(f"a key appears twice in {pairs!s:.200}")
        return found

    try:
        try:
            content = json.loads(text, object_pairs_hook=unique)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            lines = filter(str.strip, text.split("\n"))
            content = [json.loads(line, object_pairs_hook=unique) for line in lines]
        rows = _json_rows(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a table in JSON: {error}") from None
    _limit_rows(path, len(rows) - 1)
    return [list(map(as_text, row)) for row in rows]


def _json_rows(content: Any) -> list[list[Any]]:
    """Return the rows of a list of records or of rows, or of any layout that pandas writes."""
    if isinstance(content, dict):
        values = list(content.values())
        tables = [v for v in values if isinstance(v, list) and v and isinstance(v[0], dict)]
        if all(isinstance(content.get(key), list) for key in ("columns", "data")):
            content = [content["columns"], *content["data"]]
        elif len(tables) == 1:
            content = tables[0]
        elif all(isinstance(value, list) for value in values):
            if len(set(map(len, values))) > 1:
                raise ValueError("its columns differ in length")
            content = [list(content), *map(list, zip(*values, strict=True))]
        elif not all(isinstance(value, dict) for value in values):
            content = [content]
        elif all(key.isdecimal() for key in content):
            content = values
        else:
            index = dict.fromkeys(key for column in values for key in column)
            content = [{name: column.get(key) for name, column in content.items()} for key in index]
    if all(isinstance(row, list) for row in content):
        return list(content)
    for number, record in enumerate(content, 1):
        if not isinstance(record, dict):
            raise ValueError(f"row {number} is not an object")
    names = list(dict.fromkeys(key for record in content for key in record))
    return [names, *([record.get(name) for name in names] for record in content)]
