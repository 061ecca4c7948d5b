"""`data/audio/measures.py` as a graph."""

import numpy as np

from tbsearch.data.audio import measures
from tbsearch.exporting.fourier import frames_of, power_spectrum
from tbsearch.exporting.graph import FLOAT, Value


def measure_clip(samples: Value, rate: int) -> Value:
    """Return the `MEASURES` of a clip that has at least one sample."""
    graph = samples.graph
    count = samples.size()
    window = measures.frame_window(rate)
    mean = samples.reduce("Mean")
    offset = mean.op("Abs") / samples.op("Abs").reduce("Max").op("Max", measures.LEAST_PEAK)
    size = (samples - mean).op("Abs")
    peak = size.reduce("Max")
    scaled = (samples - mean) / peak.op("Max", measures.LEAST_PEAK)
    padded = scaled.pad(0, (len(window) - count).op("Max", 0))
    power = power_spectrum(frames_of(padded, len(window), len(window) // 2), window)
    spectrum = power.reduce("Sum")
    bins = measures.band_bins(rate)
    # Only the band of each bin is stored, which is far smaller than bins x bands.
    numbers = np.where(bins.any(axis=1), bins.argmax(axis=1), -1).astype(np.int32)[:, None]
    bands = graph.op("Equal", numbers, np.arange(bins.shape[1], dtype=np.int32)).to(FLOAT)
    levels = _decibels(power @ bands.reduce("Sum", 1)).sorted()
    by_band = spectrum @ bands
    dynamic_range = levels.take(-1) - levels.take(levels.size() // measures.QUIET_FRAMES)
    detailed = _decibels(spectrum.slice(measures.DETAIL_BINS.start, measures.DETAIL_BINS.stop))
    detail = (detailed.slice(1) - detailed.slice(0, -1)).op("Abs").reduce("Mean")
    plain = [
        (count.to(FLOAT) / float(rate)).op("Log"),
        offset,
        _decibels(peak * peak),
        (size >= peak * measures.NEAR_PEAK).to(FLOAT).reduce("Mean"),
        (levels >= levels.take(-1) - measures.ACTIVE_DB).to(FLOAT).reduce("Mean"),
        dynamic_range.op("Clip", measures.LEAST_DB, measures.MOST_DB).op("Log"),
        detail.op("Clip", measures.LEAST_DB, measures.MOST_DB).op("Log"),
    ]
    shares = (_decibels(by_band) - _decibels(by_band.reduce("Sum"))).op("Max", -measures.MOST_DB)
    return graph.join([*(value.expand(0) for value in plain), shares])


def _decibels(power: Value) -> Value:
    return power.op("Max", measures.POWER_FLOOR).op("Log") * float(10 / np.log(10))
