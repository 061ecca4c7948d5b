"""Feature selection and normalisation, fitted on training rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trainables.examples import Array, Clips, State
from trainables.recipe import Scale

_CLIPS_PER_BLOCK = 256
_SMALLEST_SPREAD = 1e-6
"""A column with no more spread than this counts as constant, and gets a gain of 1."""


@dataclass(frozen=True)
class Scaler:
    """Keeps `columns` (all, if empty) and maps them by `(x - centre) * gain`."""

    columns: Array
    centre: Array
    gain: Array

    @staticmethod
    def fit(clips: Clips, kind: Scale, columns: tuple[int, ...] = ()) -> "Scaler":
        """Fit a scaler to the clips.

        `minmax` maps the range of all values to [-1, 1]. `standard` gives each column a mean of 0
        and a standard deviation of 1. `none` leaves the values as they are.

        The statistics cover every column, and not only the `columns` to keep, so a feature's scaled
        value is the same whichever others are kept.
        """
        width = clips[0].shape[1]
        centre = np.zeros(width)
        spread = np.ones(width)
        if kind == "minmax":
            ranges = np.array([(block.min(), block.max()) for block in _blocks(clips)], np.float64)
            low = ranges.min()
            high = ranges.max()
            centre[:] = (high + low) / 2
            spread[:] = (high - low) / 2
        elif kind == "standard":
            frames = sum(map(len, clips))
            total = sum(block.sum(axis=0, dtype=np.float64) for block in _blocks(clips))
            centre[:] = total / frames
            squares = sum(((block - centre) ** 2).sum(axis=0) for block in _blocks(clips))
            spread[:] = np.sqrt(squares / frames)
        gain = 1 / np.where(spread > _SMALLEST_SPREAD, spread, 1.0)
        kept = list(columns) or slice(None)
        return Scaler(
            np.array(columns, np.int64),
            centre[kept].astype(np.float32),
            gain[kept].astype(np.float32),
        )

    @property
    def width(self) -> int:
        """The number of columns that the scaler gives."""
        return len(self.centre)

    def __call__(self, frames: Array) -> Array:
        selected = frames[:, self.columns] if len(self.columns) else frames
        scaled: Array = selected - self.centre
        scaled *= self.gain
        return scaled

    def state(self) -> State:
        """Return the three arrays by name, so that `Scaler(**state)` restores the scaler."""
        return dict(vars(self))


def _blocks(clips: Clips) -> Iterator[Array]:
    """Yield frames in bounded blocks, so that fitting never copies a whole training set."""
    for start in range(0, len(clips), _CLIPS_PER_BLOCK):
        yield np.concatenate(clips[start : start + _CLIPS_PER_BLOCK])
