"""The ways in which a clip is altered for training. Each is a small class."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from trainables.examples import Array

_NOISE_SNR_DB = (0.25, 0.9)
"""The range of signal-to-noise ratios of added noise, which is thus nearly as loud as the clip.

The figures are those of Haritaoglu et al. (2022), section III-E.
"""


@dataclass(frozen=True)
class Alteration:
    """One change to a clip. A subclass overrides `speed` or `apply`.

    The subclass's name and fields identify it in the cache.
    """

    @property
    def speed(self) -> float:
        """How many times faster the clip is played."""
        return 1.0

    def apply(self, samples: Array, rng: np.random.Generator) -> Array:
        """Return the altered samples. They have already been resampled and cut."""
        return samples


@dataclass(frozen=True)
class Speed(Alteration):
    """Plays the clip faster or slower, which changes its pitch too."""

    factor: float

    @property
    def speed(self) -> float:
        return self.factor


@dataclass(frozen=True)
class Shift(Alteration):
    """Rotates the clip in time, either way, by a random share of its length."""

    largest_share: float

    def apply(self, samples: Array, rng: np.random.Generator) -> Array:
        share = rng.uniform(-self.largest_share, self.largest_share)
        return np.roll(samples, round(share * len(samples)))


@dataclass(frozen=True)
class Noise(Alteration):
    """Adds white noise to some clips."""

    probability: float

    def apply(self, samples: Array, rng: np.random.Generator) -> Array:
        if rng.random() >= self.probability:
            return samples
        signal_rms = np.sqrt(np.mean(samples**2))
        # A ratio of amplitudes is 10 to the power of its dB over 20.
        noise_rms = signal_rms / 10 ** (rng.uniform(*_NOISE_SNR_DB) / 20)
        return samples + rng.normal(0, noise_rms, len(samples)).astype(np.float32)


@dataclass(frozen=True)
class ClipVersion:
    """Which alterations are made to a clip, in order."""

    alterations: tuple[Alteration, ...] = ()
    draw: int = 0
    """An index that tells apart versions which differ only in their random numbers."""

    @property
    def speed(self) -> float:
        """How many times faster the clip is played, after all its alterations."""
        return math.prod((alteration.speed for alteration in self.alterations), start=1.0)

    def identity(self) -> list[object]:
        """Return this version's part of a cache key.

        Only the alterations in use appear in it, so a new class leaves the cached features valid.
        """
        used = [(type(alteration).__name__, asdict(alteration)) for alteration in self.alterations]
        return [used, self.draw]


ORIGINAL = ClipVersion()
"""The clip as it was recorded."""
