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
_ENERGY_RATE = 8000
_ENERGY_RANGE_DB = 80
_SHORTEST_LOUD_SECONDS = 0.15


@dataclass(frozen=True)
class Segmentation:
    """The coughs and frame scores of one recording. Times count from the start of what was read."""

    events: Array
    times: Array
    scores: Array
    seconds: float
    confidence: float | None = None
    """The highest smoothed score, as the chance that there is a cough at all."""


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
    spans = (runs(loud_steps(levels)) * STEP_SECONDS).clip(max=blocks.seconds)
    durations = spans[:, 1] - spans[:, 0]
    return Segmentation(
        events=spans[durations >= _SHORTEST_LOUD_SECONDS],
        times=(np.arange(len(levels)) + 0.5) * STEP_SECONDS,
        scores=(1 + levels / _ENERGY_RANGE_DB).clip(0, 1),
        seconds=blocks.seconds,
    )


def common_rule(models: Sequence[SavedModel]) -> EventRule:
    """Return a rule with the winners' mean level, and median smoothing and shortest duration."""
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
        for model in models:
            spec = model.candidate.model
            features = model.candidate.features
            loaded = [
                load_learner(spec, state, device_for(spec, gpu=True))
                for state in model.members[0].states
            ]
            self.learners.setdefault(features, []).extend(loaded)

    def __call__(
        self, source: str | Audio, start: float = 0, end: float = math.inf
    ) -> Segmentation:
        totals = []
        for features, learners in self.learners.items():
            blocks = Resampled(stream(source, start, end), features.sample_rate)
            summed = _summed_scores(learners, blocks, features)
            frame_times = features.step * np.arange(len(summed))
            totals.append((frame_times, summed))
        # Winners may differ in their hop, so all scores are interpolated at the first one's frames.
        times, _ = totals[0]
        step = next(iter(self.learners)).step
        aligned = [np.interp(times, frame_times, summed) for frame_times, summed in totals]
        scores = np.sum(aligned, axis=0)
        scores /= sum(len(learners) for learners in self.learners.values())
        return Segmentation(
            events=self.rule.events(scores, step, blocks.seconds),
            times=times,
            scores=scores,
            seconds=blocks.seconds,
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
    context_before = 0

    def features(samples: Array) -> Array:
        return compute(Audio(samples, config.sample_rate), [(config, ORIGINAL)])[0]

    for block in blocks:
        buffer = np.concatenate([buffer, block])
        while True:
            kept = slice(context_before, context_before + _BLOCK_FRAMES)
            needed_samples = (kept.stop + PIECE_FRAMES) * config.hop
            if len(buffer) < needed_samples:
                break
            yield features(buffer[: needed_samples - 1]), kept
            buffer = buffer[needed_samples - 2 * PIECE_FRAMES * config.hop :]
            context_before = PIECE_FRAMES
    yield features(buffer), slice(context_before, None)
