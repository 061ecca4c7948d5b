"""Tells an embeddings file's features from the columns that identify its clips and patients."""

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
"""The headers that pandas writes for an index without a name. One of them is empty."""
_OTHER_NAMES_OF_PATHS = ("paths", "files", "filenames", "name")
"""What `.npz` files and openSMILE call the paths. These count only if no usual name is present."""


@dataclass(frozen=True)
class EmbeddingTable:
    """One vector of features for each row of a file."""

    source: Path | str
    """The file, or a description of another origin, as messages name it."""
    values: Array
    """Rows x features. A cell that holds no number is NaN."""
    columns: tuple[str, ...]
    """The features' names; those of an array are their places, from 0."""
    clips: pd.DataFrame
    """What identifies each row's clip: those of `path`, `start` and `end` that the file has. The
    index is the file's row number. Times are in seconds, and an empty one is NaN."""
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def of_vectors(source: Path | str, vectors: Array, clips: pd.DataFrame) -> "EmbeddingTable":
        """Return the table of an array of rows x features, whose features have no names."""
        columns = tuple(map(str, range(vectors.shape[1])))
        return EmbeddingTable(source, _as_float32(vectors), columns, clips)


def read_embeddings(path: Path, manifest: Manifest, known: Sequence[str] = ()) -> EmbeddingTable:
    """Read a file of embeddings. Columns that the manifest has too are no features.

    When a model is applied, `known` names its features, and they decide which columns are taken.
    """
    file = read_embedding_file(path)
    roles = _roles(path, file, manifest)
    clips = pd.DataFrame(index=file.columns.index)
    for role, name in roles.items():
        cells = file.columns[name]
        clips[role] = _paths(cells) if role == "path" else _seconds(path, cells)
    if "duration" in clips:
        # `_roles` gives a duration only beside a start, and without an end.
        clips["end"] = clips["start"] + clips.pop("duration")
    others = file.columns.drop(columns=list(roles.values()))
    # Such a file can only be matched to the manifest by the order of its rows.
    if "path" not in roles:
        _refuse_another_order(path, others, manifest, beside_vectors=file.vectors is not None)

    others = others.loc[:, [not _INDEX_OF_PANDAS.fullmatch(name) for name in others]]
    # If the features came as one array, no column is a feature.
    if file.vectors is not None:
        passed_over = list(others)
        table = EmbeddingTable.of_vectors(path, file.vectors, clips)
    else:
        passed_over = _descriptive_columns(list(others), manifest, known)
        table = _of_columns(path, others.drop(columns=passed_over), clips, manifest)
    if not table.columns:
        raise InputError(f"{path} has no column of features, besides those of the manifest")
    if passed_over:
        names = f"{', '.join(passed_over):.300}"
        table.warnings.append(f"These columns of {path.name} are not taken as features: {names}.")
    return table


def _roles(path: Path, file: EmbeddingFile, manifest: Manifest) -> dict[str, str]:
    """Return the name of the file's column for each role that it has.

    The roles are `path`, `start`, and `end` or `duration`. A column that is named as in the
    manifest is preferred to one of another usual name.
    """
    names = list(file.columns.columns)
    roles = {}
    for role in ("path", "start", "end", "duration"):
        name_in_manifest = column_name(getattr(manifest.options, role) or role)
        if name_in_manifest in names:
            matches = [name_in_manifest]
        elif role == "path":
            matches = _path_columns(file.columns)
        else:
            matches = _time_columns(names, role)
        if len(matches) > 1:
            raise InputError(
                f"{path}: {' or '.join(matches)} could be the {role} column. Keep one."
            )
        if matches:
            roles[role] = matches[0]
    # An offset is the end beside a start, and otherwise the start.
    for name in _time_columns(names, "offset"):
        if name not in roles.values():
            roles.setdefault("end" if "start" in roles else "start", name)
    if "start" not in roles or "end" in roles:  # A duration is then a feature like any other.
        roles.pop("duration", None)
    return roles


def _path_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that could hold the audio files' paths."""
    names = list(table.columns)
    for spellings in (spellings_of("path"), _OTHER_NAMES_OF_PATHS):
        if matches := [name for name in names if name in spellings]:
            return matches
    # A table whose index holds the paths is written without a header for them.
    # In CSV that index is the first column, and in Parquet it is the last.
    for name in names[:1] + names[-1:]:
        if _INDEX_OF_PANDAS.fullmatch(name) and _is_text(table[name]):
            return [name]
    return []


def _time_columns(names: list[str], role: str) -> list[str]:
    """Return the names that have this role, whether singular or plural."""
    return [name for name in names if role in (role_of(name), role_of(name.removesuffix("s")))]


def _refuse_another_order(
    path: Path, columns: pd.DataFrame, manifest: Manifest, beside_vectors: bool
) -> None:
    """Raise `InputError` if a file without paths shows that it is not in the manifest's order.

    `beside_vectors` says that the features are a separate array. An unknown column is then no
    feature, and is refused because it may name the audio.
    """
    remedy = "Give it a column path, with start and end if the clips have those."
    for name, cells in columns.items():
        if _is_patient_column(name, manifest):
            fits = _agrees(cells, manifest.cells["patient"])
        elif name in manifest.cells:
            fits = _agrees(cells, manifest.cells[name])
        elif _INDEX_OF_PANDAS.fullmatch(name):
            # pandas' row numbers are out of order if the table was shuffled or sorted.
            fits = cells.is_monotonic_increasing
        elif beside_vectors:
            raise InputError(f"{path}: if {name} names the audio, call it path. Or leave it out.")
        else:
            continue
        if not fits:
            evidence = f"column {name}" if name else "index"
            raise InputError(
                f"{path} names no audio files, and its {evidence} "
                f"shows that it is not in the order of {manifest.source.name}. {remedy}"
            )


