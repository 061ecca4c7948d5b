"""A few plain measures of a clip, which say how it was recorded and cut.

They are in seconds, hertz and decibels, so clips of any sample rate can be compared.
`exporting/measures.py` computes the same in an ONNX graph.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from trainables.examples import Array

MEASURES_VERSION = 1
"""Part of the measures' cache key. Saved models hold ranges of these measures, so give a changed
measure a new name."""
_EDGES_HZ = (30, 125, 250, 500, 1000, 1400, 2000, 2800, 4000, 5600, 8000, 11000, 16000, 22000)
BANDS = {f"band_{low}_{high}": (low, high) for low, high in pairwise(_EDGES_HZ)}
_WORDS = {
    "log_seconds": "clip length",
    "offset": "offset from zero",
    "peak_db": "peak level",
    "clipped": "clipping",
    "active": "share of sound",
    "log_range": "dynamic range",
    "log_detail": "spectral detail",
}
MEASURES = (*_WORDS, *BANDS)
"""
- `log_seconds`: the natural logarithm of the length.
- `offset`: the samples' mean, as a share of their highest amplitude. The mean is subtracted before
  the other measures are taken.
- `peak_db`: the highest amplitude, where 0 is full scale.
- `clipped`: the share of samples at that amplitude.
- `active`: the share of frames within `ACTIVE_DB` of the loudest.
- `log_range`: the logarithm of the dB from the quietest fifth of the frames to the loudest frame.
- `log_detail`: the logarithm of the mean step in dB between neighbouring bins of the spectrum.
  Steady noise has a smooth spectrum, and so little detail.
- Each band's share of the power, in dB.
"""
ACTIVE_DB = 25.0
NEAR_PEAK = 0.99
QUIET_FRAMES = 5
"""One in this many frames counts as quiet, for `log_range`."""
DETAIL_BINS = slice(4, 56)
"""About 125 to 1,750 Hz, which every sample rate has."""
POWER_FLOOR = 1e-20
LEAST_PEAK = 1e-10
LEAST_DB = 0.01
MOST_DB = 120.0
_HOP_SECONDS = 0.016
_FRAMES_AT_ONCE = 2000


def measure_clip(samples: Array, rate: int) -> Array:
    """Return a clip's `MEASURES`."""
    mean = samples.mean(dtype=np.float64).astype(np.float32)
    offset = abs(mean) / max(np.abs(samples).max(), LEAST_PEAK)
    samples = samples - mean
    amplitudes = np.abs(samples)
    peak = float(amplitudes.max())
    window = frame_window(rate)
    padding = max(len(window) - len(amplitudes), 0)
    samples = np.pad(samples / np.float32(max(peak, LEAST_PEAK)), (0, padding))
    frames = sliding_window_view(samples, len(window))[:: len(window) // 2]
    bands = band_bins(rate)
    spectrum = np.zeros(len(bands))
    by_frame = []
    for start in range(0, len(frames), _FRAMES_AT_ONCE):
        power = np.abs(fft.rfft(frames[start : start + _FRAMES_AT_ONCE] * window)) ** 2
        spectrum += power.sum(axis=0)
        by_frame.append(power @ bands.sum(axis=1))
    levels = np.sort(_decibels(np.concatenate(by_frame)))
    by_band = spectrum @ bands
    dynamic_range = levels[-1] - levels[len(levels) // QUIET_FRAMES]
    detail = np.abs(np.diff(_decibels(spectrum[DETAIL_BINS]))).mean()
    log_seconds = np.log(len(amplitudes) / rate)
    peak_db = _decibels(peak**2)
    clipped = np.mean(amplitudes >= NEAR_PEAK * peak)
    active = np.mean(levels >= levels[-1] - ACTIVE_DB)
    log_range, log_detail = np.log(np.clip([dynamic_range, detail], LEAST_DB, MOST_DB))
    plain = [log_seconds, offset, peak_db, clipped, active, log_range, log_detail]
    shares = np.maximum(_decibels(by_band) - _decibels(by_band.sum()), -MOST_DB)
    return np.concatenate([plain, shares]).astype(np.float32)


def in_words(measure: str) -> str:
    """Return a measure's name for users. Every band is called the spectrum."""
    return "spectrum" if measure in BANDS else _WORDS[measure]


@cache
def frame_window(rate: int) -> Array:
    """Return the Hann window of a frame. Frames overlap by half."""
    size = 2 * fft.next_fast_len(round(_HOP_SECONDS * rate), real=True)
    return np.hanning(size + 1)[:-1].astype(np.float32)


@cache
def band_bins(rate: int) -> Array:
    """Return bins x bands, with 1 where a frame's frequency bin lies in the band."""
    hertz = fft.rfftfreq(len(frame_window(rate)), 1 / rate)[:, None]
    low, high = np.transpose(list(BANDS.values()))
    return np.asarray((hertz >= low) & (hertz < high), np.float32)


def _decibels(power: Array | float) -> Array:
    return np.asarray(10 * np.log10(np.maximum(power, POWER_FLOOR)))
