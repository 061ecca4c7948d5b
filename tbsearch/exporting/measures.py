"""`data/audio/measures.py` as a graph: the measures of a clip by which unusual audio is recognised.

`MEASURES`, in that file, defines each of them.
"""

import numpy as np

from tbsearch.data.audio import measures
from tbsearch.exporting.fourier import frames_of, power_spectrum
from tbsearch.exporting.graph import FLOAT, Graph, Value


def measure_clip(samples: Value, rate: int) -> Value:
    """Return the `MEASURES` of a clip that has at least one sample."""
    graph = samples.graph
    count = samples.size()
    window = measures.frame_window(rate)
    mean = samples.reduce("Mean")
    offset = mean.op("Abs") / samples.op("Abs").reduce("Max").op("Max", measures.LEAST_PEAK)
    centred = samples - mean
    amplitudes = centred.op("Abs")
    peak = amplitudes.reduce("Max")
    # The spectrum is taken at a peak of 1, and of at least one whole frame.
    scaled = centred / peak.op("Max", measures.LEAST_PEAK)
    padded = scaled.pad(0, (len(window) - count).op("Max", 0))
    frames = frames_of(padded, len(window), hop=len(window) // 2)
    power = power_spectrum(frames, window)  # Frames x bins.
    spectrum = power.reduce("Sum")  # Each bin's power in the whole clip.

    bands = _band_bins(graph, rate)
    # These are the frames' levels in dB, over the bins that lie in any band, quietest first.
    levels = _decibels(power @ bands.reduce("Sum", axis=1)).sorted()
    by_band = spectrum @ bands
    # The range runs from the top of the quietest 1 / `QUIET_FRAMES` of the frames to the loudest.
    dynamic_range = levels.take(-1) - levels.take(levels.size() // measures.QUIET_FRAMES)
    # The detail is the mean step in dB between neighbouring bins, which is small for steady noise.
    detailed = _decibels(spectrum.slice(measures.DETAIL_BINS.start, measures.DETAIL_BINS.stop))
    detail = (detailed.slice(1) - detailed.slice(0, -1)).op("Abs").reduce("Mean")

    log_seconds = (count.to(FLOAT) / float(rate)).op("Log")
    peak_db = _decibels(peak * peak)
    clipped = (amplitudes >= peak * measures.NEAR_PEAK).to(FLOAT).reduce("Mean")
    active = (levels >= levels.take(-1) - measures.ACTIVE_DB).to(FLOAT).reduce("Mean")
    # Both are clipped so that their logarithms are finite and bounded.
    log_range = dynamic_range.op("Clip", measures.LEAST_DB, measures.MOST_DB).op("Log")
    log_detail = detail.op("Clip", measures.LEAST_DB, measures.MOST_DB).op("Log")
    # Each band's share of the power is in dB, with a floor for a band that is empty.
    shares = (_decibels(by_band) - _decibels(by_band.reduce("Sum"))).op("Max", -measures.MOST_DB)
    # The order is that of `MEASURES`.
    scalars = [log_seconds, offset, peak_db, clipped, active, log_range, log_detail]
    return graph.join([*(value.expand(0) for value in scalars), shares])


def _band_bins(graph: Graph, rate: int) -> Value:
    """Return bins x bands, with 1 where a frequency bin lies in the band."""
    bins = measures.band_bins(rate)
    # Only the band of each bin is stored, or -1 if it has none. That is far smaller than the table.
    band_of_bin = np.where(bins.any(axis=1), bins.argmax(axis=1), -1).astype(np.int32)
    band_numbers = np.arange(bins.shape[1], dtype=np.int32)
    return graph.op("Equal", band_of_bin[:, None], band_numbers).to(FLOAT)


def _decibels(power: Value) -> Value:
    """Return 10 log10 of the power, by the natural logarithm, which is the only one in ONNX."""
    return power.op("Max", measures.POWER_FLOOR).op("Log") * float(10 / np.log(10))
