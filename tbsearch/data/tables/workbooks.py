"""Reads an Excel workbook's cells as its owner sees them."""

import re
import warnings
import zipfile
from itertools import chain
from pathlib import Path
from typing import Any

from tbsearch.data.tables.cells import as_text
from tbsearch.errors import InputError

_MOST_CELLS = 20_000_000
"""Of a sheet with merged cells or hidden rows, which has to be held whole."""


class HiddenRow(list[str]):
    """A row that a filter, or the owner, has hidden."""


def read_sheets(path: Path, most_bytes: int) -> list[list[list[str]]]:
    """Return the rows of each visible sheet. A merged cell holds for each row that it covers."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > most_bytes:
                raise ValueError(f"it unpacks to more than {most_bytes // 10**6:,} MB")
            parts = list(map(archive.read, archive.namelist()))
        if any(re.search(rb"<f[ >]", part) for part in parts):
            _refuse_formulas_without_results(path)
        # openpyxl's quick way of reading knows nothing of merged cells or hidden rows.
        merged = [m for part in parts for m in re.findall(rb'mergeCell ref="([A-Z\d:]+)"', part)]
        if merged or any(re.search(rb'row [^>]*hidden="(1|true)"', part) for part in parts):
            _limit_cells(sum(map(_area, merged)))
            return list(map(_as_laid_out, _sheets(path, values=True, quick=False)))
        sheets = _sheets(path, values=True, quick=True)
        return [[list(map(_shown, row)) for row in rows] for rows in sheets]
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(f"{path} cannot be read as xlsx: {error}") from None


def _sheets(path: Path, values: bool, quick: bool) -> list[Any]:
    """Return the visible sheets or, if `quick`, only their rows."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=quick, data_only=values)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if not quick:
            return visible
        for sheet in visible:
            sheet.reset_dimensions()  # Other programs often write them wrongly.
        return [list(sheet.iter_rows()) for sheet in visible]


def _refuse_formulas_without_results(path: Path) -> None:
    shown, typed = (chain(*chain(*_sheets(path, values, quick=True))) for values in (True, False))
    for value, formula in zip(shown, typed, strict=True):
        if formula.data_type == "f" and value.value is None and value.data_type == "n":
            raise ValueError(f"the formula in {formula.coordinate} has no stored result")


def _as_laid_out(sheet: Any) -> list[list[str]]:
    _limit_cells(sheet.max_row * sheet.max_column)
    rows = [list(map(_shown, row)) for row in sheet.iter_rows(min_row=1, min_col=1)]
    for block in sheet.merged_cells.ranges:
        for row in rows[block.min_row : block.max_row]:
            row[block.min_col - 1] = rows[block.min_row - 1][block.min_col - 1]
    hidden = {number for number, layout in sheet.row_dimensions.items() if layout.hidden}
    return [HiddenRow(row) if number in hidden else row for number, row in enumerate(rows, 1)]


def _area(block: bytes) -> int:
    from openpyxl.worksheet.cell_range import CellRange

    size = CellRange(block.decode()).size
    return int(size["rows"] * size["columns"])


def _limit_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise ValueError(f"a sheet spans over {_MOST_CELLS:,} cells. Save the table as CSV")


def _shown(cell: Any) -> str:
    """Return a cell's text as Excel shows it: an id such as 007 is often 7 in the format 000."""
    text = as_text(cell.value)
    padded = text.isdecimal() and re.fullmatch("0+", cell.number_format or "")
    return text.zfill(len(cell.number_format)) if padded else text
