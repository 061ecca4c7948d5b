"""Gives each clip its row of every embeddings file.

Here a *row* is a row number of the manifest, and a *place* is a position in a table of embeddings,
counted from 0.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tbsearch.data.audio.clips import END_TOLERANCE, Clip, Embedding
from tbsearch.data.embeddings.table import EmbeddingTable, read_embeddings
from tbsearch.data.tables.manifest import Fault, Manifest
from tbsearch.data.tables.paths import locate
from tbsearch.errors import InputError, pluralize

_SAME_TIME = 0.011
"""Seconds by which two tables may differ, as one of them may have rounded."""


def with_embeddings(
    manifest: Manifest,
    clips: dict[int, Clip],
    supplied: Mapping[str, EmbeddingTable] | None = None,
    known: Mapping[str, Sequence[str]] | None = None,
) -> tuple[Manifest, dict[int, Clip], list[Fault]]:
    """Return the manifest with further warnings, the clips with their embeddings, and new faults.

    The embeddings are read from the files of `data.embeddings`, unless tables are `supplied`, as
    they are by a model that MLflow serves. When a trained model is applied, `known` has the names
    of the features that it was trained on. Both are keyed by the names in `data.embeddings`.
    """
    warnings = list(manifest.warnings)
    faults = []
    known = known or {}
    tables = supplied or {
        name: read_embeddings(path, manifest, known.get(name, ()))
        for name, path in manifest.options.embeddings.items()
    }
    embeddings: dict[int, dict[str, Embedding]] = {row: {} for row in clips}
    for name, table in tables.items():
        warnings += table.warnings
        if "path" in table.clips:
            matches = _by_path_and_times(table, manifest, clips)
        else:
            matches = _in_order(table, manifest, clips)
            # A supplied table came in the same rows as the paths, so its order is not in doubt.
            if not supplied:
                warnings.append(
                    f"{_name(table)} names no audio files, so its {len(table.values):,} rows are "
                    f"taken to be in the order of {manifest.source.name}. That cannot be checked."
                )
        # A match is a place in the table, or a message on why the row has none.
        for row, match in matches:
            cause = match if isinstance(match, str) else _not_finite(table, match)
            if cause:
                faults.append(Fault(row, cause))
            else:
                embeddings[row][name] = Embedding(table.values[match], table.columns)
    if tables:
        clips = {row: replace(clip, embeddings=embeddings[row]) for row, clip in clips.items()}
    return replace(manifest, warnings=warnings), clips, faults


def _in_order(
    table: EmbeddingTable, manifest: Manifest, clips: dict[int, Clip]
) -> Iterator[tuple[int, int | str]]:
    """Yield each manifest row with its place in a table that names no files."""
    remedy = "Give it a column path, with start and end if the clips have those."
    # The user gave a folder of audio in place of a manifest.
    if manifest.source.is_dir():
        raise InputError(
            f"{table.source} names no audio files, and a folder has no order. {remedy}"
        )
    if len(table.values) != len(manifest.cells):
        raise InputError(
            f"{table.source} names no audio files, and has {pluralize(len(table.values), 'row')} "
            f"where {manifest.source} has {len(manifest.cells):,}. {remedy}"
        )
    # Places count all of the manifest's rows, including those that have no clip.
    for place, row in enumerate(manifest.cells.index):
        if row in clips:
            yield row, place


def _by_path_and_times(
    table: EmbeddingTable, manifest: Manifest, clips: dict[int, Clip]
) -> Iterator[tuple[int, int | str]]:
    """Yield each manifest row with its place in the table, or with why it has none."""
    files = {row: os.path.realpath(clip.recording.path) for row, clip in clips.items()}
    places = _places_by_file(table, manifest, set(files.values()))
    # The distinct clips of each file. If there are several, only times can tell them apart.
    spans: dict[str, set[tuple[int, int]]] = {}
    for row, clip in clips.items():
        spans.setdefault(files[row], set()).add((clip.first, clip.stop))
    times = {role: table.clips[role].to_numpy() for role in ("start", "end") if role in table.clips}
    for row, clip in clips.items():
        places_of_file = places.get(files[row], [])
        fitting = []
        for place in places_of_file:
            times_at_place = {role: column[place] for role, column in times.items()}
            if _is_at(clip, times_at_place):
                fitting.append(place)
        if places_of_file and not times and len(spans[files[row]]) > 1:
            yield row, f"{_name(table)} has no start and end, to tell the clips of a file apart"
        elif len(fitting) > 1:
            # The message names at most three of them.
            rows = " and ".join(map(str, table.clips.index[fitting[:3]]))
            yield row, f"{_name(table)} has several rows for this clip: {rows}"
        elif fitting:
            yield row, fitting[0]
        elif places_of_file:
            start = clip.first / clip.sample_rate
            end = clip.stop / clip.sample_rate
            yield row, f"{_name(table)} has this file, but not from {start:.3f} to {end:.3f} s"
        else:
            yield row, f"{_name(table)} has no row for {clip.recording.path}"


def _places_by_file(
    table: EmbeddingTable, manifest: Manifest, wanted: set[str]
) -> dict[str, list[int]]:
    """Return the table's places, by the real path of the audio file that they name.

    Paths count from the first folder in which any exists: the table's, the manifest's, or the
    working one. Names alone are never compared, as two studies may both have a `1.wav`.

    `wanted` has the real paths of the manifest's audio. Raise `InputError` if the table has none of
    them.
    """
    texts = table.clips["path"]
    source = manifest.source.absolute()
    manifest_folder = source if source.is_dir() else source.parent
    for folder in (Path(table.source).parent, manifest_folder, Path.cwd()):
        located, _ = locate(folder, set(texts))
        if any(map(os.path.isfile, located.values())):
            break
    real_paths = {text: os.path.realpath(file) if file else "" for text, file in located.items()}
    # This has the file of each place. Grouping it by its own values gives each file's places.
    files = texts.map(real_paths)
    if wanted and wanted.isdisjoint(files):
        raise InputError(
            f"{table.source} names none of the audio of {manifest.source}. Its first path is "
            f"{texts.iloc[0]}, and a clip is in {min(wanted)}. Write the paths from the folder of "
            "either file."
        )
    return {file: places.tolist() for file, places in files.groupby(files).indices.items()}


def _is_at(clip: Clip, times: dict[str, float]) -> bool:
    """Return whether the `start` and `end` at a place in the table are the clip's.

    A time that `times` lacks is not compared. NaN, from an empty cell, means the file's start or
    end.
    """
    start = clip.first / clip.sample_rate
    end = clip.stop / clip.sample_rate
    if "start" in times and abs(np.nan_to_num(times["start"]) - start) > _SAME_TIME:
        return False
    if "end" not in times:
        return True
    if times["end"] < clip.whole_seconds:
        return abs(times["end"] - end) <= _SAME_TIME
    # No clip can match an end that lies well past the end of the file.
    if times["end"] > clip.whole_seconds + END_TOLERANCE:
        return False
    # The given end is NaN or the file's end, so the clip must reach the file's end.
    return clip.whole_seconds - end <= _SAME_TIME


def _not_finite(table: EmbeddingTable, place: int) -> str | None:
    """Return an error message if this row of the table lacks a finite value, else None."""
    faulty = np.flatnonzero(~np.isfinite(table.values[place]))
    if not len(faulty):
        return None
    return (
        f"{_name(table)}, row {table.clips.index[place]}, has no finite number in the column "
        f"{table.columns[faulty[0]]}"
    )


def _name(table: EmbeddingTable) -> str:
    return Path(table.source).name
