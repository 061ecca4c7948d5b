"""A manifest joined to its audio, and checked."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch import workers
from tbsearch.data.cache import ArrayCache
from tbsearch.data.clips import Clip, cut
from tbsearch.data.copies import copies
from tbsearch.data.manifest import Fault, Manifest
from tbsearch.data.marks import read_marks
from tbsearch.errors import InputError, counted, refuse_faults
from tbsearch.files import digest
from tbsearch.settings import Data
from trainables.examples import Array


@dataclass(frozen=True)
class Dataset:
    source: Path
    rows: pd.DataFrame
    """The manifest's rows, indexed by row number."""
    clips: list[Clip]
    synthetic: bool = False
    events: list[Array] | None = None
    """For detection: each clip's coughs, as (start, end) in seconds from the clip's start."""
    skipped: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`row`, `path`, `patient` and `cause` of every row that was left out."""
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def patients(self) -> pd.DataFrame:
        """`label` and `site` by patient, in order of id. A patient's site is their commonest."""
        rows = self.rows.assign(site=self.rows.get("site", ""))
        counts = rows.groupby(["patient", "site"]).agg(label=("label", "max"), n=("label", "size"))
        commonest = counts.reset_index().sort_values("n", ascending=False, kind="stable")
        table = commonest.drop_duplicates("patient").set_index("patient").sort_index()
        return table.assign(label=rows.groupby("patient")["label"].max())[["label", "site"]]

    @property
    def classes(self) -> tuple[int, ...]:
        """The labels that every part of a split needs. A recording with coughs has both kinds."""
        return (0, 1) if self.events is None else (1,)

    @cached_property
    def digests(self) -> dict[str, str]:
        """Of the audio and of each column, so that a change can be named. Not of file names."""
        parts = {"audio": digest([(clip.sound, clip.sample_rate) for clip in self.clips])}
        if self.events is not None:
            parts["marked coughs"] = digest([spans.tolist() for spans in self.events])
        columns = sorted(set(self.rows) - {"path", "start", "end", "events"})
        return parts | {f"column {name}": digest(self.rows[name].tolist()) for name in columns}

    @property
    def fingerprint(self) -> str:
        return digest(self.digests)

    def positions(self, patients: pd.Index | pd.Series | list[str]) -> np.ndarray:
        """Where these patients' clips are, in manifest order."""
        return np.flatnonzero(self.rows["patient"].isin(patients))


def load_dataset(
    manifest: Manifest,
    cache: ArrayCache,
    synthetic: bool = False,
    allow_copies: bool = False,
    options: Data | None = None,
    marked: bool = False,
) -> Dataset:
    """Decode every file once, and refuse the dataset with all of its faults if it has any.

    If `marked`, the `events` files are read, and a row's label is whether it holds a cough.
    """
    options, rows = options or Data(), manifest.rows
    spans: dict[str, list[tuple[int, float, float]]] = {}
    for row, path, start, end in rows[["path", "start", "end"]].itertuples():
        if path and start < end:
            spans.setdefault(path, []).append((row, start, end))
    found: dict[int, Clip | str] = {}
    for part in workers.threaded(lambda path: cut(path, spans[path], cache), spans):
        found |= part

    clips = {row: clip for row, clip in sorted(found.items()) if isinstance(clip, Clip)}
    faults = manifest.faults + [Fault(r, why) for r, why in found.items() if isinstance(why, str)]
    if marked:
        marks = read_marks(manifest, clips, options.event_labels, faults)
        rows = rows.assign(label=[int(len(marks.get(row, ())) > 0) for row in rows.index])
    if not allow_copies:
        faulty = {fault.row for fault in faults}
        faults += copies({row: clip for row, clip in clips.items() if row not in faulty}, rows)

    skipped = settle(manifest, faults, options)
    rows = rows[~rows.index.isin(skipped["row"])]
    events = [marks[row] for row in rows.index] if marked else None
    kept = [clips[row] for row in rows.index]
    dropped = (
        f"Left out: {counted(len(skipped), 'row')} of {len(manifest.cells):,}, listed as skipped."
    )
    warnings = manifest.warnings + [dropped] * bool(len(skipped))
    return Dataset(manifest.source, rows, kept, synthetic, events, skipped, warnings)


def settle(manifest: Manifest, faults: Iterable[Fault], options: Data) -> pd.DataFrame:
    """Refuse the faults or, under `data.on_error=skip`, list the rows that must be left out."""
    faults = sorted(faults)
    causes: dict[int, str] = {}
    for row, cause, _ in faults:
        causes[row] = f"{causes[row]}; {cause}" if row in causes else cause
    for row, cause, taints in faults:
        for other in taints:
            causes.setdefault(other, f"see row {row}: {cause}")
    none_left = len(causes) == len(manifest.rows)
    if faults and (options.on_error == "refuse" or none_left):
        try:
            refuse_faults(manifest.source, [f"row {row}: {cause}" for row, cause, _ in faults])
        except InputError as error:
            if not none_left:
                error.add_note("To go on without these rows, add data.on_error=skip")
            raise
    for row, label in manifest.left_out.items():
        causes[row] = f"label {label!r} is neither data.positive nor data.negative"
    cells = manifest.cells.loc[sorted(causes), ["path", "patient"]]
    return cells.assign(cause=pd.Series(causes, dtype=object)).rename_axis("row").reset_index()
