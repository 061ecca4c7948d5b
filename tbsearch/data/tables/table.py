"""Reads a user's table as text, keeping the row numbers that their editor shows."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tbsearch.data.tables.cells import clean
from tbsearch.data.tables.table_formats import Grid, grids
from tbsearch.data.tables.workbooks import HiddenRow
from tbsearch.errors import InputError, pluralize, refuse_faults, suggest

HIDDEN = "hidden rows"
"""Under this key, a table's `attrs` count the hidden rows that were skipped."""
_ROWS_TRIED_AS_HEADER = 20
"""How many rows at the top of a table are tried as its header, since a title may come first."""


class _HeaderColumn(NamedTuple):
    """One column's cells in the two rows of a header."""

    above: str
    below: str
    spanned: bool
    """Whether the column lies under a heading that covers several columns. Such a heading fills
    only its first cell, so this column's upper cell is empty, or else the next column's is."""


def read_table(
    path: Path,
    required: Sequence[str],
    aliases: Mapping[str, Sequence[str]] | None = None,
    hidden_rows: str = "read",
) -> pd.DataFrame:
    """Return a table's trimmed cells under lower-case headers, indexed by row number.

    The header is the first row that has every `required` column, or one of its `aliases`.
    `hidden_rows` says whether to "read", "skip" or "refuse" the rows that a workbook hides.
    Columns without a header and empty rows are dropped.
    """
    candidates, first_number = grids(path)
    header, rows_above, rows = _find_header(path, candidates, required, aliases or {})
    header_number = first_number + rows_above
    named_positions = [index for index, name in enumerate(header) if name]
    faults = [
        f"row {header_number}: the column {name} appears {count} times"
        for name, count in Counter(header).items()
        if name and count > 1
    ]
    body = {}
    hidden = []
    for number, row in enumerate(rows, header_number + 1):
        cells = list(map(clean, row))
        if isinstance(row, HiddenRow) and any(cells) and hidden_rows != "read":
            hidden.append(number)
        elif any(cells[len(header) :]):
            faults.append(f"row {number}: {len(cells)} cells under {len(header)} columns")
        elif any(cells):
            body[number] = [cells[index] if index < len(cells) else "" for index in named_positions]
    refuse_faults(path, faults)
    if hidden and hidden_rows == "refuse":
        numbers = ", ".join(map(str, hidden))
        raise InputError(
            f"{path} hides {pluralize(len(hidden), 'row')} ({numbers:.100}), "
            "by a filter or by hand. If they are to be left out, as for people who withdrew, add "
            "data.hidden_rows=skip. If they count, add data.hidden_rows=read."
        )
    if not body:
        raise InputError(f"{path} has no rows below its header")
    columns = [header[index] for index in named_positions]
    table = pd.DataFrame(list(body.values()), index=list(body), columns=columns, dtype=object)
    table.attrs[HIDDEN] = len(hidden)
    return table


def column_name(text: str) -> str:
    """Return a header in its normal form: lower case, with underscores for spaces."""
    return re.sub(r"\s+", "_", clean(text).casefold())


def parse_number(text: str) -> float | None:
    """Parse a finite number with a decimal point or comma. Return None for other text."""
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text):
        return None
    return float(text.replace(",", "."))


def require_column(path: Path, table: pd.DataFrame, name: str, asked_by: str) -> str:
    """Return the table's spelling of the column that the key `asked_by` names, or raise."""
    if column_name(name) not in table.columns:
        raise InputError(f"{asked_by}: {path} has no column {name}. {suggest(name, table.columns)}")
    return column_name(name)


