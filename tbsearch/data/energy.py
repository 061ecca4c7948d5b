"""Finds the loud parts of a recording."""

import numpy as np

from trainables.examples import Array

_BAND_HZ = (100, 2000)
_STEP_SECONDS = 0.01
_START_DB, _END_DB = -15.0, -30.0
"""A cough must reach the first level, and lasts while above the second; 0 is the loudest step."""
_MARGIN_STEPS = 3


def loudest_start(energy: Array, length: int) -> int:
    """Where the window of `length` steps with the most energy begins."""
    totals = np.concatenate([[0], np.cumsum(energy, dtype=np.float64)])
    return int(np.argmax(totals[length:] - totals[:-length])) if len(energy) > length else 0


def cough_spans(samples: Array, rate: int) -> list[tuple[int, int]]:
    """Sample ranges whose band-passed energy stands out (after Haritaoglu III-B)."""
    from scipy import ndimage, signal

    band_pass = signal.butter(4, _BAND_HZ, "bandpass", fs=rate, output="sos")
    step = round(_STEP_SECONDS * rate)
    power = signal.sosfilt(band_pass, samples) ** 2
    energy = np.add.reduceat(power, np.arange(0, len(power), step))
    if not energy.any():
        return []
    level = 10 * np.log10(np.maximum(energy / energy.max(), 1e-12))
    loud = ndimage.binary_propagation(level > _START_DB, mask=level > _END_DB)
    runs, _ = ndimage.label(ndimage.binary_dilation(loud, iterations=_MARGIN_STEPS))
    spans = [span for (span,) in ndimage.find_objects(runs)]
    return [(span.start * step, min(span.stop * step, len(samples))) for span in spans]


def coughs_only(samples: Array, rate: int) -> Array:
    """The coughs of a recording joined end to end; all of it, if it is silent."""
    spans = cough_spans(samples, rate)
    return np.concatenate([samples[first:stop] for first, stop in spans]) if spans else samples
