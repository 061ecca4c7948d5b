"""A manifest joined to its audio, and checked."""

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


@dataclass(frozen=True)
class Dataset:
    """A manifest's rows that have no fault, each with its clip."""

    classes: ClassVar[tuple[int, ...]] = (0, 1)
    """The patient labels that every part of a split needs."""
    classes_text: ClassVar[str] = "of each class"

    source: Path
    rows: pd.DataFrame
    """The manifest's rows, indexed by row number."""
    clips: list[Clip]
    synthetic: bool = False
    skipped: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`row`, `path`, `patient` and `cause` of every row that was left out."""
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Each clip's `patient`, and its `visit` and `device` if the study has those keys."""
        return levels_of(self.rows)

    @cached_property
    def sounds(self) -> Array | None:
        """Each clip's kind of sound, under `data.sound`."""
        return sounds_of(self.rows)

    @cached_property
    def recorders(self) -> Array:
        """Each clip's device and site together, as a number."""
        return np.asarray(
            pd.factorize(self.rows.filter([DEVICE, "site"]).sum(axis=1), sort=True)[0]
        )

    @cached_property
    def exam_of_clip(self) -> pd.Series:
        return exam_ids(self.levels)

    @cached_property
    def patients(self) -> pd.DataFrame:
        """Each patient's commonest `site`, and `label` 1 if they were ever positive."""
        return _label_and_site(self.rows, self.rows["patient"]).rename_axis("patient")

    @cached_property
    def visits(self) -> pd.DataFrame:
        """Each visit's `patient`, `label` and commonest `site`, in order of id.

        If there are several kinds of negative, `negative` has the visit's.
        """
        owners = visit_ids(self.levels)
        table = _label_and_site(self.rows, owners)
        table["patient"] = self.rows["patient"].groupby(owners.to_numpy()).first()
        if NEGATIVE in self.rows:
            kinds = self.rows[NEGATIVE].groupby(owners.to_numpy())
            table["negative"] = kinds.agg(lambda cells: " and ".join(sorted(set(cells) - {""})))
        return table

    @cached_property
    def exams(self) -> pd.DataFrame:
        """Each exam's `levels`, the columns of its visit and its `weight`, in order of id."""
        table = self.levels.set_axis(self.exam_of_clip.to_numpy())
        table = table[~table.index.duplicated()].sort_index()
        of_visits = self.visits.loc[visit_ids(table)].drop(columns="patient").set_axis(table.index)
        return table.join(of_visits).assign(weight=exam_weights(table))

    def by_clip(self, column: str) -> Array:
        """Return a column of `exams` with a value for each clip."""
        return np.asarray(self.exams[column].loc[self.exam_of_clip])

    @cached_property
    def measures(self) -> pd.DataFrame:
        """Return each clip's `MEASURES`, under its exam's id."""
        values = np.reshape([clip.measures for clip in self.clips], (-1, len(MEASURES)))
        exams = pd.Index(self.exam_of_clip.to_numpy())
        return pd.DataFrame(values, exams, list(MEASURES), dtype=float)

    @cached_property
    def embeddings(self) -> dict[str, pd.DataFrame]:
        """Return each file of `data.embeddings` as clips x features, under their exams' ids."""
        exams = pd.Index(self.exam_of_clip.to_numpy())
        return {
            name: pd.DataFrame(
                np.array([clip.embeddings[name].values for clip in self.clips]), exams, columns
            )
            for name, (_, columns) in (self.clips[0].embeddings.items() if self.clips else ())
        }

    @cached_property
    def digests(self) -> dict[str, str]:
        """Return digests of the audio and of each column, so that a change can be named.

        File names do not count.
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
    """Return each owner's highest `label` and commonest `site`, in order of id."""
    table = pd.DataFrame({"owner": owners, "site": rows.get("site", "")})
    counts = table.groupby(["owner", "site"]).size().sort_values(ascending=False, kind="stable")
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
    """Decode every file once, and refuse the dataset with all of its faults if it has any."""
    clips, faults = read_clips(manifest, cache)
    manifest, clips, unmatched = with_embeddings(manifest, clips)
    return assemble_dataset(
        manifest, clips, faults + unmatched, synthetic, allow_copies, options or DataSettings()
    )


