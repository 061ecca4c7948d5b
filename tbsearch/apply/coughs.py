"""The coughs in a manifest's recordings."""

import math
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tbsearch.apply.inputs import load_winners
from tbsearch.apply.segmenters import ModelSegmenter, Segmentation, Segmenter, by_energy
from tbsearch.base.progress import Listener
from tbsearch.config.settings import DataSettings, FoldChoice
from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.stream import stream
from tbsearch.data.dataset import resolve_faults
from tbsearch.data.tables.manifest import Fault, Manifest
from tbsearch.errors import InputError
from tbsearch.features.encoders.loading import YAMNET, is_yamnet_file
from tbsearch.results.folder import RunFolder
from trainables.examples import Array


@dataclass(frozen=True)
class Coughs:
    """The coughs found in each row of a manifest, and the rows that were skipped."""

    manifest: Manifest
    found: dict[int, Segmentation]
    """The segmentation of each manifest row, by row number."""
    skipped: pd.DataFrame

    def events(self, row: int) -> Array:
        """Return a row's coughs as (start, end), in seconds from the start of its file."""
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
        """A table of `path, time, score`, with one row per frame."""
        rows = self.manifest.rows
        parts = []
        for row, found in self.found.items():
            times = (found.times + rows.loc[row, "start"]).round(6)
            parts.append(
                pd.DataFrame({"path": rows.loc[row, "path"], "time": times, "score": found.scores})
            )
        return pd.concat(parts, ignore_index=True)


def is_yamnet(model: Path) -> bool:
    """Return whether `model=` means YAMNet, and not a run that has that name."""
    named = model.name == YAMNET or is_yamnet_file(model.name)
    return named and not RunFolder(model).config.exists()


def load_segmenter(model: Path | None, fold: FoldChoice, listener: Listener) -> Segmenter:
    """Return a segmenter from a run's detectors or from YAMNet; by energy if `model` is None."""
    if model is None:
        return by_energy
    if is_yamnet(model):
        from tbsearch.apply.yamnet_segmenter import YamnetSegmenter

        if fold is not None:
            raise InputError("fold= is for a detection run, and model=yamnet has no folds")
        return YamnetSegmenter(YAMNET if model.name == YAMNET else str(model))
    models = list(load_winners(model, fold, command="segment")[1].values())
    if models[0].synthetic:
        listener.warn("The detector was trained on SYNTHETIC data.")
    return ModelSegmenter(models)


def find_coughs(segmenter: Segmenter, manifest: Manifest, options: DataSettings) -> Coughs:
    """Segment every row of a manifest. `options` says whether faulty rows are skipped."""
    faults = list(manifest.faults)
    found = {}
    faulty = {fault.row for fault in faults}
    spans = manifest.rows[["path", "start", "end"]]
    # Each file's start is read first, so that a missing one does not cost hours of work.
    for row, path, start, end in spans.drop(faulty).itertuples():
        try:
            next(stream(path, 0, math.inf))
            found[row] = path, start, end
        except AudioError as error:
            faults.append(Fault(row, f"{path} {error}"))
    results = dict[int, Segmentation]()
    left_out = set(resolve_faults(manifest, faults, options)["row"])
    for row, span in found.items():
        try:
            results |= {} if row in left_out else {row: segmenter(*span)}
        except AudioError as error:
            faults.append(Fault(row, f"{span[0]} {error}"))
    return Coughs(manifest, results, resolve_faults(manifest, faults, options))


def named_segmenter(named: Path | None, listener: Listener) -> Segmenter | None:
    """Return the segmenter that the key `segment` names, if it is given."""
    if named is None:
        return None
    by_energy = named.name == "energy" and not (named / "config.yaml").exists()
    return load_segmenter(None if by_energy else named, None, listener)
