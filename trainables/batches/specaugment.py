"""SpecAugment, which distorts a training spectrogram at random.

As in Frost (2023, section 6.3.1), it makes one time warp, one frequency mask and one time mask.
"""

import numpy as np

from trainables.examples import Array

SHARE = 0.05
"""The largest warp or mask, as a share of its axis. However short the axis, one step is allowed."""
_SHORTEST_WARPED = 7
"""A clip with fewer frames than this is not warped."""


def specaugment(frames: Array, rng: np.random.Generator, warp: bool = True) -> Array:
    """Return a copy of the frames with a time warp, a frequency mask and a time mask.

    Turn `warp` off if each frame has a label, or it would move frames away from their labels.
    """
    length, width = frames.shape
    max_shift = _limit(length)
    result = frames.copy()
    if warp and length >= _SHORTEST_WARPED:
        # A random frame, the anchor, moves by up to `max_shift` either way. It is drawn far enough
        # from the ends that it never lands on the first frame or the last.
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
    # `source` is the fractional place in `frames` that each new frame is read from. The new frame
    # mixes the two frames around that place, and `share` is the weight of the later one. `before`
    # stops short of the last frame, so that there always is a later one.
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
    # Each `+ 1` makes the upper bound of a draw inclusive.
    width = int(rng.integers(max_width + 1))
    start = int(rng.integers(size - width + 1))
    return slice(start, start + width)
