"""Tells an embeddings file's features from the columns that say whose they are."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.data.embeddings.files import EmbeddingFile, read_embedding_file
from tbsearch.data.tables.cells import clean
from tbsearch.data.tables.manifest import Manifest
from tbsearch.data.tables.manifest_columns import spellings_of
from tbsearch.data.tables.table import column_name
from tbsearch.data.tables.time_names import role_of, seconds_in
from tbsearch.errors import InputError
from trainables.examples import Array

_INDEX_OF_PANDAS = re.compile(r"|unnamed:_\d+|__index_level_\d+__")
_OTHER_NAMES_OF_PATHS = ("paths", "files", "filenames", "name")
"""Those of arrays, and openSMILE's. They count only where there is no usual one."""


@dataclass(frozen=True)
class EmbeddingTable:
    """One vector of features for each row of a file."""

    source: Path | str
    values: Array
    """Rows x features. A cell that holds no number is NaN."""
    columns: tuple[str, ...]
    """The features' names; those of an array are their places, from 0."""
    clips: pd.DataFrame
    """By row number: any `path`, `start` and `end`. An empty time is NaN."""
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def of_vectors(source: Path | str, vectors: Array, clips: pd.DataFrame) -> "EmbeddingTable":
        columns = tuple(map(str, range(vectors.shape[1])))
        return EmbeddingTable(source, _as_float32(vectors), columns, clips)


def read_embeddings(path: Path, manifest: Manifest) -> EmbeddingTable:
    """Read a file of embeddings. Columns that the manifest has too are no features."""
    file = read_embedding_file(path)
    roles = _roles(path, file, manifest)
    clips = pd.DataFrame(index=file.columns.index)
    for role, name in roles.items():
        cells = file.columns[name]
        clips[role] = _paths(cells) if role == "path" else _seconds(path, cells)
    if file.vectors is not None:
        table = EmbeddingTable.of_vectors(path, file.vectors, clips)
    else:
        table = _of_columns(path, file.columns.drop(columns=list(roles.values())), clips, manifest)
    if not table.columns:
        raise InputError(f"{path} has no column of features, besides those of the manifest")
    return table


def _roles(path: Path, file: EmbeddingFile, manifest: Manifest) -> dict[str, str]:
    """Return the names of the columns that hold the clips' `path`, `start` and `end`."""
    names, roles = list(file.columns.columns), {}
    for role in ("path", "start", "end"):
        own = column_name(getattr(manifest.options, role) or role)
        if role == "path":
            found = [name for name in names if name in spellings_of("path")]
            found = found or [name for name in names if name in _OTHER_NAMES_OF_PATHS]
            # A table whose index holds the paths is written without a header for them.
            found = (
                found
                or [
                    name
                    for name in names[:1] + names[-1:]
                    if _INDEX_OF_PANDAS.fullmatch(name) and _is_text(file.columns[name])
                ][:1]
            )
        else:
            found = [name for name in names if role_of(name.removesuffix("s")) == role]
            found = found or [name for name in names if role_of(name) == role]
        if own in names:
            found = [own]
        if len(found) > 1:
            raise InputError(f"{path}: {' or '.join(found)} could be the {role} column. Keep one.")
        if found:
            roles[role] = found[0]
    return roles


def _of_columns(
    path: Path, cells: pd.DataFrame, clips: pd.DataFrame, manifest: Manifest
) -> EmbeddingTable:
    options = manifest.options
    described = {*manifest.cells.columns, *spellings_of("patient"), *spellings_of("label")}
    described |= {column_name(name) for name in (options.patient, options.label) if name}
    passed_over = [name for name in cells if name in described]
    is_feature = [not (name in described or _INDEX_OF_PANDAS.fullmatch(name)) for name in cells]
    cells = cells.loc[:, is_feature]
    for name in cells.select_dtypes(exclude=["number", "bool"]):
        numbers = pd.to_numeric(cells[name].astype(str).str.replace(",", "."), errors="coerce")
        if numbers.isna().all():
            example = next(iter(cells[name].dropna()), "")
            raise InputError(
                f"{path}: the column {name} holds {str(example)!r:.60} and no number. If it "
                "names the audio, call it path. Otherwise leave it out."
            )
        cells = cells.assign(**{name: numbers})
    warnings = []
    if passed_over:
        warnings.append(
            f"These columns of {path.name} describe the patient or the clip, and are not taken as "
            f"features: {', '.join(passed_over):.300}."
        )
    values = _as_float32(cells.to_numpy(np.float64, na_value=np.nan))
    return EmbeddingTable(path, values, tuple(cells.columns), clips, warnings)


def _is_text(cells: pd.Series | pd.DataFrame) -> bool:
    return isinstance(cells, pd.Series) and not pd.api.types.is_numeric_dtype(cells)


def _paths(cells: pd.Series) -> pd.Series:
    """Return the cells as text. openSMILE writes a name in single quotes."""
    return cells.fillna("").astype(str).map(clean).str.replace(r"^'(.*)'$", r"\1", regex=True)


def _seconds(path: Path, cells: pd.Series) -> pd.Series:
    """Return a column's times. pandas, and so openSMILE, writes them as `0 days 00:00:01.5`."""
    if pd.api.types.is_timedelta64_dtype(cells):
        return cells.dt.total_seconds()
    texts = cells.astype(object).fillna("").map(str).map(clean).replace(["NaT", "nan", "inf"], "")
    seconds = seconds_in(texts.str.removeprefix("0 days "))
    if len(faulty := texts[seconds.isna() & (texts != "")]):
        row, text = next(faulty.items())
        raise InputError(f"{path}, row {row}: {cells.name} {text!r} is not a time in seconds")
    return seconds


def _as_float32(values: Array) -> Array:
    """A value that is too large becomes infinite, and is then refused with its row."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)
