"""Tells an embeddings file's features from the columns that say whose they are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import digits

import numpy as np
import pandas as pd

from tbsearch.data.embeddings.files import EmbeddingFile, read_embedding_file
from tbsearch.data.tables.cells import clean
from tbsearch.data.tables.manifest import Manifest
from tbsearch.data.tables.manifest_columns import spellings_of
from tbsearch.data.tables.numbers import read_numbers
from tbsearch.data.tables.table import column_name, parse_number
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


def read_embeddings(path: Path, manifest: Manifest, known: Sequence[str] = ()) -> EmbeddingTable:
    """Read a file of embeddings. Columns that the manifest has too are no features.

    `known` are the features of a model that is applied, which then decide instead.
    """
    file = read_embedding_file(path)
    roles = _roles(path, file, manifest)
    clips = pd.DataFrame(index=file.columns.index)
    for role, name in roles.items():
        cells = file.columns[name]
        clips[role] = _paths(cells) if role == "path" else _seconds(path, cells)
    if "duration" in clips:
        clips["end"] = clips["start"] + clips.pop("duration")
    others = file.columns.drop(columns=list(roles.values()))
    if "path" not in roles:
        _refuse_another_order(path, others, manifest, file.vectors is not None)

    others = others.loc[:, [not _INDEX_OF_PANDAS.fullmatch(name) for name in others]]
    if file.vectors is not None:
        passed_over = list(others)
        table = EmbeddingTable.of_vectors(path, file.vectors, clips)
    else:
        passed_over = _no_features(list(others), manifest, known)
        table = _of_columns(path, others.drop(columns=passed_over), clips, manifest)
    if not table.columns:
        raise InputError(f"{path} has no column of features, besides those of the manifest")
    if passed_over:
        names = f"{', '.join(passed_over):.300}"
        table.warnings.append(f"These columns of {path.name} are not taken as features: {names}.")
    return table


def _roles(path: Path, file: EmbeddingFile, manifest: Manifest) -> dict[str, str]:
    """Return the columns that hold the clips' `path`, `start`, and `end` or `duration`."""
    names = list(file.columns.columns)
    roles = {}
    for role in ("path", "start", "end", "duration"):
        own = column_name(getattr(manifest.options, role) or role)
        if own in names:
            found = [own]
        elif role == "path":
            found = _path_columns(file.columns)
        else:
            found = _time_columns(names, role)
        if len(found) > 1:
            raise InputError(f"{path}: {' or '.join(found)} could be the {role} column. Keep one.")
        if found:
            roles[role] = found[0]
    # An offset is the end beside an onset, and otherwise the start.
    for name in _time_columns(names, "offset"):
        if name not in roles.values():
            roles.setdefault("end" if "start" in roles else "start", name)
    if "start" not in roles or "end" in roles:  # A duration is then a feature like any other.
        roles.pop("duration", None)
    return roles


def _path_columns(table: pd.DataFrame) -> list[str]:
    names = list(table.columns)
    for spellings in (spellings_of("path"), _OTHER_NAMES_OF_PATHS):
        if found := [name for name in names if name in spellings]:
            return found
    # A table whose index holds the paths is written without a header for them.
    for name in names[:1] + names[-1:]:
        if _INDEX_OF_PANDAS.fullmatch(name) and _is_text(table[name]):
            return [name]
    return []


def _time_columns(names: list[str], role: str) -> list[str]:
    return [name for name in names if role in (role_of(name), role_of(name.removesuffix("s")))]


def _refuse_another_order(
    path: Path, columns: pd.DataFrame, manifest: Manifest, beside_vectors: bool
) -> None:
    """Raise `InputError` if a file without paths shows that it is not in the manifest's order."""
    remedy = "Give it a column path, with start and end if the clips have those."
    for name, cells in columns.items():
        if _is_patient_column(name, manifest):
            fits = _agrees(cells, manifest.cells["patient"])
        elif name in manifest.cells:
            fits = _agrees(cells, manifest.cells[name])
        elif _INDEX_OF_PANDAS.fullmatch(name):
            fits = cells.is_monotonic_increasing
        elif beside_vectors:
            raise InputError(f"{path}: if {name} names the audio, call it path. Or leave it out.")
        else:
            continue
        if not fits:
            raise InputError(
                f"{path} names no audio files, and its {f'column {name}' if name else 'index'} "
                f"shows that it is not in the order of {manifest.source.name}. {remedy}"
            )


def _agrees(cells: pd.Series, others: pd.Series) -> bool:
    """Return whether two columns divide their rows alike, and name no one thing in two places.

    They may spell their values differently. Other numbers of rows are refused elsewhere.
    """
    if len(cells) != len(others):
        return True
    pairs = pd.DataFrame({"ours": cells.astype(str).to_numpy(), "theirs": others.to_numpy()})
    pairs = pairs.drop_duplicates()
    if set(pairs["ours"]) == set(pairs["theirs"]):
        return bool((pairs["ours"] == pairs["theirs"]).all())
    return bool(pairs["theirs"].is_unique)


def _is_patient_column(name: str, manifest: Manifest) -> bool:
    return name in (*spellings_of("patient"), column_name(manifest.options.patient or "patient"))


def _no_features(names: list[str], manifest: Manifest, known: Sequence[str]) -> list[str]:
    """Return the columns that describe the patient or the clip."""
    if known and set(known) <= set(names):
        # One more of a numbered series means other embeddings, which must be refused.
        stems = {name.rstrip(digits) for name in known}
        return [name for name in names if name.rstrip(digits) not in stems]
    options = manifest.options
    described = {*manifest.cells.columns, *spellings_of("patient"), *spellings_of("label")}
    described |= {column_name(n) for n in (options.patient, options.label, options.site) if n}
    return [name for name in names if name in described]


def _of_columns(
    path: Path, cells: pd.DataFrame, clips: pd.DataFrame, manifest: Manifest
) -> EmbeddingTable:
    for name in cells.select_dtypes(exclude=["number", "bool"]):
        cells = cells.assign(**{name: _numbers(path, cells[name], manifest.options.decimal)})
    values = _as_float32(cells.to_numpy(np.float64, na_value=np.nan))
    return EmbeddingTable(path, values, tuple(cells.columns), clips)


def _numbers(path: Path, cells: pd.Series, decimal: str) -> pd.Series:
    """Read a column that has text. A cell without a number is NaN: a fault if it is used."""
    texts = cells.dropna().astype(str)
    read = read_numbers(texts, decimal, set())
    if read.unit or not read.cells.any():
        raise InputError(
            f"{path}: the column {cells.name} holds {next(iter(texts), '')!r:.60} and no "
            "number. If it names the audio, call it path. Otherwise leave it out."
        )
    for row, cause in read.faults:
        if read.cells[row]:
            raise InputError(f"{path}, row {row}: {cause}")
    return read.cells.map(parse_number).astype(float).reindex(cells.index)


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
    seconds = seconds_in(texts.replace("0 days", "0").str.removeprefix("0 days "))
    if len(faulty := texts[seconds.isna() & (texts != "")]):
        row, text = next(faulty.items())
        raise InputError(f"{path}, row {row}: {cells.name} {text!r} is not a time in seconds")
    return seconds


def _as_float32(values: Array) -> Array:
    """A value that is too large becomes infinite, and is then refused with its row."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)
