"""Finds the coughs in one recording of any length."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean, median_low
from typing import Protocol

import numpy as np

from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.energy import STEP_SECONDS, band_levels, loud_steps, runs
from tbsearch.data.audio.stream import Resampled, stream
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.events import EventRule
from trainables.examples import Array
from trainables.learners.factory import device_for, load_learner
from trainables.learners.interface import PIECE_FRAMES, Learner

_BLOCK_FRAMES = 15 * PIECE_FRAMES
"""How many frames are scored at a time, which bounds memory. It must be a whole number of pieces,
so that a network's pieces begin where they would in the whole recording."""
_ENERGY_RATE = 8000
"""The sample rate at which `by_energy` works. The band that it measures ends at 2,000 Hz."""
_ENERGY_RANGE_DB = 80
"""How far below full scale a level has the score 0, in `by_energy`."""
_SHORTEST_LOUD_SECONDS = 0.15
"""A loud stretch that is shorter than this is not taken for a cough."""


@dataclass(frozen=True)
class Segmentation:
    """The coughs and frame scores of one recording. Times count from the start of what was read."""

    events: Array
    """Coughs x (start, end), in seconds."""
    times: Array
    """The centre of each frame, in seconds."""
    scores: Array
    """Each frame's score, from 0 to 1."""
    seconds: float
    """The length of what was read."""
    confidence: float | None = None
    """The highest smoothed score, as the chance that there is a cough at all.

    It is None from `by_energy`, whose scores are not probabilities.
    """


class Segmenter(Protocol):
    """A function that finds the coughs in a file or in audio, between `start` and `end` seconds."""

    def __call__(
        self, source: str | Audio, start: float = 0, end: float = math.inf
    ) -> Segmentation: ...


def by_energy(source: str | Audio, start: float = 0, end: float = math.inf) -> Segmentation:
    """Find coughs by their loudness, without a model.

    A score is the band-passed level, from 0 at -80 dB to 1 at full scale.
    """
    blocks = Resampled(stream(source, start, end), _ENERGY_RATE)
    levels = band_levels(blocks, _ENERGY_RATE)
    # `levels` has one value for each step of time. The last step may reach past the audio's end.
    spans = (runs(loud_steps(levels)) * STEP_SECONDS).clip(max=blocks.seconds)
    durations = spans[:, 1] - spans[:, 0]
    return Segmentation(
        events=spans[durations >= _SHORTEST_LOUD_SECONDS],
        times=(np.arange(len(levels)) + 0.5) * STEP_SECONDS,  # The middle of each step.
        scores=(1 + levels / _ENERGY_RANGE_DB).clip(0, 1),
        seconds=blocks.seconds,
    )


def common_rule(models: Sequence[SavedModel]) -> EventRule:
    """Return one rule for turning the detectors' mean frame scores into coughs.

    It has the mean of their rules' thresholds (`level`), and the median of their smoothing and of
    their shortest duration. The lower median is always a value that one of the rules has.
    """
    rules = [model.event_rule for model in models if model.event_rule]
    return EventRule(
        fmean(rule.level for rule in rules),
        median_low(rule.smoothing for rule in rules),
        median_low(rule.shortest for rule in rules),
    )


class ModelSegmenter:
    """A segmenter that averages the frame scores of several winners."""

    def __init__(self, models: Sequence[SavedModel]) -> None:
        self.rule = common_rule(models)
        self.learners: dict[FeatureConfig, list[Learner]] = {}
        """All the winners' inner models, grouped so that each set of features is computed once."""
        for model in models:
            spec = model.candidate.model
            features = model.candidate.features
            loaded = [
                load_learner(spec, state, device_for(spec, gpu=True))
                for state in model.members[0].states  # A detector has just one member.
            ]
            self.learners.setdefault(features, []).extend(loaded)

    def __call__(
        self, source: str | Audio, start: float = 0, end: float = math.inf
    ) -> Segmentation:
        totals = []  # For each set of features: its frames' times, and its models' summed scores.
        for features, learners in self.learners.items():
            blocks = Resampled(stream(source, start, end), features.sample_rate)
            summed = _summed_scores(learners, blocks, features)
            seconds = blocks.seconds  # It is known now that all is read, and is the same each time.
            frame_times = features.step * np.arange(len(summed))
            totals.append((frame_times, summed))
        # Winners may differ in their hop, so all scores are interpolated at the first one's frames.
        times, _ = totals[0]
        first_features = next(iter(self.learners))
        aligned = [np.interp(times, frame_times, summed) for frame_times, summed in totals]
        scores = np.sum(aligned, axis=0)
        scores /= sum(len(learners) for learners in self.learners.values())
        return Segmentation(
            events=self.rule.events(scores, first_features.step, seconds),
            times=times,
            scores=scores,
            seconds=seconds,
            confidence=float(self.rule.smooth(scores).max()),
        )


def _summed_scores(
    learners: Sequence[Learner], blocks: Iterable[Array], config: FeatureConfig
) -> Array:
    """Return the sum of the learners' scores for each frame of a recording that comes in blocks."""
    parts = [
        sum(learner.predict([frames])[kept] for learner in learners)
        for frames, kept in _frames(blocks, config)
    ]
    return np.concatenate(parts)


def _frames(blocks: Iterable[Array], config: FeatureConfig) -> Iterator[tuple[Array, slice]]:
    """Yield features in overlapping parts, each with the slice of its frames to keep.

    A network scores a recording in pieces of `PIECE_FRAMES`. The frames to keep have one such piece
    of context on either side, so their scores are the same as if the recording were scored whole.
    """
    buffer = np.empty(0, np.float32)
    context_before = 0  # The frames at the buffer's start that were kept in the previous part.

    def features(samples: Array) -> Array:
        return compute(Audio(samples, config.sample_rate), [(config, ORIGINAL)])[0]

    for block in blocks:
        buffer = np.concatenate([buffer, block])
        while True:
            kept = slice(context_before, context_before + _BLOCK_FRAMES)
            needed_samples = (kept.stop + PIECE_FRAMES) * config.hop
            if len(buffer) < needed_samples:
                break
            # Frames are centred on multiples of the hop, so the last sample would add a frame.
            yield features(buffer[: needed_samples - 1]), kept
            # Two pieces stay in the buffer. The first was just kept, and is the next part's
            # context. The second was this part's context, and begins the next frames to keep.
            buffer = buffer[needed_samples - 2 * PIECE_FRAMES * config.hop :]
            context_before = PIECE_FRAMES
    yield features(buffer), slice(context_before, None)
