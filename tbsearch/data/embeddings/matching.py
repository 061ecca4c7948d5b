"""Gives each clip its row of every embeddings file."""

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
    given: Mapping[str, EmbeddingTable] | None = None,
    known: Mapping[str, Sequence[str]] | None = None,
) -> tuple[Manifest, dict[int, Clip], list[Fault]]:
    """Return the manifest with further warnings, the clips with their embeddings, and new faults.

    The embeddings are those of `data.embeddings`, unless tables are `given`. For a model that
    is applied, `known` has the names of each one's features.
    """
    files = manifest.options.embeddings
    warnings = list(manifest.warnings)
    faults = []
    tables = given or {
        name: read_embeddings(path, manifest, (known or {}).get(name, ()))
        for name, path in files.items()
    }
    found: dict[int, dict[str, Embedding]] = {row: {} for row in clips}
    for name, table in tables.items():
        warnings += table.warnings
        if "path" in table.clips:
            matches = _by_path_and_times(table, manifest, clips)
        else:
            matches = _in_order(table, manifest, clips)
            if not given:
                warnings.append(
                    f"{_name(table)} names no audio files, so its {len(table.values):,} rows are "
                    f"taken to be in the order of {manifest.source.name}. That cannot be checked."
                )
        for row, match in matches:
            cause = match if isinstance(match, str) else _not_finite(table, match)
            if cause:
                faults.append(Fault(row, cause))
            else:
                found[row][name] = Embedding(table.values[match], table.columns)
    if tables:
        clips = {row: replace(clip, embeddings=found[row]) for row, clip in clips.items()}
    return replace(manifest, warnings=warnings), clips, faults


def _in_order(
    table: EmbeddingTable, manifest: Manifest, clips: dict[int, Clip]
) -> Iterator[tuple[int, int | str]]:
    """Yield each manifest row with its place in a table that names no files."""
    remedy = "Give it a column path, with start and end if the clips have those."
    if manifest.source.is_dir():
        raise InputError(
            f"{table.source} names no audio files, and a folder has no order. {remedy}"
        )
    if len(table.values) != len(manifest.cells):
        raise InputError(
            f"{table.source} names no audio files, and has {pluralize(len(table.values), 'row')} "
            f"where {manifest.source} has {len(manifest.cells):,}. {remedy}"
        )
    for place, row in enumerate(manifest.cells.index):
        if row in clips:
            yield row, place


def _by_path_and_times(
    table: EmbeddingTable, manifest: Manifest, clips: dict[int, Clip]
) -> Iterator[tuple[int, int | str]]:
    """Yield each manifest row with its place in the table, or with why it has none."""
    files = {row: os.path.realpath(clip.recording.path) for row, clip in clips.items()}
    places = _places_by_file(table, manifest, set(files.values()))
    spans: dict[str, set[tuple[int, int]]] = {}
    for row, clip in clips.items():
        spans.setdefault(files[row], set()).add((clip.first, clip.stop))
    times = {role: table.clips[role].to_numpy() for role in ("start", "end") if role in table.clips}
    for row, clip in clips.items():
        own = places.get(files[row], [])
        fitting = [n for n in own if _is_at(clip, {role: each[n] for role, each in times.items()})]
        if own and not times and len(spans[files[row]]) > 1:
            yield row, f"{_name(table)} has no start and end, to tell the clips of a file apart"
        elif len(fitting) > 1:
            rows = " and ".join(map(str, table.clips.index[fitting[:3]]))
            yield row, f"{_name(table)} has several rows for this clip: {rows}"
        elif fitting:
            yield row, fitting[0]
        elif own:
            start = clip.first / clip.sample_rate
            end = clip.stop / clip.sample_rate
            yield row, f"{_name(table)} has this file, but not from {start:.3f} to {end:.3f} s"
        else:
            yield row, f"{_name(table)} has no row for {clip.recording.path}"


def _places_by_file(
    table: EmbeddingTable, manifest: Manifest, wanted: set[str]
) -> dict[str, list[int]]:
    """Return the table's rows by the file that they name.

    Paths count from the first folder in which any exists: the table's, the manifest's, or the
    working one. Names alone are never compared, as two studies may both have a `1.wav`.
    """
    texts = table.clips["path"]
    source = manifest.source.absolute()
    folders = [Path(table.source).parent, source if source.is_dir() else source.parent, Path.cwd()]
    for folder in folders:
        located = locate(folder, set(texts))[0]
        if any(map(os.path.isfile, located.values())):
            break
    files = texts.map({text: file and os.path.realpath(file) for text, file in located.items()})
    if wanted and wanted.isdisjoint(files):
        raise InputError(
            f"{table.source} names none of the audio of {manifest.source}. Its first path is "
            f"{texts.iloc[0]}, and a clip is in {min(wanted)}. Write the paths from the folder of "
            "either file."
        )
    return {file: own.tolist() for file, own in files.groupby(files).indices.items()}


def _is_at(clip: Clip, times: dict[str, float]) -> bool:
    """Return whether a row's times are the clip's. An empty one is the file's start or end."""
    start = clip.first / clip.sample_rate
    end = clip.stop / clip.sample_rate
    if "start" in times and abs(np.nan_to_num(times["start"]) - start) > _SAME_TIME:
        return False
    if "end" not in times:
        return True
    if not times["end"] < clip.whole_seconds:  # Also if it is NaN.
        within = not times["end"] > clip.whole_seconds + END_TOLERANCE
        return within and clip.whole_seconds - end <= _SAME_TIME
    return abs(times["end"] - end) <= _SAME_TIME


def _not_finite(table: EmbeddingTable, place: int) -> str | None:
    faulty = np.flatnonzero(~np.isfinite(table.values[place]))
    if not len(faulty):
        return None
    return (
        f"{_name(table)}, row {table.clips.index[place]}, has no finite number in the column "
        f"{table.columns[faulty[0]]}"
    )


def _name(table: EmbeddingTable) -> str:
    return Path(table.source).name
