"""Reads a file of embeddings: CSV, Parquet, `.npy` or `.npz`. The format is told by content."""

import csv
import io
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.base.files import read_start, read_text
from tbsearch.data.tables.manifest_columns import spellings_of
from tbsearch.data.tables.table import column_name, parse_number
from tbsearch.errors import InputError
from trainables.examples import Array

_MOST_BYTES = 4 * 10**9
"""The largest file of embeddings that is read."""


@dataclass(frozen=True)
class EmbeddingFile:
    """A file's content, before anyone has said which of its columns are features."""

    columns: pd.DataFrame
    """The cells under lower-case headers. Rows are numbered as in an editor, or else from 1."""
    vectors: Array | None = None
    """The features, if the file has them as one array. `columns` then only identify the clips."""


def read_embedding_file(path: Path) -> EmbeddingFile:
    """Return a file's content. Raise `InputError` if it is unreadable, or has no rows."""
    start = read_start(path, _MOST_BYTES)
    try:
        # These are the first bytes of a `.npy` file, of a zip archive such as `.npz`, and of
        # Parquet. The array in a `.npy` file has no name, so messages call it "the array".
        if start.startswith(b"\x93NUMPY"):
            content = _of_arrays(path, {"the array": np.load(path, allow_pickle=False)})
        elif start.startswith(b"PK\x03\x04"):
            content = _of_archive(path)
        elif start.startswith(b"PAR1"):
            content = _of_parquet(path)
        else:
            content = _of_text(path)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, csv.Error, zipfile.BadZipFile) as error:
        cause = str(error).strip()
        # NumPy's message names this option, which users are not meant to turn on.
        if "allow_pickle" in cause:
            cause = "it holds Python objects, which are unsafe to load. Save numbers and strings"
        raise InputError(f"{path} cannot be read as embeddings: {cause}") from None
    if not len(content.columns.index):
        raise InputError(f"{path} has no rows")
    names = content.columns.columns
    repeated = names[names.duplicated() & (names != "")]
    if len(repeated):
        raise InputError(f"{path}: the column {repeated[0]} appears more than once")
    return content


def _of_archive(path: Path) -> EmbeddingFile:
    """Read a `.npz` file, which holds either one matrix with its columns, or a vector per clip."""
    with zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(
                f"{path} is a workbook or another archive. Save the embeddings as CSV, Parquet, "
                ".npy or .npz."
            )
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    # If every array's name ends in an extension, each is the vector of the audio file at that path.
    # A lone array is taken for the matrix, whatever its name.
    if len(arrays) > 1 and all(re.search(r"\w\.\w+$", name) for name in arrays):
        vectors = stacked(path, list(arrays.values()))
        arrays = {"path": np.array(list(arrays)), "vectors": vectors}
    return _of_arrays(path, arrays)


def _of_arrays(path: Path, arrays: dict[str, Array]) -> EmbeddingFile:
    """Take the one matrix as the features, and each array with a value per row as a column.

    Other arrays are ignored, unless their names suggest that they were meant to identify the clips.
    """
    matrices = [name for name, array in arrays.items() if array.ndim > 1]
    if len(matrices) > 1:
        raise InputError(f"{path}: {' or '.join(matrices):.200} could be the embeddings. Keep one.")
    if not matrices or arrays[matrices[0]].ndim > 2:
        shapes = ", ".join(f"{name} is {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{path} needs an array of clips x features, but {shapes:.200}. If a clip has several "
            "vectors, average them."
        )
    vectors = arrays[matrices[0]]
    # The kinds are floats, signed and unsigned integers, and booleans.
    if vectors.dtype.kind not in "fiub":
        raise InputError(f"{path}: {matrices[0]} holds {vectors.dtype}, and not real numbers")
    columns = pd.DataFrame(index=range(1, len(vectors) + 1))
    for name, array in arrays.items():
        if array.ndim == 1 and len(array) == len(vectors):
            columns[column_name(name)] = array.astype(str)
        elif array.ndim == 1 and re.search("path|file|start|end", name.lower()):
            raise InputError(
                f"{path}: {name} has {len(array):,} values, but {matrices[0]} has {len(vectors):,}"
            )
    return EmbeddingFile(columns, vectors)


