"""The coughs in a manifest's recordings."""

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
    segmentations: dict[int, Segmentation]
    """The segmentation of each manifest row, by row number."""
    skipped: pd.DataFrame
    """The `row` number and the `cause` of each row that was left out for a fault."""

    def events(self, row: int) -> Array:
        """Return a row's coughs as (start, end), in seconds from the start of its file."""
        # A segmentation counts from the row's `start`. Times are rounded to 0.1 ms.
        return (self.segmentations[row].events + self.manifest.rows.loc[row, "start"]).round(4)

    @property
    def table(self) -> pd.DataFrame:
        """A manifest with one row per cough."""
        spans = [(row, *span) for row in self.segmentations for span in self.events(row)]
        times = pd.DataFrame(spans, columns=["row", "start", "end"])
        cells = self.manifest.cells.loc[times["row"]].reset_index(drop=True)
        table = cells.assign(start=times["start"], end=times["end"])
        first_columns = ["path", "start", "end", "patient"]
        columns_without_repeats = list(dict.fromkeys([*first_columns, *table]))
        return table[columns_without_repeats]

    @property
    def scores(self) -> pd.DataFrame:
        """A table of `path, time, score`, with one row per frame. Times are to a microsecond."""
        rows = self.manifest.rows
        parts = []
        for row, segmentation in self.segmentations.items():
            path = rows.loc[row, "path"]
            times = (segmentation.times + rows.loc[row, "start"]).round(6)
            parts.append(pd.DataFrame({"path": path, "time": times, "score": segmentation.scores}))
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
        from tbsearch.apply.yamnet_segmenter import YamnetSegmenter  # It loads torch.

        if fold is not None:
            raise InputError("fold= is for a detection run, and model=yamnet has no folds")
        # The bare name stands for the published weights. Anything else is a file of weights.
        return YamnetSegmenter(YAMNET if model.name == YAMNET else str(model))
    _, winners = load_winners(model, fold, command="segment")
    models = list(winners.values())
    if models[0].synthetic:
        listener.warn("The detector was trained on SYNTHETIC data.")
    return ModelSegmenter(models)


def find_coughs(segmenter: Segmenter, manifest: Manifest, options: DataSettings) -> Coughs:
    """Segment every row of a manifest. `options` says whether faulty rows are skipped."""
    faults = list(manifest.faults)
    readable = {}
    faulty = {fault.row for fault in faults}
    spans = manifest.rows[["path", "start", "end"]]
    # Each file's start is read first, so that a missing one does not cost hours of work.
    for row, path, start, end in spans.drop(faulty).itertuples():
        try:
            next(stream(path))
            readable[row] = path, start, end
        except AudioError as error:
            faults.append(Fault(row, f"{path} {error}"))
    segmentations: dict[int, Segmentation] = {}
    # Unless `data.on_error=skip`, this raises if there is a fault. It is called again at the end,
    # for the files that fail only further in.
    left_out = set(resolve_faults(manifest, faults, options)["row"])
    for row, (path, start, end) in readable.items():
        if row in left_out:  # Another row's fault can invalidate a readable one.
            continue
        try:
            segmentations[row] = segmenter(path, start, end)
        except AudioError as error:
            faults.append(Fault(row, f"{path} {error}"))
    return Coughs(manifest, segmentations, resolve_faults(manifest, faults, options))


def named_segmenter(named: Path | None, listener: Listener) -> Segmenter | None:
    """Return the segmenter that the key `segment` names, if it is given."""
    if named is None:
        return None
    # A run may itself be called "energy", and is then what the name means.
    means_energy = named.name == "energy" and not (named / "config.yaml").exists()
    model = None if means_energy else named
    return load_segmenter(model, fold=None, listener=listener)
