"""`tbsearch segment`: from recordings to a manifest of their coughs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import soundfile
from pydantic import NonNegativeInt

from tbsearch.apply.detector import Detector, Found, Segmenter, by_energy
from tbsearch.apply.inputs import load_winners, read_audio_or_manifest
from tbsearch.data.audio import AudioError
from tbsearch.data.dataset import settle
from tbsearch.data.events import audacity_text
from tbsearch.data.manifest import Fault, Manifest, write_manifest
from tbsearch.data.stream import stream
from tbsearch.errors import counted
from tbsearch.files import refuse_overwriting, replacing, write_atomically
from tbsearch.progress import Watcher
from tbsearch.settings import Data, Section
from trainables.examples import Array


class SegmentOptions(Section):
    data: Data = Data()
    out: Path | None = None
    model: Path | None = None
    fold: NonNegativeInt | None = None
    scores: Path | None = None
    labels: Path | None = None
    joined: Path | None = None


@dataclass(frozen=True)
class Coughs:
    manifest: Manifest
    found: dict[int, Found]
    """By row."""
    skipped: pd.DataFrame

    def events(self, row: int) -> Array:
        """In seconds from the start of the row's file."""
        return (self.found[row].events + self.manifest.rows.loc[row, "start"]).round(4)

    @property
    def table(self) -> pd.DataFrame:
        """A manifest with one row per cough."""
        spans = [(row, *span) for row in self.found for span in self.events(row)]
        times = pd.DataFrame(spans, columns=["row", "start", "end"])
        cells = self.manifest.cells.loc[times["row"]].reset_index(drop=True)
        table = cells.assign(start=times["start"], end=times["end"])
        return table[list(dict.fromkeys(["path", "start", "end", "patient", *table]))]

    @property
    def scores(self) -> pd.DataFrame:
        rows, parts = self.manifest.rows, []
        for row, found in self.found.items():
            times = (found.times + rows.loc[row, "start"]).round(6)
            parts.append(
                pd.DataFrame({"path": rows.loc[row, "path"], "time": times, "score": found.scores})
            )
        return pd.concat(parts, ignore_index=True)


def segment(options: SegmentOptions, watcher: Watcher) -> pd.DataFrame:
    refuse_overwriting(**options.model_dump(include={"out", "scores", "labels", "joined"}))
    segmenter = load_segmenter(options.model, options.fold, watcher)
    manifest = read_audio_or_manifest(options.data, labelled=False)
    for warning in manifest.warnings:
        watcher.warn(warning)
    coughs = find_coughs(segmenter, manifest, options.data)
    table = coughs.table
    if options.scores:
        write_manifest(options.scores, coughs.scores)
    if options.labels:
        for row, name in _file_names(coughs):
            write_atomically(options.labels / f"{name}.txt", audacity_text(coughs.events(row)))
    if options.joined:
        _write_joined(options.joined, coughs)
    if options.out:
        write_manifest(options.out, table)

    for row, cause in coughs.skipped[["row", "cause"]].itertuples(index=False):
        watcher.warn(f"row {row} was left out: {cause}")
    minutes = sum(found.seconds for found in coughs.found.values()) / 60
    watcher.note(
        f"{counted(len(table), 'cough')} in {counted(len(coughs.found), 'recording')} "
        f"({minutes:.1f} min)"
    )
    if lost := sorted(set(manifest.rows["patient"]) - set(table["patient"])):
        watcher.warn(
            f"No cough was found for {counted(len(lost), 'patient')}, who will be missing: "
            f"{', '.join(lost[:5])}{', ...' * (len(lost) > 5)}"
        )
    return table


def load_segmenter(model: Path | None, fold: int | None, watcher: Watcher) -> Segmenter:
    if model is None:
        return by_energy
    models = list(load_winners(model, fold, detectors=True)[1].values())
    if models[0].synthetic:
        watcher.warn("The detector was trained on SYNTHETIC data.")
    return Detector(models)


def find_coughs(segmenter: Segmenter, manifest: Manifest, options: Data) -> Coughs:
    faults, found = list(manifest.faults), {}
    faulty, spans = {fault.row for fault in faults}, manifest.rows[["path", "start", "end"]]
    # Each file's start is read first, so that a missing one does not cost hours of work.
    for row, path, start, end in spans.drop(faulty).itertuples():
        try:
            next(stream(path, 0, math.inf))
            found[row] = path, start, end
        except AudioError as error:
            faults.append(Fault(row, f"{path} {error}"))
    results, left_out = dict[int, Found](), set(settle(manifest, faults, options)["row"])
    for row, span in found.items():
        try:
            results |= {} if row in left_out else {row: segmenter(*span)}
        except AudioError as error:
            faults.append(Fault(row, f"{span[0]} {error}"))
    return Coughs(manifest, results, settle(manifest, faults, options))


def _file_names(coughs: Coughs) -> Iterator[tuple[int, str]]:
    """Each row's audio file's name, with the row's number where names repeat."""
    stems = coughs.manifest.rows.loc[list(coughs.found), "path"].map(lambda path: Path(path).stem)
    repeats = stems.str.casefold().duplicated().any()
    return ((row, f"{stem}-{row}" if repeats else stem) for row, stem in stems.items())


def _write_joined(folder: Path, coughs: Coughs) -> None:
    """Each recording's coughs end to end (Haritaoglu III-E), and a manifest of those files."""
    files = {}
    for row, name in _file_names(coughs):
        if len(spans := coughs.events(row)):
            files[row] = str(folder / f"{name}.wav")
            with replacing(Path(files[row])) as partial:
                _join(coughs.manifest.rows.loc[row, "path"], spans, partial)
    cells = coughs.manifest.cells.loc[list(files)].assign(path=list(files.values()))
    write_manifest(
        folder / "manifest.csv", cells.drop(columns=["start", "end", "events"], errors="ignore")
    )


def _join(source: str, spans: Array, target: Path) -> None:
    rate, done = next(stream(source)).sample_rate, 0
    with soundfile.SoundFile(target, "w", rate, 1, "FLOAT", format="WAV") as file:
        for block in stream(source):
            for first, stop in ((spans * rate).round().astype(int) - done).clip(0):
                file.write(block.samples[first:stop])
            done += len(block.samples)
