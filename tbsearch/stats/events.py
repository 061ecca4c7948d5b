"""From marked coughs to frame labels, and from frame scores back to coughs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from tbsearch.data.audio.energy import runs
from trainables.examples import Array

ONSET_TOLERANCE = 0.2
_SILENT_BELOW_PEAK_DB = 40.0
_SILENT_BELOW_DB = -70.0
_SMOOTHINGS = (1, 3, 5, 7)
_SHORTEST_SECONDS = (0.0, 0.09, 0.14, 0.19, 0.24)
_QUANTILES = np.linspace(0.02, 0.5, 13)
"""The quantiles of the cough frames' scores that are tried as levels, to suit any spread."""


def frame_labels(events: Array, frames: int, step: float) -> Array:
    """Return 1 for each frame whose centre lies in an event. Centres are `step` seconds apart."""
    labels = np.zeros(frames, np.int8)
    for first, stop in np.ceil(events / step - 1e-9).astype(int):
        labels[first:stop] = 1
    return labels


def audible(levels: Array) -> Array:
    """Return a mask of one recording's frames that are not silent, from their levels in dB."""
    return np.asarray(levels > max(levels.max() - _SILENT_BELOW_PEAK_DB, _SILENT_BELOW_DB))


@dataclass(frozen=True)
class EventRule:
    """A rule that turns frame scores into events: smooth, threshold at `level`, drop short runs."""

    level: float
    smoothing: int
    """The number of frames in the moving average."""
    shortest: float
    """The minimum length of an event, in seconds."""

    def smooth(self, scores: Array) -> Array:
        padded = np.pad(scores, self.smoothing // 2, "edge")
        return np.convolve(padded, np.full(self.smoothing, 1 / self.smoothing), "valid")

    def events(self, scores: Array, step: float, seconds: float = np.inf) -> Array:
        """Return events x (start, end) in seconds. A frame covers the step around its centre."""
        spans = ((runs(self.smooth(scores) >= self.level) - 0.5) * step).clip(0, seconds)
        lengths = spans[:, 1] - spans[:, 0]
        return np.asarray(spans[(lengths >= self.shortest) & (lengths > 0)])


def event_counts(marked: Array, found: Array) -> tuple[int, int, int]:
    """Return the numbers of hits, events found and events marked.

    A hit pairs two onsets within `ONSET_TOLERANCE` seconds.
    """
    onsets = found[:, 0].tolist()
    hits = 0
    unpaired = 0
    # Pairing each with the earliest that fits gives the most pairs.
    for onset in sorted(marked[:, 0].tolist()):
        while unpaired < len(onsets) and onsets[unpaired] < onset - ONSET_TOLERANCE:
            unpaired += 1
        if unpaired < len(onsets) and onsets[unpaired] <= onset + ONSET_TOLERANCE:
            hits = hits + 1
            unpaired = unpaired + 1
    return hits, len(found), len(marked)


def event_metrics(counts: Array) -> dict[str, Array]:
    """Return precision, recall and F1, from summed `event_counts` held in the last axis."""
    hits, found, marked = np.moveaxis(counts, -1, 0)
    return {
        "precision": hits / np.maximum(found, 1),
        "recall": hits / np.maximum(marked, 1),
        "f1": 2 * hits / np.maximum(found + marked, 1),
    }


def choose_event_rule(scores: Sequence[Array], marked: Sequence[Array], step: float) -> EventRule:
    """Return the rule with the best event F1 on these recordings; the mildest, among equals."""
    pairs = list(zip(scores, marked, strict=True))
    in_coughs = np.concatenate([s[frame_labels(events, len(s), step) > 0] for s, events in pairs])
    levels = np.unique([0.5, *np.quantile(in_coughs, _QUANTILES)]).tolist()
    f1_by_rule = {}
    for smoothing, level in product(_SMOOTHINGS, levels):
        found = [EventRule(level, smoothing, 0).events(values, step) for values in scores]
        for shortest in _SHORTEST_SECONDS:
            counts = [
                event_counts(events, spans[spans[:, 1] - spans[:, 0] >= shortest])
                for events, spans in zip(marked, found, strict=True)
            ]
            f1_by_rule[EventRule(level, smoothing, shortest)] = event_metrics(np.sum(counts, 0))[
                "f1"
            ]
    return max(f1_by_rule, key=lambda rule: float(f1_by_rule[rule]))
