"""Hand-made descriptions of each frame."""

import numpy as np
from scipy import fft

from tbsearch.features.spectrum import Spectrum
from trainables.examples import Array

ROLL_OFF_SHARES = (0.25, 0.75)
_PITCH_HZ = (1000, 62.5)
"""The highest and the lowest pitch, in that order so that their periods rise."""


def deltas(frames: Array) -> Array:
    """Return delta features by Frost Eq. 3.22 with N = 2, repeating the first and last frames."""
    padded = np.concatenate([frames[:1], frames[:1], frames, frames[-1:], frames[-1:]])
    return np.asarray((padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])) / 10)


def moments(frames: Array) -> Array:
    """Return each frame's zero-crossing rate and kurtosis (Ellis 3.1.3 and 3.1.4).

    Silence has 0 for both.
    """
    crossings = np.diff(frames < 0, axis=1).mean(axis=1)
    squares = (frames - frames.mean(axis=1, keepdims=True, dtype=np.float64)) ** 2
    kurtosis = (squares**2).mean(axis=1) / np.maximum(squares.mean(axis=1) ** 2, 1e-60)
    return np.column_stack([crossings, kurtosis])


def spectral_shape(spectrum: Spectrum) -> Array:
    """Return each frame's spectral centroid and roll-offs in Hz, and RMS (Haritaoglu III-C)."""
    magnitude = np.sqrt(spectrum.power)
    hertz = fft.rfftfreq(spectrum.size, 1 / spectrum.sample_rate)
    cumulative = np.cumsum(magnitude, axis=0)
    total = cumulative[-1]
    centroid = (hertz[:, None] * magnitude).sum(axis=0) / np.maximum(total, 1e-30)
    roll_offs = [hertz[(cumulative >= share * total).argmax(axis=0)] for share in ROLL_OFF_SHARES]
    rms = np.sqrt(spectrum.power.mean(axis=0))
    return np.column_stack([centroid, *roll_offs, rms])


def pitch_periods(sample_rate: int, fft_size: int, bands: int) -> Array:
    """Return the edges of the ranges of pitch, as periods in samples."""
    periods = np.round(sample_rate / np.geomspace(*_PITCH_HZ, bands + 1)).astype(int)
    return np.asarray(periods.clip(1, fft_size // 2))


def cepstral_peaks(spectrum: Spectrum, bands: int) -> Array:
    """Return how periodic each frame is: the cepstrum's peak in each of `bands` ranges of pitch.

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
