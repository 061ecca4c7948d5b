"""A manifest joined to its audio, and checked.

A *fault* is a problem with one row, such as a missing file. All faults are collected before any is
reported. `levels.py` defines patients, visits and exams.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from tbsearch.base import workers
from tbsearch.base.files import digest
from tbsearch.config.settings import DataSettings
from tbsearch.data.audio.clips import Clip, cut_clips
from tbsearch.data.audio.decoding import MISSING_FILE
from tbsearch.data.audio.measures import MEASURES
from tbsearch.data.cache import ArrayCache
from tbsearch.data.copies.faults import find_copies, find_near_copies, near_copies_warning
from tbsearch.data.embeddings.matching import with_embeddings
from tbsearch.data.levels import (
    ADDED_COLUMNS,
    DEVICE,
    NEGATIVE,
    exam_ids,
    exam_weights,
    levels_of,
    sounds_of,
    visit_ids,
)
from tbsearch.data.tables.manifest import Fault, Manifest
from tbsearch.data.tables.paths import missing_files_hint
from tbsearch.data.tables.time_columns import refuse_unused_duration
from tbsearch.errors import InputError, pluralize, refuse_faults
from trainables.examples import Array

_NEARLY_ALL = 0.9
_FEWEST_TO_SUM_UP = 3
"""A fault is reported once, and not row by row, if this share and this number of rows have it."""
_PARTICULARS = re.compile(r"'[^']*'|patient \S+|[\d.]+")
"""The parts of a fault's message that vary from row to row: quoted cells, ids and numbers."""


@dataclass(frozen=True)
class Dataset:
    """A manifest's rows that have no fault, each with its clip."""

    classes: ClassVar[tuple[int, ...]] = (0, 1)
    """The patient labels that every part of a split needs."""
    classes_text: ClassVar[str] = "of each class"
    """Those patients in a message, as in "need at least 3 patients of each class"."""

    source: Path
    """Where the manifest came from, as messages name it."""
    rows: pd.DataFrame
    """The manifest's rows, indexed by row number."""
    clips: list[Clip]
    """The clip of each of the `rows`, in the same order."""
    synthetic: bool = False
    """Whether this is the generated cohort, whose results are marked as synthetic."""
    skipped: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`row`, `path`, `patient` and `cause` of every row that was left out."""
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Each clip's `patient`, and its `visit` and `device` if the study has those keys."""
        return levels_of(self.rows)

    @cached_property
    def sounds(self) -> Array | None:
        """Each clip's kind of sound, such as cough or breath. It is None without `data.sound`."""
        return sounds_of(self.rows)

    @cached_property
    def recorders(self) -> Array:
        """For each clip, a number that stands for its combination of device and site.

        A saved model keeps a profile of the study's audio for each combination.
        """
        # Summing text concatenates it. `filter` passes over a column that the study lacks.
        joined_names = self.rows.filter([DEVICE, "site"]).sum(axis=1)
        codes, _ = pd.factorize(joined_names, sort=True)
        return np.asarray(codes)

    @cached_property
    def exam_of_clip(self) -> pd.Series:
        """The id of each clip's exam."""
        return exam_ids(self.levels)

    @cached_property
    def patients(self) -> pd.DataFrame:
        """Each patient's commonest `site`, and `label` 1 if they were ever positive."""
        return _label_and_site(self.rows, self.rows["patient"]).rename_axis("patient")

    @cached_property
    def visits(self) -> pd.DataFrame:
        """Each visit's `patient`, `label` and commonest `site`, in order of id.

        If `data.negative` lists several labels, the column `negative` says which of them the visit
        has. It is empty for a positive visit.
        """
        visit_of_clip = visit_ids(self.levels)
        table = _label_and_site(self.rows, visit_of_clip)
        table["patient"] = self.rows["patient"].groupby(visit_of_clip.to_numpy()).first()
        if NEGATIVE in self.rows:
            kinds = self.rows[NEGATIVE].groupby(visit_of_clip.to_numpy())
            table["negative"] = kinds.agg(lambda cells: " and ".join(sorted(set(cells) - {""})))
        return table

    @cached_property
    def exams(self) -> pd.DataFrame:
        """A row for each exam, in order of id.

        The columns are those of `levels` and of `visits`, and `weight`: the exam's share of its
        visit.
        """
        table = self.levels.set_axis(self.exam_of_clip.to_numpy())
        table = table[~table.index.duplicated()].sort_index()
        of_visits = self.visits.loc[visit_ids(table)].drop(columns="patient").set_axis(table.index)
        return table.join(of_visits).assign(weight=exam_weights(table))

    def by_clip(self, column: str) -> Array:
        """Return a column of `exams` with a value for each clip."""
        return np.asarray(self.exams[column].loc[self.exam_of_clip])

    @cached_property
    def measures(self) -> pd.DataFrame:
        """A row of `MEASURES` for each clip, indexed by the id of the clip's exam."""
        # The reshaping gives the array its columns even if there are no clips.
        values = np.reshape([clip.measures for clip in self.clips], (-1, len(MEASURES)))
        exams = pd.Index(self.exam_of_clip.to_numpy())
        return pd.DataFrame(values, index=exams, columns=list(MEASURES), dtype=float)

    @cached_property
    def embeddings(self) -> dict[str, pd.DataFrame]:
        """Return each file of `data.embeddings` as clips x features, under their exams' ids."""
        exams = pd.Index(self.exam_of_clip.to_numpy())
        if not self.clips:
            return {}
        tables = {}
        # Every clip has the same files and columns, so they are read off the first.
        for name, embedding in self.clips[0].embeddings.items():
            values = np.array([clip.embeddings[name].values for clip in self.clips])
            tables[name] = pd.DataFrame(values, index=exams, columns=embedding.columns)
        return tables

    @cached_property
    def digests(self) -> dict[str, str]:
        """Digests of the audio and of each column, by which a resumed run can say what changed.

        The columns `path`, `start` and `end` do not count, since the audio's digest covers the
        samples that they select. Nor does `events`, for which `MarkedDataset` adds a digest of the
        marks, nor `ADDED_COLUMNS`, which tbsearch derives from the user's columns.
        """
        parts = {"audio": digest([(clip.sound, clip.sample_rate) for clip in self.clips])}
        columns = sorted(set(self.rows) - {"path", "start", "end", "events", *ADDED_COLUMNS})
        return parts | {f"column {name}": digest(self.rows[name].tolist()) for name in columns}

    @property
    def fingerprint(self) -> str:
        """Return one digest of the whole dataset."""
        return digest(self.digests)

    def take(self, kept: np.ndarray) -> "Dataset":
        """Return the dataset with only the clips at which `kept` is true."""
        return replace(self, rows=self.rows[kept], clips=list(compress(self.clips, kept)))

    def at(self, positions: Array) -> "Dataset":
        """Return the dataset with only the clips at these positions, in manifest order."""
        return self.take(np.isin(np.arange(len(self.rows)), positions))

    def positions(self, patients: pd.Index | pd.Series | list[str]) -> np.ndarray:
        """Return the positions of these patients' clips, in manifest order."""
        return np.flatnonzero(self.rows["patient"].isin(patients))


