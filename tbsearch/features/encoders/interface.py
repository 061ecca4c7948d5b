"""What every encoder offers, and how a clip of any length is fed to one."""

import math
from abc import ABC, abstractmethod

import numpy as np
import soxr

from trainables.examples import Array

SHORTEST_SECONDS = 0.1
"""The length to which clips are padded: a first convolution needs a few hundred samples."""
LONGEST_SECONDS = 30


class AudioEncoder(ABC):
    """Can be pickled, so that workers need none of its files."""

    digest: str
    """Names the weights, so that new ones under an old name are embedded anew."""
    layers: range
    """The values that `features.layer` may take, besides -1 for the last."""
    sample_rate: int | None = None
    """The rate to which audio is resampled for it; None if it takes any."""
    window: int | None = None
    """The samples that it always takes, if its input has a fixed length."""

    @abstractmethod
    def forward(self, samples: Array) -> list[Array]:
        """Return steps x width for each layer. Samples are at most `window`, if there is one."""

    def forward_resampled(self, samples: Array, source_rate: int) -> list[Array]:
        """Do as `forward`, for samples that were resampled from `source_rate`."""
        return self.forward(samples)

    def to(self, device: str) -> None:  # noqa: B027
        """Move the model to `cpu` or `cuda`."""

    def all_layers(self, samples: Array, rate: int) -> list[Array]:
        """Return every layer's steps over the whole clip, without those that cover only padding."""
        source_rate, (samples, rate) = rate, self.resampled(samples, rate)
        size, shortest = self.window or LONGEST_SECONDS * rate, round(SHORTEST_SECONDS * rate)
        parts = []
        for start in range(0, len(samples), size):
            piece = samples[start : start + size]
            share = min(len(piece) / (self.window or shortest), 1)
            layers = self.forward_resampled(padded(piece, min(shortest, size)), source_rate)
            parts.append([steps[: math.ceil(share * len(steps))] for steps in layers])
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def plain_output(self, samples: Array, rate: int) -> Array:
        """Return the last layer as the model gives it, for when `features.layer` is not set."""
        return self.all_layers(samples, rate)[-1]

    def resampled(self, samples: Array, rate: int) -> tuple[Array, int]:
        if self.sample_rate is None or self.sample_rate == rate:
            return samples, rate
        return padded(soxr.resample(samples, rate, self.sample_rate), 1), self.sample_rate


def padded(samples: Array, length: int) -> Array:
    """Return the samples with zeros after them, up to `length`."""
    return np.pad(samples, (0, max(length - len(samples), 0)))
