"""A manifest joined to its audio, and checked."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.data.audio import AudioError
from tbsearch.data.cache import ArrayCache
from tbsearch.data.manifest import Manifest
from tbsearch.data.recordings import Recording, open_recording, sound_digest
from tbsearch.errors import refuse_faults
from tbsearch.files import digest
from tbsearch.machine import usable_cores

_END_TOLERANCE = 0.05
"""Seconds that `end` may lie past the recording: decoders and editors round differently."""


@dataclass(frozen=True, slots=True)
class Clip:
    recording: Recording
    first: int
    stop: int
    sample_rate: int
    sound: str
    """The digest of the clip's samples."""
    whole_sound: str
    """The digest of all samples of its recording."""
    silent: bool

    @property
    def seconds(self) -> float:
        return (self.stop - self.first) / self.sample_rate


@dataclass(frozen=True)
class Dataset:
    source: Path
    rows: pd.DataFrame
    """The manifest's rows, indexed by row number."""
    clips: list[Clip]
    synthetic: bool = False

    @cached_property
    def patients(self) -> pd.DataFrame:
        """`label` and `site` by patient, in order of id. A patient's site is their commonest."""
        rows = self.rows.assign(site=self.rows.get("site", ""))
        counts = rows.groupby(["patient", "site"]).agg(label=("label", "max"), n=("label", "size"))
        commonest = counts.reset_index().sort_values("n", ascending=False, kind="stable")
        table = commonest.drop_duplicates("patient").set_index("patient").sort_index()
        return table.assign(label=rows.groupby("patient")["label"].max())[["label", "site"]]

    @cached_property
    def fingerprint(self) -> str:
        """Changes with any sample, patient, label or other cell, but not with where files lie."""
        cells = self.rows.drop(columns=["path", "start", "end"]).sort_index(axis=1)
        return digest([(c.sound, c.sample_rate) for c in self.clips], cells.to_dict("list"))

    def positions(self, patients: pd.Index | pd.Series | list[str]) -> np.ndarray:
        """Where these patients' clips are, in manifest order."""
        return np.flatnonzero(self.rows["patient"].isin(patients))


def load_dataset(
    manifest: Manifest, cache: ArrayCache, synthetic: bool = False, allow_copies: bool = False
) -> Dataset:
    """Decode every file once, and refuse the dataset with all of its faults if it has any."""
    spans: dict[str, list[tuple[int, float, float]]] = {}
    for row, path, start, end in manifest.rows[["path", "start", "end"]].itertuples():
        if path and start < end:
            spans.setdefault(path, []).append((row, start, end))
    found: dict[int, Clip | str] = {}
    with ThreadPoolExecutor(usable_cores()) as pool:
        for cut in pool.map(lambda path: _cut(path, spans[path], cache), spans):
            found |= cut
    clips = {row: clip for row, clip in sorted(found.items()) if isinstance(clip, Clip)}
    faults = manifest.faults + [(row, why) for row, why in found.items() if isinstance(why, str)]
    if not allow_copies:
        faulty = {row for row, _ in faults}
        sound = {row: clip for row, clip in clips.items() if row not in faulty}
        faults += _copies(sound, manifest.rows["patient"].to_dict())
    refuse_faults(manifest.path, [f"row {row}: {cause}" for row, cause in sorted(faults)])
    return Dataset(manifest.path, manifest.rows, list(clips.values()), synthetic)


def _cut(
    path: str, spans: list[tuple[int, float, float]], cache: ArrayCache
) -> dict[int, Clip | str]:
    """Each row's clip, or why it has none."""
    try:
        recording, audio = open_recording(path, cache)
    except AudioError as error:
        return {row: f"{path} {error}" for row, _, _ in spans}
    rate, length, whole = audio.sample_rate, len(audio.samples), sound_digest(audio.samples)
    clips: dict[int, Clip | str] = {}
    for row, start, end in spans:
        first, stop = round(start * rate), round(min(end * rate, length))
        if first >= length or length / rate + _END_TOLERANCE < end < math.inf:
            time = f"start ({start:g} s)" if first >= length else f"end ({end:g} s)"
            clips[row] = f"{time} is outside {path}, which lasts {length / rate:.3f} s"
        elif first >= stop:
            clips[row] = "start and end are less than one sample apart"
        else:
            samples = audio.samples[first:stop]
            sound = whole if len(samples) == length else sound_digest(samples)
            clips[row] = Clip(recording, first, stop, rate, sound, whole, not samples.any())
    return clips


def _copies(clips: dict[int, Clip], patients: dict[int, str]) -> list[tuple[int, str]]:
    """The same sound under two patients would be trained on and tested on."""
    first: dict[str, int] = {}
    by_recording: dict[str, dict[str, list[int]]] = {}
    faults = []
    for row, clip in clips.items():
        if clip.silent:
            continue
        speakers = by_recording.setdefault(clip.whole_sound, {})
        overlapping = (
            other
            for patient, rows in speakers.items()
            if patient != patients[row]
            for other in rows
            if clips[other].first < clip.stop and clip.first < clips[other].stop
        )
        earlier, relation = first.setdefault(clip.sound, row), "is identical to"
        if patients[earlier] == patients[row]:
            earlier, relation = next(overlapping, row), "overlaps"
        if earlier != row:
            cause = f"the audio of patient {patients[row]} {relation} that of"
            faults.append((row, f"{cause} patient {patients[earlier]} in row {earlier}"))
        speakers.setdefault(patients[row], []).append(row)
    return faults
