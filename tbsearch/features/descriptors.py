"""Descriptions of each frame by formula: its changes, its spectrum's shape, and its pitch."""

import numpy as np
from scipy import fft

from tbsearch.features.spectrum import Spectrum
from trainables.examples import Array

ROLL_OFF_SHARES = (0.25, 0.75)
"""A roll-off is the frequency below which such a share of a frame's summed magnitudes lies."""
_PITCH_HZ = (1000, 62.5)
"""The highest and the lowest pitch, in that order so that their periods rise."""


def deltas(frames: Array) -> Array:
    """Return how fast each column of frames x features changes, per frame.

    That is the least-squares slope through a frame and two on either side, as in Frost (2023), Eq.
    3.22. The first and the last frame are repeated to give them neighbours.
    """
    padded = np.concatenate([frames[:1], frames[:1], frames, frames[-1:], frames[-1:]])
    # Frames at the offsets -2 to 2 are weighted by their offset. 10 is the sum of those squared.
    return np.asarray((padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])) / 10)


def moments(frames: Array) -> Array:
    """Return frames x 2: the zero-crossing rate and the kurtosis of frames x samples.

    They follow Ellis (2023), sections 3.1.3 and 3.1.4. Silence has 0 for both.
    """
    crossings = np.diff(frames < 0, axis=1).mean(axis=1)
    squares = (frames - frames.mean(axis=1, keepdims=True, dtype=np.float64)) ** 2
    # Kurtosis is the fourth central moment over the squared variance, which is 0 in silence.
    kurtosis = (squares**2).mean(axis=1) / np.maximum(squares.mean(axis=1) ** 2, 1e-60)
    return np.column_stack([crossings, kurtosis])


def spectral_shape(spectrum: Spectrum) -> Array:
    """Return each frame's spectral centroid and roll-offs in Hz, and its RMS magnitude.

    The centroid is the mean frequency, weighted by magnitude, and RMS is the root mean square.
    These are the descriptors of Haritaoglu et al. (2022), section III-C.
    """
    magnitude = np.sqrt(spectrum.power)
    hertz = fft.rfftfreq(spectrum.size, 1 / spectrum.sample_rate)
    cumulative = np.cumsum(magnitude, axis=0)
    total = cumulative[-1]
    centroid = (hertz[:, None] * magnitude).sum(axis=0) / np.maximum(total, 1e-30)
    roll_offs = [hertz[(cumulative >= share * total).argmax(axis=0)] for share in ROLL_OFF_SHARES]
    rms = np.sqrt(spectrum.power.mean(axis=0))
    return np.column_stack([centroid, *roll_offs, rms])


def pitch_periods(sample_rate: int, fft_size: int, bands: int) -> Array:
    """Return the edges of `bands` ranges of pitch, as rising periods in samples.

    They are evenly spaced in the logarithm of pitch. A cepstrum mirrors itself beyond half of
    `fft_size`, so no period is longer than that.
    """
    periods = np.round(sample_rate / np.geomspace(*_PITCH_HZ, bands + 1)).astype(int)
    return np.asarray(periods.clip(1, fft_size // 2))


def cepstral_peaks(spectrum: Spectrum, bands: int) -> Array:
    """Return how periodic each frame is: the cepstrum's peak in each of `bands` ranges of pitch.

    The cepstrum is the inverse Fourier transform of the log spectrum. It peaks at the period of a
    voiced sound.

    Two more columns give the highest of all peaks, and the logarithm of its pitch in Hz.
    """
    levels = np.log(np.ascontiguousarray(spectrum.power.T) + 1e-10)
    # A flat spectrum is set to zero. Otherwise rounding errors would decide the pitch of silence.
    levels[np.ptp(levels, axis=1) == 0] = 0
    cepstrum = fft.irfft(levels)
    periods = pitch_periods(spectrum.sample_rate, spectrum.size, bands)
    stop = max(periods[-1], periods[-2] + 1)  # The last range must not be empty.
    voiced = cepstrum[:, periods[0] : stop]
    peaks = np.maximum.reduceat(voiced, periods[:-1] - periods[0], axis=1)
    pitch = spectrum.sample_rate / (periods[0] + voiced.argmax(axis=1))
    return np.column_stack([peaks, peaks.max(axis=1), np.log(pitch).astype(np.float32)])