def _find_header(
    path: Path,
    candidates: Iterator[Grid],
    required: Sequence[str],
    aliases: Mapping[str, Sequence[str]],
) -> tuple[list[str], int, Grid]:
    """Return the header, the number of rows above its last row, and the rows below it.

    `candidates` are the ways to read the file, which are tried in turn.
    """
    spellings = {name: {name, *aliases.get(name, ())} for name in required}

    def missing(names: list[str]) -> list[str]:
        return [name for name in required if spellings[name].isdisjoint(names)]

    def nearness(names: list[str]) -> tuple[int, int]:
        """Rank a row as a header: by the required names that it has, and then by its width."""
        return -len(missing(names)), len(names)

    # The row that came nearest to being the header, to show if none is found.
    nearest: list[str] = []
    for grid in candidates:
        rows = iter(grid)
        # The rows read so far. One row is read ahead, as it may be the header's second row.
        top = [next(rows, [])]
        for index in range(_ROWS_TRIED_AS_HEADER):
            header = list(map(column_name, top[index]))
            last_index = index
            next_row = next(rows, [])
            top.append(next_row)
            has_a_required_name = len(missing(header)) < len(required)
            if has_a_required_name:
                joined = _two_row_header(header, next_row, spellings.values())
                if joined:
                    header = joined
                    last_index = index + 1
            if not missing(header):
                # `candidates` is an iterator, so it now holds only the sheets after this one.
                if any(not missing(names) for names in _tops_of_sheets(candidates)):
                    raise InputError(f"{path} has this table on several sheets. Join them in one.")
                return header, last_index, chain(top[last_index + 1 :], rows)
            nearest = max(nearest, [name for name in header if name], key=nearness)
    if not nearest:
        raise InputError(f"{path} is empty")
    lacking = missing(nearest)
    hint = ""
    # Only the columns that have aliases also have a `data.*` key by which to name them.
    if lacking[0] in aliases:
        hint += f". If it has another name, add data.{lacking[0]}=NAME"
    if lacking == ["label"] and "label" in aliases:
        hint += ". If the labels are in another table or sheet, add data.labels=FILE"
    raise InputError(
        f"{path} has no column {', '.join(lacking)}. It needs {', '.join(required)}; "
        f"its header is {', '.join(nearest):.500}{hint}"
    )


def _tops_of_sheets(candidates: Iterator[Grid]) -> Iterator[list[str]]:
    """Yield each row of the remaining sheets that could be a header, as column names."""
    for grid in candidates:
        # Sheets come as lists. Any other grid is the same text again, read with another separator.
        if not isinstance(grid, list):
            return
        for row in islice(grid, _ROWS_TRIED_AS_HEADER):
            yield list(map(column_name, row))


def _two_row_header(upper: list[str], row: list[str], required: Iterable[set[str]]) -> list[str]:
    """Return the columns' names if `row` goes on with the header above it, and otherwise [].

    Such a row repeats a required name, whose cell is merged over both rows. Or it names only the
    columns under headings that span several, as "Symptoms" does over "Fever" and "Cough".
    `required` has the accepted spellings of each required column.
    """
    width = max(len(upper), len(row))
    upper = _padded(upper, width)
    lower = _padded(list(map(column_name, row)), width)
    columns = []
    for index, above in enumerate(upper):
        next_is_empty = index + 1 < width and not upper[index + 1]
        columns.append(_HeaderColumn(above, lower[index], spanned=not above or next_is_empty))
    known = set().union(*required)
    if not (_repeats_known_name(columns, known) or _only_divides_headings(columns, known)):
        return []
    names = []
    heading = ""
    for above, below, spanned in columns:
        heading = above or heading
        # The upper name counts if nothing is below it, or if it covers only this column. The lower
        # cell is then no name, but a unit, say.
        if not below or (above and not spanned):
            names.append(above)
        # A lower name that repeats is told apart by its heading, as in visit_1_fever.
        elif lower.count(below) > 1:
            names.append(f"{heading}_{below}")
        else:
            names.append(below)
    return names


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _repeats_known_name(columns: list[_HeaderColumn], known: set[str]) -> bool:
    """Return whether a required name is in both rows, and none has a cell of data under it.

    `known` has all spellings of the required columns.
    """
    of_known = [column for column in columns if column.above in known]
    if not any(column.below == column.above for column in of_known):
        return False
    return all(column.spanned or column.below in ("", column.above) for column in of_known)


def _only_divides_headings(columns: list[_HeaderColumn], known: set[str]) -> bool:
    """Return whether the lower row has only words, all under headings that span several columns.

    No word may be under a required column, whose spellings are in `known`.
    """
    filled = [column for column in columns if column.below]
    # If no lower cell fills a gap in the upper row, the lower row is taken for data.
    if all(column.above for column in filled):
        return False
    return all(
        column.spanned and column.above not in known and parse_number(column.below) is None
        for column in filled
    )