def _of_parquet(path: Path) -> EmbeddingFile:
    """Read a Parquet file, whose features are either separate columns or one column of lists."""
    import pyarrow
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            # Without its metadata, pandas' index is a column like any other.
            table = parquet.read_table(file).to_pandas(ignore_metadata=True)
    except pyarrow.ArrowException as error:
        # `read_embedding_file` turns this into a message for the user.
        raise ValueError(error) from None
    table = table.set_axis(range(1, len(table) + 1)).rename(columns=column_name)
    list_columns = [
        name
        for name, cells in table.items()
        if cells.dtype == object and any(isinstance(cell, np.ndarray) for cell in cells)
    ]
    if len(list_columns) > 1:
        raise InputError(
            f"{path}: {' or '.join(list_columns):.200} could be the embeddings. Keep one."
        )
    if not list_columns:
        return EmbeddingFile(table)
    return EmbeddingFile(
        table.drop(columns=list_columns), stacked(path, table[list_columns[0]].tolist())
    )


def stacked(path: Path | str, vectors: list[Array | None]) -> Array:
    """Return the vectors as the rows of a matrix. A missing one is a row of NaN.

    Axes of length 1 are dropped, so a vector may come as 1 x features. `path` is for messages,
    which count rows from 1.
    """
    present = {
        number: np.atleast_1d(np.squeeze(vector))
        for number, vector in enumerate(vectors)
        if vector is not None
    }
    first_vector = next(iter(present.values()), np.empty(0))
    shape = first_vector.shape
    rows = np.full((len(vectors), shape[-1]), np.nan)
    for number, vector in present.items():
        if vector.ndim > 1 or vector.dtype == object:
            raise InputError(
                f"{path}, row {number + 1}: a clip needs one vector. Average its vectors first."
            )
        if vector.shape != shape:
            raise InputError(
                f"{path}, row {number + 1}: it has {len(vector):,} values, and the first row "
                f"{shape[0]:,}"
            )
        rows[number] = vector
    return rows


def _of_text(path: Path) -> EmbeddingFile:
    """Read a table of text, with or without a header."""
    text = read_text(path)
    first_line, _, body = text.partition("\n")
    if not first_line.strip():
        raise InputError(f"{path} is empty, or begins with an empty line")
    # The comma is tried last, since beside another separator it may be a decimal mark.
    separator = next((mark for mark in ";\t," if mark in first_line), " ")
    header = next(csv.reader([first_line.strip("\r ")], delimiter=separator, skipinitialspace=True))
    has_header = _is_header(header)
    # A line with only its first cell filled is a title, as a spreadsheet saves one.
    if len(header) > 1 and not any(header[1:]):
        raise InputError(f"{path}: its first line names no features. Delete any title above them.")
    if not has_header:
        body = text
        # The first line is a clip. Columns are then named by their position, except that a first
        # column of words holds the paths. The other names are added once the table's width is
        # known.
        header = ["path"] if _is_word(header[0]) else ["0"]
    if not body.strip():
        return EmbeddingFile(pd.DataFrame())
    has_decimal_commas = separator != "," and bool(re.search(r"\d,\d", body))
    table = pd.read_csv(
        io.StringIO(body),
        sep=separator,
        header=None,
        decimal="," if has_decimal_commas else ".",
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,  # A column's type is then inferred from all of its rows at once.
    )
    # Blank lines were read too, so that rows get an editor's line numbers. Now they are dropped.
    first_row_number = 2 if has_header else 1
    table = table.set_axis(table.index + first_row_number).dropna(how="all")
    if not has_header:
        header += map(str, range(1, table.shape[1]))
    if table.shape[1] != len(header):
        raise InputError(f"{path} has {table.shape[1]:,} cells under {len(header):,} columns")
    return EmbeddingFile(table.set_axis(list(map(column_name, header)), axis=1))


def _is_header(cells: list[str]) -> bool:
    """Return whether a file's first line names its columns, rather than holding a clip."""
    filled = [cell for cell in cells if cell]
    if filled == [str(number) for number in range(len(filled))]:  # As pandas names columns.
        return True
    # A word in the first of several cells shows nothing, since it may be a clip's path.
    if any(_is_word(cell) for cell in cells[1:] or cells):
        return True
    return column_name(cells[0]) in spellings_of("path")


def _is_word(cell: str) -> bool:
    """Return whether a cell is filled with something other than a number."""
    return bool(cell) and cell.lower() not in ("nan", "inf", "-inf") and parse_number(cell) is None
