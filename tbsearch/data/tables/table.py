"""Reads a user's table as text, keeping the row numbers that their editor shows."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, takewhile
from pathlib import Path

import pandas as pd

from tbsearch.data.tables.cells import clean
from tbsearch.data.tables.table_formats import Grid, grids
from tbsearch.data.tables.workbooks import HiddenRow
from tbsearch.errors import InputError, pluralize, refuse_faults, suggest

HIDDEN = "hidden rows"
"""Under this key, a table's `attrs` count the hidden rows that were skipped."""
_ROWS_ABOVE_HEADER = 20


def read_table(
    path: Path,
    required: Sequence[str],
    aliases: Mapping[str, Sequence[str]] | None = None,
    hidden_rows: str = "read",
) -> pd.DataFrame:
    """Return a table's trimmed cells under lower-case headers, indexed by row number.

    The header is the first row that has every `required` column, or one of its `aliases`.
    `hidden_rows` is a value of the key `data.hidden_rows`.
    """
    options, first_number = grids(path)
    header, above, rows = _find_header(path, options, required, aliases or {})
    header_number = first_number + above
    named = [index for index, name in enumerate(header) if name]
    faults = [
        f"row {header_number}: the column {name} appears {header.count(name)} times"
        for name in dict.fromkeys(header)
        if name and header.count(name) > 1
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
            body[number] = [cells[index] if index < len(cells) else "" for index in named]
    refuse_faults(path, faults)
    if hidden and hidden_rows == "refuse":
        raise InputError(
            f"{path} hides {pluralize(len(hidden), 'row')} ({', '.join(map(str, hidden)):.100}), "
            "by a filter or by hand. If they are to be left out, as for people who withdrew, add "
            "data.hidden_rows=skip. If they count, add data.hidden_rows=read."
        )
    if not body:
        raise InputError(f"{path} has no rows below its header")
    columns = [header[index] for index in named]
    table = pd.DataFrame(list(body.values()), list(body), columns, dtype=object)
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
    options: Iterator[Grid],
    required: Sequence[str],
    aliases: Mapping[str, Sequence[str]],
) -> tuple[list[str], int, Grid]:
    """Return the header, the number of rows above its last, and the rows below."""
    spellings = {name: {name, *aliases.get(name, ())} for name in required}

    def missing(names: list[str]) -> list[str]:
        return [name for name in required if spellings[name].isdisjoint(names)]

    nearest: list[str] = []
    for grid in options:
        rows = iter(grid)
        top = [next(rows, [])]
        for above in range(_ROWS_ABOVE_HEADER):
            header = list(map(column_name, top[above]))
            last = above
            begins = len(missing(header)) < len(required)
            top.append(next(rows, []))
            if begins and (joined := _two_row_header(header, top[-1], spellings.values())):
                header = joined
                last = above + 1
            if not missing(header):
                # Sheets come as lists. Other separators of one text are not other tables.
                others = takewhile(lambda other: isinstance(other, list), options)
                tops = (row for other in others for row in islice(other, _ROWS_ABOVE_HEADER))
                if any(not missing(list(map(column_name, row))) for row in tops):
                    raise InputError(f"{path} has this table on several sheets. Join them in one.")
                return header, last, chain(top[last + 1 :], rows)
            names = [name for name in header if name]
            nearest = max(nearest, names, key=lambda n: (-len(missing(n)), len(n)))
    if not nearest:
        raise InputError(f"{path} is empty")
    lacking = missing(nearest)
    hint = f". If it has another name, add data.{lacking[0]}=NAME" if lacking[0] in aliases else ""
    if lacking == ["label"] and "label" in aliases:
        hint += ". If the labels are in another table or sheet, add data.labels=FILE"
    raise InputError(
        f"{path} has no column {', '.join(lacking)}. It needs {', '.join(required)}; "
        f"its header is {', '.join(nearest):.500}{hint}"
    )


def _two_row_header(upper: list[str], row: list[str], required: Iterable[set[str]]) -> list[str]:
    """Return the columns' names if `row` goes on with the header above it, and otherwise [].

    Such a row repeats a required name, whose cell is merged over both rows. Or it names only the
    columns under headings that span several, as "Symptoms" does over "Fever" and "Cough".
    """
    width = max(len(upper), len(row))
    upper, lower = (r + [""] * (width - len(r)) for r in (upper, list(map(column_name, row))))
    spanned = [not upper[n] or (n + 1 < width and not upper[n + 1]) for n in range(width)]
    pairs = list(zip(upper, lower, spanned, strict=True))
    known = set().union(*required)
    under_known = [(above, below) for above, below, spans in pairs if above in known and not spans]
    merged = any(above == below and above in known for above, below, _ in pairs) and all(
        below in ("", above) for above, below in under_known
    )
    only_parts = any(below and not above for above, below, _ in pairs) and all(
        spans and above not in known and parse_number(below) is None
        for above, below, spans in pairs
        if below
    )
    if not (merged or only_parts):
        return []
    names = []
    heading = ""
    for above, below, spans in pairs:
        heading = above or heading
        if not below or (above and not spans):  # Such as a unit under its column's name.
            names.append(above)
        else:
            names.append(f"{heading}_{below}" if lower.count(below) > 1 else below)
    return names