def _agrees(cells: pd.Series, manifest_cells: pd.Series) -> bool:
    """Return whether a column is consistent with the manifest's, row by row.

    If both have the same set of values, they must be equal. Otherwise they may spell their values
    differently, and each of the manifest's values must always meet the same spelling. A different
    number of rows is refused elsewhere.
    """
    if len(cells) != len(manifest_cells):
        return True
    pairs = pd.DataFrame(
        {"file": cells.astype(str).to_numpy(), "manifest": manifest_cells.to_numpy()}
    )
    pairs = pairs.drop_duplicates()
    if set(pairs["file"]) == set(pairs["manifest"]):
        return bool((pairs["file"] == pairs["manifest"]).all())
    return bool(pairs["manifest"].is_unique)


def _is_patient_column(name: str, manifest: Manifest) -> bool:
    name_in_manifest = column_name(manifest.options.patient or "patient")
    return name == name_in_manifest or name in spellings_of("patient")


def _descriptive_columns(names: list[str], manifest: Manifest, known: Sequence[str]) -> list[str]:
    """Return the columns that are no features, since they describe the patient or the clip.

    If the file has all of a model's `known` features, its other columns are returned. Otherwise the
    result is the columns that the manifest has too, or that are named like a patient, a label or
    the site.
    """
    if known and set(known) <= set(names):
        # A further column of a numbered series, such as x512 after x511, shows that these are
        # other embeddings. It is kept as a feature, so that the file is refused later.
        stems = {name.rstrip(digits) for name in known}
        return [name for name in names if name.rstrip(digits) not in stems]
    options = manifest.options
    described = {*manifest.cells.columns, *spellings_of("patient"), *spellings_of("label")}
    described |= {column_name(n) for n in (options.patient, options.label, options.site) if n}
    return [name for name in names if name in described]


def _of_columns(
    path: Path, cells: pd.DataFrame, clips: pd.DataFrame, manifest: Manifest
) -> EmbeddingTable:
    """Return the table whose features are all the columns of `cells`."""
    for name in cells.select_dtypes(exclude=["number", "bool"]):
        cells = cells.assign(**{name: _numbers(path, cells[name], manifest.options.decimal)})
    values = _as_float32(cells.to_numpy(np.float64, na_value=np.nan))
    return EmbeddingTable(path, values, tuple(cells.columns), clips)


def _numbers(path: Path, cells: pd.Series, decimal: str) -> pd.Series:
    """Return a column of features that was read as text, as floats.

    A cell without a number becomes NaN, which is a fault only if a clip uses its row. `decimal` is
    the key `data.decimal`.
    """
    texts = cells.dropna().astype(str)
    numbers = read_numbers(texts, decimal, marks_of_file=set())
    # A column without any number is no feature. Nor is one with a unit: "1.wav" reads as 1 "wav".
    if numbers.unit or not numbers.cells.any():
        raise InputError(
            f"{path}: the column {cells.name} holds {next(iter(texts), '')!r:.60} and no "
            "number. If it names the audio, call it path. Otherwise leave it out."
        )
    for row, cause in numbers.faults:
        # A number that could be misread is refused. Cells without a number are empty here.
        if numbers.cells[row]:
            raise InputError(f"{path}, row {row}: {cause}")
    return numbers.cells.map(parse_number).astype(float).reindex(cells.index)


def _is_text(cells: pd.Series | pd.DataFrame) -> bool:
    """Return whether a column holds text. Several columns under one header give False."""
    return isinstance(cells, pd.Series) and not pd.api.types.is_numeric_dtype(cells)


def _paths(cells: pd.Series) -> pd.Series:
    """Return the cells as text. openSMILE writes a name in single quotes."""
    texts = cells.fillna("").astype(str).map(clean)
    return texts.str.replace(r"^'(.*)'$", r"\1", regex=True)


def _seconds(path: Path, cells: pd.Series) -> pd.Series:
    """Return a column's times. pandas, and so openSMILE, writes them as `0 days 00:00:01.5`."""
    if pd.api.types.is_timedelta64_dtype(cells):
        return cells.dt.total_seconds()
    texts = cells.astype(object).fillna("").map(str).map(clean)
    # These are how pandas writes a missing or an open time.
    texts = texts.replace(["NaT", "nan", "inf"], "")
    seconds = seconds_in(texts.replace("0 days", "0").str.removeprefix("0 days "))
    faulty = texts[seconds.isna() & (texts != "")]
    if len(faulty):
        row, text = next(faulty.items())
        raise InputError(f"{path}, row {row}: {cells.name} {text!r} is not a time in seconds")
    return seconds


def _as_float32(values: Array) -> Array:
    """Convert to float32. Too large a value becomes infinite, and is later refused with its row."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)
