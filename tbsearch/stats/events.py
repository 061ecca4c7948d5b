"""From marked coughs to frame labels, and from frame scores back to coughs.

An event is one cough, as its start and end in seconds. Arrays of them are events x 2. `step` is the
seconds between the centres of frames, and the first frame is centred on 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from tbsearch.data.audio.energy import runs
from trainables.examples import Array

ONSET_TOLERANCE = 0.2
"""The most seconds between the starts of a detected and a marked cough that count as the same."""
_SILENT_BELOW_PEAK_DB = 40.0
_SILENT_BELOW_DB = -70.0
"""A frame is silent below this level, or if it is `_SILENT_BELOW_PEAK_DB` below the loudest."""
_SMOOTHINGS = (1, 3, 5, 7)
_SHORTEST_SECONDS = (0.0, 0.09, 0.14, 0.19, 0.24)
"""`choose_event_rule` tries these as `EventRule.shortest`, and `_SMOOTHINGS` as its `smoothing`."""
_QUANTILES = np.linspace(0.02, 0.5, 13)
"""The quantiles of the cough frames' scores that are tried as `EventRule.level`.

Unlike fixed levels, quantiles suit scores of any spread. The usual level of 0.5 is tried too.
"""


def frame_labels(events: Array, frames: int, step: float) -> Array:
    """Return 1 for each frame whose centre lies in an event. Centres are `step` seconds apart."""
    labels = np.zeros(frames, np.int8)
    # The tolerance keeps a time that is exactly on a frame's centre from being rounded past it.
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
        """Return the moving average of the scores, with one value for each frame."""
        padded = np.pad(scores, self.smoothing // 2, "edge")
        return np.convolve(padded, np.full(self.smoothing, 1 / self.smoothing), "valid")

    def events(self, scores: Array, step: float, seconds: float = np.inf) -> Array:
        """Return events x (start, end) in seconds, within a recording that lasts `seconds`."""
        frame_spans = runs(self.smooth(scores) >= self.level)
        # A frame starts half a step before its centre.
        spans = ((frame_spans - 0.5) * step).clip(0, seconds)
        lengths = spans[:, 1] - spans[:, 0]
        return np.asarray(spans[(lengths >= self.shortest) & (lengths > 0)])


def event_counts(marked: Array, detected: Array) -> tuple[int, int, int]:
    """Return the numbers of hits, events detected and events marked.

    A hit pairs a marked and a detected event whose starts are within `ONSET_TOLERANCE` seconds. No
    event is paired twice. `detected` must be in order of time.
    """
    onsets = detected[:, 0].tolist()
    hits = 0
    unpaired = 0  # The position of the first detected onset that can still be paired.
    # Pairing each marked onset with the earliest detected one that fits gives the most pairs.
    for marked_onset in sorted(marked[:, 0].tolist()):
        while unpaired < len(onsets) and onsets[unpaired] < marked_onset - ONSET_TOLERANCE:
            unpaired += 1
        if unpaired < len(onsets) and onsets[unpaired] <= marked_onset + ONSET_TOLERANCE:
            hits += 1
            unpaired += 1
    return hits, len(detected), len(marked)


def event_metrics(counts: Array) -> dict[str, Array]:
    """Return precision, recall and F1, from summed `event_counts` held in the last axis."""
    hits, detected, marked = np.moveaxis(counts, -1, 0)
    return {
        "precision": hits / np.maximum(detected, 1),
        "recall": hits / np.maximum(marked, 1),
        "f1": 2 * hits / np.maximum(detected + marked, 1),
    }


def choose_event_rule(scores: Sequence[Array], marked: Sequence[Array], step: float) -> EventRule:
    """Return the rule with the best event F1, from each recording's frame scores and marked coughs.

    Ties go to the least smoothing, then the lowest level, and then the lowest minimum length.
    """
    cough_scores = []
    for frame_scores, coughs in zip(scores, marked, strict=True):
        in_cough = frame_labels(coughs, len(frame_scores), step) > 0
        cough_scores.append(frame_scores[in_cough])
    quantiles = np.quantile(np.concatenate(cough_scores), _QUANTILES)
    levels = np.unique([0.5, *quantiles]).tolist()
    f1_by_rule = {}
    for smoothing, level in product(_SMOOTHINGS, levels):
        any_length = EventRule(level, smoothing, shortest=0)
        detected = [any_length.events(frame_scores, step) for frame_scores in scores]
        for shortest in _SHORTEST_SECONDS:
            counts = [
                event_counts(coughs, spans[spans[:, 1] - spans[:, 0] >= shortest])
                for coughs, spans in zip(marked, detected, strict=True)
            ]
            metrics = event_metrics(np.sum(counts, axis=0))
            f1_by_rule[EventRule(level, smoothing, shortest)] = metrics["f1"]
    return max(f1_by_rule, key=lambda rule: float(f1_by_rule[rule]))
