"""SpecAugment as Frost 6.3.1 uses it: one time warp, one frequency mask, one time mask."""

import numpy as np

from trainables.examples import Array

SHARE = 0.05
"""The largest warp and mask, as a share of the axis. On a short axis, the limit is one step."""


def specaugment(frames: Array, rng: np.random.Generator, warp: bool = True) -> Array:
    """Return a copy of the frames with a time warp, a frequency mask and a time mask.

    Turn `warp` off if each frame has a label, or it would move frames away from their labels.
    """
    length, width = frames.shape
    max_shift = _limit(length)
    result = frames.copy()
    if warp and length > 4 * max_shift + 2:
        anchor = int(rng.integers(max_shift + 1, length - max_shift - 1))
        shift = int(rng.integers(-max_shift, max_shift + 1))
        result = time_warp(frames, anchor, anchor + shift)
    # Mask with the mean and not 0, which is very loud in features that are not scaled.
    mean = frames.mean()
    result[:, _random_band(width, rng)] = mean
    result[_random_band(length, rng)] = mean
    return result


def time_warp(frames: Array, anchor: int, target: int) -> Array:
    """Move frame `anchor` to `target`, stretching either side linearly."""
    last = len(frames) - 1
    source = np.interp(np.arange(last + 1), [0, target, last], [0, anchor, last])
    before = np.minimum(source.astype(int), last - 1)
    share = (source - before)[:, None].astype(frames.dtype)
    return np.asarray(frames[before] * (1 - share) + frames[before + 1] * share)


def _limit(size: int) -> int:
    """Return the largest warp or mask on an axis of this size, in steps."""
    return max(1, round(SHARE * size))


def _random_band(size: int, rng: np.random.Generator) -> slice:
    """Return a stretch to mask on an axis of this size. It may be empty, but is never all of it."""
    max_width = min(_limit(size), size - 1)
    width = int(rng.integers(max_width + 1))
    start = int(rng.integers(size - width + 1))
    return slice(start, start + width)
