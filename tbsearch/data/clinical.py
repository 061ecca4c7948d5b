"""Clinical columns: one value per patient, with gaps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.manifest import STRUCTURAL_COLUMNS, conflicts
from tbsearch.data.table import parse_number, require_column
from tbsearch.errors import InputError, refuse_faults
from trainables.examples import Array

_MISSING = ("", "na", "n/a", "nan", "null", "#n/a", "?", "-")


def clinical_table(dataset: Dataset, columns: Sequence[str]) -> pd.DataFrame:
    """Lower-case text by patient, empty where a value is missing."""
    table, faults = pd.DataFrame(index=dataset.patients.index), []
    for asked in columns:
        name = require_column(dataset.source, dataset.rows, asked, "clinical.columns")
        if name in STRUCTURAL_COLUMNS:
            raise InputError(f"clinical.columns: {name} is not a clinical column")
        rows = dataset.rows[["patient"]].assign(**{name: dataset.rows[name].str.casefold()})
        rows = rows[~rows[name].isin(_MISSING)]
        unreadable = np.isnan(as_numbers(rows[name]))
        if rows.empty:
            raise InputError(f"clinical.columns: the column {name} of {dataset.source} is empty")
        if unreadable.mean() < 0.5:
            faults += [
                (row, f"{name} {text!r} is not a number, as most of that column is")
                for row, text in rows.loc[unreadable, name].items()
            ]
        faults += conflicts(rows, name)
        table[name] = rows.groupby("patient")[name].first().reindex(table.index, fill_value="")
    refuse_faults(dataset.source, [f"row {row}: {cause}" for row, cause in sorted(faults)])
    return table


def as_numbers(cells: pd.Series) -> Array:
    return np.array([parse_number(text) for text in cells], float)


def is_numeric(cells: pd.Series) -> bool:
    return not np.isnan(as_numbers(cells[cells != ""])).any()
