"""Clinical columns: one value per visit, with gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from tbsearch.data.levels import VISIT, levels_of, visit_ids
from tbsearch.data.tables.manifest import STRUCTURAL_COLUMNS, visit_conflicts
from tbsearch.data.tables.numbers import decimal_marks, holds_numbers, read_numbers
from tbsearch.data.tables.table import parse_number, require_column
from tbsearch.errors import InputError, refuse_faults
from trainables.examples import Array

MISSING_CELLS = ("", "na", "n/a", "nan", "null", "#n/a", "?", "-")
"""The cells, in lower case, that stand for a missing value."""


class HasRows(Protocol):
    """A manifest, or a dataset."""

    @property
    def source(self) -> Path: ...

    @property
    def rows(self) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Clinical:
    """The clinical columns of some visits."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Lower-case text, one row per visit, empty where missing. Numbers are without their unit."""
    units: dict[str, str] = field(default_factory=dict)
    """The unit of each column whose cells name one."""


def read_clinical(
    dataset: HasRows,
    columns: Sequence[str],
    asked_by: str = "clinical.columns",
    numeric: Sequence[str] | None = None,
    decimal: str = "auto",
) -> Clinical:
    """Read these columns, or raise `InputError` with every cell that could be misread.

    `asked_by` is the key that lists the columns, for messages. When a fitted model is applied,
    `numeric` has the columns that it reads as numbers. In training it is None, and most of a
    column's values decide. `decimal` is the key `data.decimal`.
    """
    rows = dataset.rows
    visit_of_row = visit_ids(levels_of(rows))
    visits = np.unique(visit_of_row)
    marks_of_file = _decimal_marks_of_file(rows) if columns else set()
    table = {}
    units = {}
    faults = []
    varying_within_a_visit = []
    for asked in columns:
        name = require_column(dataset.source, rows, asked, asked_by)
        if name in STRUCTURAL_COLUMNS:
            raise InputError(f"{asked_by}: {name} is not a clinical column")
        cells = rows[name].str.casefold()
        cells = cells[~cells.isin(MISSING_CELLS)]
        # Nothing can be learnt from an empty column, but a fitted model can score people without
        # it.
        if cells.empty and numeric is None:
            raise InputError(f"{asked_by}: the column {name} of {dataset.source} is empty")
        has_numbers = holds_numbers(cells) if numeric is None else name in numeric
        if has_numbers:
            numbers = read_numbers(cells, decimal, marks_of_file)
            cells = numbers.cells
            if numbers.unit:
                units[name] = numbers.unit
            faults += numbers.faults
        filled = rows.loc[cells.index].filter(["patient", VISIT]).assign(**{name: cells})
        # A cell that is no number is empty by now and has a fault, so it is no conflict as well.
        if conflicts := visit_conflicts(filled[filled[name] != ""], name):
            faults += conflicts
            varying_within_a_visit.append(name)
        first = cells.groupby(visit_of_row[cells.index]).first().astype(object)
        table[name] = first.reindex(visits, fill_value="")
    lines = [f"row {row}: {cause}" for row, cause in sorted(faults)]
    refuse_faults(
        dataset.source, lines, [_remedy(name, asked_by) for name in varying_within_a_visit]
    )
    return Clinical(pd.DataFrame(table, index=visits), units)


def _decimal_marks_of_file(rows: pd.DataFrame) -> set[str]:
    """Return the decimal marks that are used in any column that describes the visits."""
    texts: set[str] = set()
    for name in rows:
        if name not in STRUCTURAL_COLUMNS:
            texts.update(rows[name].unique())
    return decimal_marks(texts)


def _remedy(name: str, asked_by: str) -> str:
    """Return the advice for a column that has several values within one visit."""
    return (
        f"{asked_by}: {name} needs one value for each visit. If it names the recorder or the kind "
        f"of sound, give data.device={name} or data.sound={name} instead, and the report has the "
        "figures of each. If people were seen more than once, add data.visit=NAME."
    )


def as_numbers(cells: pd.Series) -> Array:
    """Return the cells as floats, with NaN where one is not a number."""
    return np.array([parse_number(text) for text in cells], float)


def is_numeric(cells: pd.Series) -> bool:
    """Return whether every non-empty cell is a number."""
    return not np.isnan(as_numbers(cells[cells != ""])).any()
