"""Summaries over time, which turn a clip's frames into one row."""

from itertools import pairwise

import numpy as np
from scipy import fft

from tbsearch.features.config import FeatureConfig
from trainables.examples import Array

PERCENTILES = (10, 50, 90)
MODULATION_HZ = (0, 1, 2, 4, 8, 16, 32, 64)
"""The edges of the bands of `modulation`: how many times a second a column rises and falls."""
_SHORTEST_TRANSFORM_SECONDS = 1.28
"""Short clips are padded to this, so that their spectrum has a bin between 0 and 1 Hz."""
PLAIN_POOLS = ("mean", "std", "mean_std", "summary")
"""The pools whose statistics are NumPy's functions of the same names."""
STATISTICS = {
    "mean": ("mean",),
    "std": ("std",),
    "mean_std": ("mean", "std"),
    "summary": ("mean", "std", "max", "min"),
    "percentiles": tuple(f"percentile {share}" for share in PERCENTILES),
    "thirds": ("first third", "middle third", "last third"),
    "differentials": ("mean change", "std of change"),
    "modulation": tuple(f"{low} to {high} Hz modulation" for low, high in pairwise(MODULATION_HZ)),
}
"""For each value of `features.pool`, the statistics that it gives of every column."""


def pool(frames: Array, config: FeatureConfig) -> Array:
    """Return one row of statistics for each segment of the clip."""
    if config.pool == "none":
        return frames
    count = min(config.segments, len(frames))
    segments = np.array_split(frames, count) if count > 1 else [frames]
    return np.array([np.concatenate(_statistics(part, config)) for part in segments])


def _statistics(frames: Array, config: FeatureConfig) -> list[Array]:
    """Return an array over the columns for each of the pool's `STATISTICS`, in that order."""
    if config.pool == "percentiles":
        return _percentiles(frames)
    if config.pool == "thirds":
        edges = pairwise(len(frames) * third // 3 for third in range(4))
        # With under three frames a third can be empty. It then takes the frame at which it starts.
        return [frames[first : max(stop, first + 1)].mean(axis=0) for first, stop in edges]
    if config.pool == "differentials":
        changes = np.diff(frames, axis=0) if len(frames) > 1 else np.zeros_like(frames)
        return [np.abs(changes).mean(axis=0), changes.std(axis=0)]
    if config.pool == "modulation":
        return _modulation_spectrum(frames, config.step)
    if config.pool not in PLAIN_POOLS:
        raise NotImplementedError(f"features.pool={config.pool} is not computed")
    return [getattr(np, name)(frames, axis=0) for name in STATISTICS[config.pool]]


def _percentiles(frames: Array) -> list[Array]:
    """Return what `np.percentile` does, from one sort, which is several times as fast."""
    by_column = frames.T.copy()  # Each column's values lie together in memory for the sort.
    ordered = np.sort(by_column, axis=1).T
    rows = []
    for percentile in PERCENTILES:
        # A percentile lies `fraction` of the way from one sorted frame to the next.
        below, fraction = divmod(percentile / 100 * (len(frames) - 1), 1)
        low = ordered[int(below)]
        high = ordered[min(int(below) + 1, len(frames) - 1)]
        rows.append(low + fraction * (high - low))
    return rows


def modulation_bins(frames: int, step: float) -> tuple[int, Array]:
    """Return the size of the transform of so many frames, and the bins at which its bands meet.

    `step` is the seconds between frames. A band excludes its lower edge and includes its upper one.
    """
    fewest_frames = round(_SHORTEST_TRANSFORM_SECONDS / step)
    size = fft.next_fast_len(max(frames, fewest_frames), real=True)
    return size, np.searchsorted(fft.rfftfreq(size, step), MODULATION_HZ, side="right")


def _modulation_spectrum(frames: Array, step: float) -> list[Array]:
    """Return the log power with which each column fluctuates, in octave bands."""
    size, edges = modulation_bins(len(frames), step)
    magnitude = np.abs(fft.rfft(frames - frames.mean(axis=0), size, axis=0))
    # By Parseval's theorem, this makes the bins sum to about half the column's variance, whatever
    # the clip's length and padding. The 1e-6 below keeps the log of an empty band finite.
    power = np.square(magnitude) / (size * len(frames))
    return [np.log(power[first:stop].sum(axis=0) + 1e-6) for first, stop in pairwise(edges)]
