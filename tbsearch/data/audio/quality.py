"""The measures of a recording's quality that `tbsearch check` reports.

They follow the quality checks in Haritaoglu et al. (2022), section III-B.
"""

import numpy as np

from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.energy import STEP_SECONDS, runs
from trainables.examples import Array

_FLOOR_DB = -120.0
"""The lowest level that is reported, which silence gets in place of minus infinity."""
_FLAT_TOLERANCE = 1e-4
_FLAT_SAMPLES = 3
"""A peak is flat if at least `_FLAT_SAMPLES` samples in a row are at the highest amplitude, to
within the share `_FLAT_TOLERANCE` of it."""


def volume_db(samples: Array) -> float:
    """Return the peak amplitude in dB, where 0 is full scale."""
    return _decibels(float(np.abs(samples).max()) ** 2)


def clipping_ratio(samples: Array) -> float:
    """Return the share of samples that lie in flat peaks, or beyond full scale."""
    amplitudes = np.abs(samples)
    if not amplitudes.any():
        return 0.0
    clipped = amplitudes > 1  # A lossy codec turns flat peaks into overshoots.
    for first, stop in runs(amplitudes >= amplitudes.max() * (1 - _FLAT_TOLERANCE)):
        if stop - first >= _FLAT_SAMPLES:
            clipped[first:stop] = True
    return float(clipped.mean())


def cough_to_background_db(audio: Audio, coughs: Array) -> float:
    """Return by how many dB the loudest step in the coughs exceeds the loudest outside them.

    `coughs` has a row of (start, end) in seconds for each cough. A step lasts `STEP_SECONDS`. The
    result is NaN if no step, or every step, is in a cough.
    """
    step = round(STEP_SECONDS * audio.sample_rate)
    whole_steps = audio.samples[: len(audio.samples) // step * step]
    power = np.square(whole_steps).reshape(-1, step).mean(axis=1)
    inside = np.zeros(len(power), bool)
    # The times are converted to steps. A step that a cough only partly covers counts as inside.
    for start, end in coughs * audio.sample_rate / step:
        inside[int(start) : int(np.ceil(end))] = True
    if inside.all() or not inside.any():
        return np.nan
    return _decibels(power[inside].max()) - _decibels(power[~inside].max())


def _decibels(power: float) -> float:
    if power > 0:
        return max(float(10 * np.log10(power)), _FLOOR_DB)
    return _FLOOR_DB
