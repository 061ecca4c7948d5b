"""The short-time analysis of one clip, shared by every front end with the same framing."""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tbsearch.features.config import FeatureConfig
from tbsearch.features.filterbanks import filterbank
from trainables.examples import Array

POWER_FLOOR = 1e-10
"""Lower powers count as this, so that silence is -100 dB and not minus infinity."""
DB_PER_LOG = 10 / math.log(10)
"""Turns the natural logarithm of a power into dB. NumPy computes that faster than log10."""


class Spectrum:
    """A clip's short-time spectrum. Frames are centred on multiples of the hop, as in librosa."""

    def __init__(self, samples: Array, config: FeatureConfig) -> None:
        self.sample_rate = config.sample_rate
        self.window = config.window
        # `size` is the length of the Fourier transform. A shorter window lies in the middle of it.
        self.size = config.fft_size
        margin = self.size // 2
        padded = np.zeros(len(samples) + 2 * margin, np.float32)
        padded[margin : margin + len(samples)] = samples
        self._padded_frames = sliding_window_view(padded, self.size)[:: config.hop]
        self.subframes = config.subframes
        if self.subframes > 1:
            # Each frame is itself cut into `subframes` windows that overlap by half. It is padded
            # by half a hop at each end to fit them. From here on, those windows are the frames, and
            # `window` and `size` describe them.
            hop = self.size // self.subframes
            self.window = 2 * hop
            self.size = self.window
            frames = np.pad(self._padded_frames, ((0, 0), (hop // 2, hop - hop // 2)))
            windows = sliding_window_view(frames, self.size, axis=1)[:, ::hop]
            self._padded_frames = windows.reshape(-1, self.size)
        self._bands: dict[tuple[str, int], Array] = {}
        self._mfccs: dict[tuple[str, int], Array] = {}

    @staticmethod
    def key(config: FeatureConfig) -> tuple[int, ...]:
        """Return the framing parameters. Configurations with equal keys can share a spectrum.

        They must also have the same samples, which `waveform.preparation_key` tells.
        """
        return config.window, config.hop, config.fft_size, config.subframes

    @property
    def frames(self) -> Array:
        """Return frames x the samples under the window."""
        start = (self.size - self.window) // 2
        return self._padded_frames[:, start : start + self.window]

    @cached_property
    def power(self) -> Array:
        """Return the power spectrogram, as bins x frames."""
        magnitude = np.abs(fft.rfft(self._padded_frames * hann(self.window, self.size)))
        return np.square(magnitude.T, order="C")

    def bands(self, scale: str, count: int) -> Array:
        """Return the filter-bank energies in dB, as frames x filters."""
        if (scale, count) not in self._bands:
            energies = filterbank(scale, count, self.sample_rate, self.size) @ self.power
            self._bands[scale, count] = np.ascontiguousarray(decibels(energies).T)
        return self._bands[scale, count]

    def mfccs(self, scale: str, mels: int) -> Array:
        """Return frames x all MFCCs: the cosine transform of the levels of so many mel bands."""
        if (scale, mels) not in self._mfccs:
            self._mfccs[scale, mels] = fft.dct(self.bands(scale, mels), norm="ortho")
        return self._mfccs[scale, mels]


def decibels(power: Array) -> Array:
    """Return the powers in dB, as a new array."""
    levels: Array = np.maximum(power, POWER_FLOOR)
    np.log(levels, out=levels)
    levels *= DB_PER_LOG
    return levels


@lru_cache(maxsize=16)
def hann(window: int, size: int) -> Array:
    """Return a periodic Hann window of `window` samples, centred among zeros to make `size`."""
    before = (size - window) // 2
    after = size - window - before
    # NumPy's window is symmetric. The periodic one, which librosa uses, is a symmetric window of
    # one more sample without its last.
    periodic = np.hanning(window + 1)[:-1]
    return np.pad(periodic, (before, after)).astype(np.float32)