def _label_and_site(rows: pd.DataFrame, owners: pd.Series) -> pd.DataFrame:
    """Return each owner's highest `label` and commonest `site`, in order of id.

    `owners` has the id of each row's patient or visit.
    """
    # Without a column of sites, every row has the site "".
    table = pd.DataFrame({"owner": owners, "site": rows.get("site", "")})
    counts = table.groupby(["owner", "site"]).size().sort_values(ascending=False, kind="stable")
    # The largest counts come first, so each owner's first row has its commonest site.
    sites = counts.index.to_frame(index=False).drop_duplicates("owner").set_index("owner")["site"]
    labels = rows["label"].groupby(owners.to_numpy()).max()
    return pd.DataFrame({"label": labels, "site": sites[labels.index]})


def load_dataset(
    manifest: Manifest,
    cache: ArrayCache,
    synthetic: bool = False,
    allow_copies: bool = False,
    options: DataSettings | None = None,
) -> Dataset:
    """Decode every file once, then refuse all faults together or leave their rows out.

    `options` decide which faults are looked for, and `on_error` chooses between the two outcomes.
    They are the manifest's own, unless a caller such as `check` wants to skip what a run would
    refuse. `allow_copies` is as for `assemble_dataset`.
    """
    clips, faults = read_clips(manifest, cache)
    manifest, clips, embedding_faults = with_embeddings(manifest, clips)
    return assemble_dataset(
        manifest,
        clips,
        faults + embedding_faults,
        synthetic,
        allow_copies,
        options or manifest.options,
    )


def read_clips(manifest: Manifest, cache: ArrayCache) -> tuple[dict[int, Clip], list[Fault]]:
    """Return the clips by row number, and the faults of the manifest and of its audio."""
    # Each file is decoded once, for all of its spans. A span is a row's number, start and end.
    spans: dict[str, list[tuple[int, float, float]]] = {}
    for row, path, start, end in manifest.rows[["path", "start", "end"]].itertuples():
        # A row that fails this test already has a fault in `manifest.faults`.
        if path and start < end:
            spans.setdefault(path, []).append((row, start, end))

    def cut_file(path: str) -> dict[int, Clip | str]:
        return cut_clips(path, spans[path], cache, manifest.options.strict)

    clip_or_cause: dict[int, Clip | str] = {}
    for of_file in workers.threaded(cut_file, spans):
        clip_or_cause |= of_file
    clips = {row: clip for row, clip in sorted(clip_or_cause.items()) if isinstance(clip, Clip)}
    # Refuse an unused column that looks like the clips' durations. Runs of format 1, which alone
    # have `strict` false, did not.
    if manifest.options.strict:
        file_seconds = pd.Series(
            {row: clip.whole_seconds for row, clip in clips.items()}, dtype=float
        )
        refuse_unused_duration(manifest.source, manifest.cells, file_seconds, manifest.options)
    faults = [Fault(row, cause) for row, cause in clip_or_cause.items() if isinstance(cause, str)]
    return clips, manifest.faults + faults


