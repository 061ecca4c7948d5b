"""Reads an Excel workbook's cells as its owner sees them."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from tbsearch.data.tables.cells import as_text
from tbsearch.errors import InputError

_MOST_CELLS = 20_000_000
"""The limit for a sheet with merged cells or hidden rows, which must be held in memory whole."""
_FORMULA = re.compile(rb"<f[ >]")
_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z\d:]+)"')
_HIDDEN_ROW = re.compile(rb'row [^>]*hidden="(1|true)"')
"""These three are searched for in the XML files that a workbook consists of."""


class HiddenRow(list[str]):
    """A row that a filter, or the owner, has hidden."""


def read_sheets(path: Path, most_bytes: int) -> list[list[list[str]]]:
    """Return the text of each visible sheet, as sheets x rows x cells.

    A merged cell is repeated in each of its rows, and a hidden row is a `HiddenRow`.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > most_bytes:
                raise ValueError(f"it unpacks to more than {most_bytes // 10**6:,} MB")
            parts = list(map(archive.read, archive.namelist()))
        if any(map(_FORMULA.search, parts)):
            _refuse_formulas_without_results(path)
        merged_ranges = []
        for part in parts:
            merged_ranges += _MERGED_RANGE.findall(part)
        # openpyxl's quick way of reading knows nothing of merged cells or hidden rows.
        if merged_ranges or any(map(_HIDDEN_ROW.search, parts)):
            # The limit is checked before loading, which makes an object of every merged cell.
            _limit_cells(sum(map(_area, merged_ranges)))
            return list(map(_as_laid_out, _sheets(path, values=True, quick=False)))
        sheets = _sheets(path, values=True, quick=True)
        return [[list(map(_shown, row)) for row in rows] for rows in sheets]
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(f"{path} cannot be read as xlsx: {error}") from None


def _sheets(path: Path, values: bool, quick: bool) -> list[Any]:
    """Return the visible sheets or, if `quick`, only their rows.

    With `values`, the cell of a formula holds its stored result, and otherwise the formula.
    """
    import openpyxl

    # openpyxl warns of styles and extensions that it cannot keep, which the cells do not need.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=quick, data_only=values)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if not quick:
            return visible
        for sheet in visible:
            # A sheet states its size, and the quick way reads no further. Programs other than Excel
            # often state it wrongly, so it is discarded.
            sheet.reset_dimensions()
        return [list(sheet.iter_rows()) for sheet in visible]


def _refuse_formulas_without_results(path: Path) -> None:
    """Raise `ValueError` for a formula that was never calculated, which would be read as empty.

    Excel stores each formula's result, but a script that writes a workbook may not.
    """
    shown = _all_cells(path, values=True)
    typed = _all_cells(path, values=False)
    for value, formula in zip(shown, typed, strict=True):
        # "f" is a formula. An absent result has the default type "n", for number, while a result
        # that is an empty text has another type.
        if formula.data_type == "f" and value.value is None and value.data_type == "n":
            raise ValueError(f"the formula in {formula.coordinate} has no stored result")


def _all_cells(path: Path, values: bool) -> Iterator[Any]:
    rows = chain.from_iterable(_sheets(path, values, quick=True))
    return chain.from_iterable(rows)


def _as_laid_out(sheet: Any) -> list[list[str]]:
    """Return a sheet's rows, with merged cells repeated downwards and hidden rows marked."""
    _limit_cells(sheet.max_row * sheet.max_column)
    rows = [list(map(_shown, row)) for row in sheet.iter_rows(min_row=1, min_col=1)]
    for block in sheet.merged_cells.ranges:
        top = block.min_row - 1  # openpyxl counts from 1.
        left = block.min_col - 1
        # Only the block's first column is filled. A heading that is merged sideways keeps its empty
        # cells, by which a header of two rows is recognised.
        for row in rows[top + 1 : block.max_row]:
            row[left] = rows[top][left]
    hidden = {number for number, layout in sheet.row_dimensions.items() if layout.hidden}
    return [HiddenRow(row) if number in hidden else row for number, row in enumerate(rows, 1)]


def _area(block: bytes) -> int:
    """Return the number of cells in a range such as A1:C4."""
    from openpyxl.worksheet.cell_range import CellRange

    size = CellRange(block.decode()).size
    return int(size["rows"] * size["columns"])


def _limit_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise ValueError(f"a sheet spans over {_MOST_CELLS:,} cells. Save the table as CSV")


def _shown(cell: Any) -> str:
    """Return a cell's text as Excel shows it: an id such as 007 is often 7 in the format 000."""
    text = as_text(cell.value)
    if text.isdecimal() and re.fullmatch("0+", cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    return text
