"""A few simple measures of a clip, which say how it was recorded and cut.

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
"""The edges of the bands: about an octave apart up to 1 kHz, and half an octave above that."""
BANDS = {f"band_{low}_{high}": (low, high) for low, high in pairwise(_EDGES_HZ)}
"""Each band's name as a measure, with its lower and upper edge in hertz."""
_WORDS = {
    "log_seconds": "clip length",
    "offset": "offset from zero",
    "peak_db": "peak level",
    "clipped": "clipping",
    "active": "share of sound",
    "log_range": "dynamic range",
    "log_detail": "spectral detail",
}
"""The measures other than bands, each with its name in messages."""
MEASURES = (*_WORDS, *BANDS)
"""The measures' names, in the order in which `measure_clip` returns their values.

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
"""A frame counts as `active` if it is within this many dB of the loudest."""
NEAR_PEAK = 0.99
"""A sample counts as `clipped` if it reaches this share of the highest amplitude."""
QUIET_FRAMES = 5
"""One in this many frames counts as quiet, for `log_range`."""
DETAIL_BINS = slice(4, 56)
"""The frequency bins for `log_detail`: about 125 to 1,750 Hz, which every sample rate has."""
POWER_FLOOR = 1e-20
LEAST_PEAK = 1e-10
"""These two floors keep silence from causing a logarithm of 0, or a division by 0."""
LEAST_DB = 0.01
MOST_DB = 120.0
"""The limits of the dynamic range and of the detail, which keep their logarithms finite. A band's
share is likewise at least `-MOST_DB`."""
_HOP_SECONDS = 0.016
"""The step from one frame to the next, which is half a frame."""
_FRAMES_AT_ONCE = 2000
"""Frames are transformed in batches of this many, so that a long clip needs little memory."""


def measure_clip(samples: Array, rate: int) -> Array:
    """Return a clip's `MEASURES`."""
    mean = samples.mean(dtype=np.float64).astype(np.float32)
    offset = abs(mean) / max(np.abs(samples).max(), LEAST_PEAK)
    centred = samples - mean
    amplitudes = np.abs(centred)
    peak = float(amplitudes.max())
    window = frame_window(rate)
    padding = max(len(window) - len(samples), 0)
    # The clip is scaled to a peak of 1, and padded if it is shorter than one frame.
    scaled = np.pad(centred / np.float32(max(peak, LEAST_PEAK)), (0, padding))
    frames = sliding_window_view(scaled, len(window))[:: len(window) // 2]
    bands = band_bins(rate)
    # `spectrum` gathers the power in each frequency bin over all frames. `frame_powers` gathers
    # each frame's power over the bins that lie in any band.
    spectrum = np.zeros(len(bands))
    frame_powers = []
    for start in range(0, len(frames), _FRAMES_AT_ONCE):
        power = np.abs(fft.rfft(frames[start : start + _FRAMES_AT_ONCE] * window)) ** 2
        spectrum += power.sum(axis=0)
        frame_powers.append(power @ bands.sum(axis=1))
    sorted_frame_db = np.sort(_decibels(np.concatenate(frame_powers)))
    band_powers = spectrum @ bands
    dynamic_range = sorted_frame_db[-1] - sorted_frame_db[len(sorted_frame_db) // QUIET_FRAMES]
    detail = np.abs(np.diff(_decibels(spectrum[DETAIL_BINS]))).mean()
    log_seconds = np.log(len(samples) / rate)
    peak_db = _decibels(peak**2)
    clipped = np.mean(amplitudes >= NEAR_PEAK * peak)
    active = np.mean(sorted_frame_db >= sorted_frame_db[-1] - ACTIVE_DB)
    log_range, log_detail = np.log(np.clip([dynamic_range, detail], LEAST_DB, MOST_DB))
    other_than_bands = [log_seconds, offset, peak_db, clipped, active, log_range, log_detail]
    band_shares = np.maximum(_decibels(band_powers) - _decibels(band_powers.sum()), -MOST_DB)
    return np.concatenate([other_than_bands, band_shares]).astype(np.float32)


def in_words(measure: str) -> str:
    """Return a measure's name for users. Every band is called the spectrum."""
    return "spectrum" if measure in BANDS else _WORDS[measure]


@cache
def frame_window(rate: int) -> Array:
    """Return the Hann window of a frame. Frames overlap by half."""
    # The hop is rounded up to a length at which the FFT is fast.
    size = 2 * fft.next_fast_len(round(_HOP_SECONDS * rate), real=True)
    # Dropping the last point gives the periodic window, whose overlapping copies sum to a constant.
    return np.hanning(size + 1)[:-1].astype(np.float32)


@cache
def band_bins(rate: int) -> Array:
    """Return bins x bands, with 1 where a frame's frequency bin lies in the band."""
    hertz = fft.rfftfreq(len(frame_window(rate)), 1 / rate)[:, None]
    low, high = np.transpose(list(BANDS.values()))
    return np.asarray((hertz >= low) & (hertz < high), np.float32)


def _decibels(power: Array | float) -> Array:
    return np.asarray(10 * np.log10(np.maximum(power, POWER_FLOOR)))