def assemble_dataset(
    manifest: Manifest,
    clips: dict[int, Clip],
    faults: list[Fault],
    synthetic: bool,
    allow_copies: bool,
    options: DataSettings,
) -> Dataset:
    """Look for silent and copied audio, then refuse or leave out the rows with a fault.

    `clips` and `faults` are what `read_clips` returns. `allow_copies` is for audio that is only
    scored or pre-trained on, and allows silence too. A *near copy* is a sound that was encoded
    anew, and is recognised by its acoustic fingerprint.
    """
    rows = manifest.rows
    near_copies: list[Fault] = []
    if not allow_copies:
        # Runs of format 1, which have `strict` false, accepted silent clips.
        if options.strict:
            faults = faults + _silence_faults(clips)
        faults = faults + find_copies(_without(clips, faults), rows)
        if options.near_copies == "find":
            near_copies = find_near_copies(_without(clips, faults), rows)

    # Fingerprints can match by mistake, so a near copy never stops a run. It is left out if faults
    # are skipped, and otherwise gives a warning.
    skips_faults = options.on_error == "skip"
    if skips_faults:
        faults = faults + near_copies
    skipped = resolve_faults(manifest, faults, options)
    rows = rows[~rows.index.isin(skipped["row"])]

    warnings = list(manifest.warnings)
    if len(skipped):
        warnings.append(
            f"Left out: {pluralize(len(skipped), 'row')} of {len(manifest.cells):,}, "
            "listed as skipped."
        )
    if near_copies and not skips_faults:
        warnings.append(near_copies_warning(near_copies))
    kept = [clips[row] for row in rows.index]
    return Dataset(manifest.source, rows, kept, synthetic, skipped, warnings)


def _silence_faults(clips: dict[int, Clip]) -> list[Fault]:
    return [
        Fault(row, f"the clip has no signal, in {clip.recording.path}")
        for row, clip in clips.items()
        if clip.silent
    ]


def _without(clips: dict[int, Clip], faults: list[Fault]) -> dict[int, Clip]:
    """Return the clips of the rows that have none of these faults."""
    faulty = {fault.row for fault in faults}
    return {row: clip for row, clip in clips.items() if row not in faulty}


def resolve_faults(
    manifest: Manifest, faults: Iterable[Fault], options: DataSettings
) -> pd.DataFrame:
    """Refuse the faults or, under `data.on_error=skip`, list the rows that must be left out.

    The result is the table for `Dataset.skipped`. It also has the rows whose label the user did not
    ask for, which are no faults. Faults that would leave no row are always refused.
    """
    faults = sorted(faults)
    causes: dict[int, str] = {}
    for row, cause, _ in faults:
        causes[row] = f"{causes[row]}; {cause}" if row in causes else cause
    # A row that is invalidated by another row's fault keeps any cause of its own.
    for row, cause, also_invalidates in faults:
        for other in also_invalidates:
            causes.setdefault(other, f"see row {row}: {cause}")
    none_left = len(causes) == len(manifest.rows)
    if faults and (options.on_error == "refuse" or none_left):
        try:
            refuse_faults(manifest.source, _fault_lines(manifest, faults), manifest.remedies)
        except InputError as error:
            if not none_left:
                error.add_note("To go on without these rows, add data.on_error=skip")
            raise
    for row, label in manifest.left_out.items():
        causes[row] = f"label {label!r} is neither data.positive nor data.negative"
    cells = manifest.cells.loc[sorted(causes), ["path", "patient"]]
    return cells.assign(cause=pd.Series(causes, dtype=object)).rename_axis("row").reset_index()


def _fault_lines(manifest: Manifest, faults: list[Fault]) -> list[str]:
    """Return a line for each fault, but only one for a fault that nearly every row has."""
    # Faults are of one kind if their messages are equal without the path and the other particulars.
    by_kind: dict[str, list[Fault]] = {}
    for fault in faults:
        without_path = fault.cause.replace(manifest.cells["path"][fault.row], "")
        kind = _PARTICULARS.sub("", without_path)
        by_kind.setdefault(kind, []).append(fault)
    total = len(manifest.cells)
    summaries = []
    listed_singly = []
    for same_kind in by_kind.values():
        if len(same_kind) < max(_NEARLY_ALL * total, _FEWEST_TO_SUM_UP):
            listed_singly += same_kind
            continue
        row, cause, _ = same_kind[0]
        rows = "every row" if len(same_kind) >= total else f"{len(same_kind):,} of {total:,} rows"
        summary = f"{rows}, as row {row}: {cause}"
        if cause.endswith(MISSING_FILE):
            folder = manifest.source.absolute().parent
            summary += f". {missing_files_hint(folder, manifest.cells['path'][row])}"
        summaries.append(summary)
    return summaries + [f"row {row}: {cause}" for row, cause, _ in sorted(listed_singly)]