def read_clips(manifest: Manifest, cache: ArrayCache) -> tuple[dict[int, Clip], list[Fault]]:
    """Return the clip of each row that has one, and the faults of the manifest and its audio."""
    spans: dict[str, list[tuple[int, float, float]]] = {}
    for row, path, start, end in manifest.rows[["path", "start", "end"]].itertuples():
        if path and start < end:
            spans.setdefault(path, []).append((row, start, end))
    found: dict[int, Clip | str] = {}
    for part in workers.threaded(
        lambda path: cut_clips(path, spans[path], cache, manifest.options.strict), spans
    ):
        found |= part
    clips = {row: clip for row, clip in sorted(found.items()) if isinstance(clip, Clip)}
    if manifest.options.strict:
        lengths = pd.Series({row: clip.whole_seconds for row, clip in clips.items()}, dtype=float)
        refuse_unused_duration(manifest.source, manifest.cells, lengths, manifest.options)
    return clips, manifest.faults + [
        Fault(r, why) for r, why in found.items() if isinstance(why, str)
    ]


def assemble_dataset(
    manifest: Manifest,
    clips: dict[int, Clip],
    faults: list[Fault],
    synthetic: bool,
    allow_copies: bool,
    options: DataSettings,
) -> Dataset:
    """Look for silent and copied audio, then refuse or leave out the rows with a fault.

    `allow_copies` is for audio that is only scored or pre-trained on, and allows silence too.
    """
    rows = manifest.rows
    near = []
    if not allow_copies and options.strict:
        muted = {row: clip.recording.path for row, clip in clips.items() if clip.silent}
        faults = faults + [Fault(row, f"the clip has no signal, in {muted[row]}") for row in muted]
    if not allow_copies:
        faults = faults + find_copies(_without(clips, faults), rows)
    if not allow_copies and options.near_copies == "find":
        near = find_near_copies(_without(clips, faults), rows)
    # A fingerprint can be wrong, so a near copy never stops a run.
    skips = options.on_error == "skip"
    skipped = resolve_faults(manifest, faults + near if skips else faults, options)
    rows = rows[~rows.index.isin(skipped["row"])]
    dropped = (
        f"Left out: {pluralize(len(skipped), 'row')} of {len(manifest.cells):,}, listed as skipped."
    )
    warnings = manifest.warnings + ([dropped] if len(skipped) else [])
    warnings += [near_copies_warning(near)] if near and not skips else []
    kept = [clips[row] for row in rows.index]
    return Dataset(manifest.source, rows, kept, synthetic, skipped, warnings)


def _without(clips: dict[int, Clip], faults: list[Fault]) -> dict[int, Clip]:
    faulty = {fault.row for fault in faults}
    return {row: clip for row, clip in clips.items() if row not in faulty}


def resolve_faults(
    manifest: Manifest, faults: Iterable[Fault], options: DataSettings
) -> pd.DataFrame:
    """Refuse the faults or, under `data.on_error=skip`, list the rows that must be left out."""
    faults = sorted(faults)
    causes: dict[int, str] = {}
    for row, cause, _ in faults:
        causes[row] = f"{causes[row]}; {cause}" if row in causes else cause
    for row, cause, also_invalidates in faults:
        for other in also_invalidates:
            causes.setdefault(other, f"see row {row}: {cause}")
    none_left = len(causes) == len(manifest.rows)
    if faults and (options.on_error == "refuse" or none_left):
        try:
            refuse_faults(manifest.source, _listed(manifest, faults), manifest.remedies)
        except InputError as error:
            if not none_left:
                error.add_note("To go on without these rows, add data.on_error=skip")
            raise
    for row, label in manifest.left_out.items():
        causes[row] = f"label {label!r} is neither data.positive nor data.negative"
    cells = manifest.cells.loc[sorted(causes), ["path", "patient"]]
    return cells.assign(cause=pd.Series(causes, dtype=object)).rename_axis("row").reset_index()


def _listed(manifest: Manifest, faults: list[Fault]) -> list[str]:
    """Return a line for each fault, but only one for a fault that nearly every row has."""
    kinds: dict[str, list[Fault]] = {}
    for fault in faults:
        general = fault.cause.replace(manifest.cells["path"][fault.row], "")
        kinds.setdefault(re.sub(r"'[^']*'|patient \S+|[\d.]+", "", general), []).append(fault)
    total = len(manifest.cells)
    lines = []
    single = []
    for alike in kinds.values():
        if len(alike) < max(_NEARLY_ALL * total, _FEWEST_TO_SUM_UP):
            single += alike
            continue
        row, cause, _ = alike[0]
        rows = "every row" if len(alike) >= total else f"{len(alike):,} of {total:,} rows"
        lines.append(f"{rows}, as row {row}: {cause}")
        if cause.endswith(MISSING_FILE):
            folder = manifest.source.absolute().parent
            lines[-1] += f". {missing_files_hint(folder, manifest.cells['path'][row])}"
    return lines + [f"row {row}: {cause}" for row, cause, _ in sorted(single)]
