"""`data/audio/energy.py` as a graph: the loud parts of a clip.

A *step* is `energy.STEP_SECONDS` of audio, and its *level* is its power in dB, in a cough's band.
"""

import numpy as np

from tbsearch.costs.front_ends import BAND_PASS_SECONDS
from tbsearch.data.audio import energy
from tbsearch.exporting.graph import FLOAT, INT64, Value

_ENERGY_LEVELS = 2.0**38
"""The whole number to which `loudest` scales the highest energy. Millions of these fit in int64."""
_ABOVE_EVERY_LEVEL = 1e3
"""A level in dB that sorts after every real one."""


def loudest(values: Value, energies: Value, length: int) -> Value:
    """Return the `length` consecutive values with the most energy, or all if there are fewer.

    `values` are samples or frames, and `energies` has one number for each of them.
    """
    # The floor keeps silence from being divided by 0.
    relative = energies / energies.reduce("Max").op("Max", 1e-30)
    # Whole numbers add up exactly. In float32, windows that all hold the cough would tie.
    whole = (relative * _ENERGY_LEVELS).to(INT64)
    # A window's sum is the difference of two running totals. One zero goes in front, as the total
    # before the first value. Zeros at the end make up one whole window if the values are too few.
    shortfall = (length - values.size()).op("Max", 0)
    totals = whole.pad(1, shortfall).op("CumSum", 0)
    sums = totals.slice(length) - totals.slice(0, -length)
    # The sums are compared in float32, which rounds them, so the first pass finds only a sum near
    # the best. The second compares the differences from that sum. For the windows that could be the
    # best, these are small enough for float32 to tell apart.
    near_best = sums.take(sums.to(FLOAT).op("ArgMax", keepdims=0))
    start = (sums - near_best).to(FLOAT).op("ArgMax", keepdims=0)
    return values.slice(start, start + length)


def coughs_only(samples: Value, rate: int) -> Value:
    """Return a recording's coughs joined end to end, or all of it if nothing stands out."""
    graph = samples.graph
    step = round(energy.STEP_SECONDS * rate)
    levels = _band_levels(samples, rate, step)
    peak = _nearby_maximum(levels, energy.NEARBY_STEPS // 2)
    noise = _noise(levels)
    # Each of the two levels must be both near enough to the peak and far enough above the noise.
    start_level = (peak + energy.START_DB).op("Max", noise + energy.START_ABOVE_NOISE_DB)
    above_start = levels > start_level
    end_level = (peak + energy.END_DB).op("Max", noise + energy.END_ABOVE_NOISE_DB)
    above_end = levels > end_level
    # A cough is a run of steps above the end level, of which at least one is above the start level.
    in_cough = (_same_run(above_end) * above_start.to(FLOAT)).reduce("Max", axis=1)
    # Each cough is widened by a margin on either side.
    loud = _nearby_maximum(in_cough, energy.MARGIN_STEPS)
    # If no step is loud, the maximum is 0, and every step is kept.
    kept = loud >= loud.reduce("Max")
    step_of_sample = graph.range(samples.size()) // step
    return samples.op("Compress", kept.take(step_of_sample), axis=0)


def _band_levels(samples: Value, rate: int, step: int) -> Value:
    """Return the band-passed power in dB of each `step` samples."""
    from scipy import signal

    # The band-pass filter is applied as a convolution with the start of its impulse response.
    # ONNX's `Conv` does not reverse its kernel, so that is done here. Zeros go in front of the
    # samples alone, so that each output depends only on the past, as the filter's does.
    impulse = signal.unit_impulse(round(BAND_PASS_SECONDS * rate))
    taps = signal.sosfilt(energy.band_pass(rate), impulse)[::-1]
    padded = samples.pad(len(taps) - 1, 0)
    filtered = padded.expand(0, 1).op("Conv", taps[None, None]).reshape(-1)
    power = filtered * filtered
    rest_of_last_step = (0 - samples.size()) % step
    by_step = power.pad(0, rest_of_last_step).reshape(-1, step).reduce("Mean", axis=1)
    # This is 10 log10 of the power, with a floor of -200 dB. ONNX has only the natural logarithm.
    return by_step.op("Max", 1e-20).op("Log") * (10 / np.log(10))


def _nearby_maximum(values: Value, reach: int) -> Value:
    """Return the maximum of the values within `reach` places of each one."""
    pooled = values.expand(0, 1).op("MaxPool", kernel_shape=[2 * reach + 1], pads=[reach, reach])
    return pooled.reshape(-1)


def _same_run(mask: Value) -> Value:
    """Return steps x steps: 1 where both lie in one run of true values."""
    # The steps of one run all have the same number of false values before them.
    run = mask.op("Not").to(INT64).op("CumSum", 0)
    return (run.expand(1).op("Equal", run) & mask & mask.expand(1)).to(FLOAT)


def _noise(levels: Value) -> Value:
    """Return the level of the background noise at each step: a low percentile of those around it.

    A run is a stretch of steps without digital silence. Only the step's own run is looked at, and
    is mirrored where the window passes its ends, as SciPy's `percentile_filter` does.
    """
    graph = levels.graph
    steps = levels.size()
    same_run = _same_run(levels > energy.DIGITAL_SILENCE_DB)
    # `run_start`, `run_length` and `reach` are steps x 1. `ArgMax` finds the first 1 in a row.
    run_start = same_run.op("ArgMax", axis=1, keepdims=1)
    run_length = same_run.reduce("Sum", axis=1, keep=True).to(INT64)
    # A step's window extends `reach` steps to either side. All rows are gathered with the widest.
    widest_reach = steps.op("Min", energy.NEARBY_STEPS // 2)
    reach = run_length.op("Min", widest_reach)
    offsets = graph.range(stop=widest_reach + 1, start=0 - widest_reach)

    # A run that is mirrored at both ends repeats with a period of twice its length. A step
    # of silence is in no run, and gets a period of 1 so that the remainder is defined.
    period = (2 * run_length).op("Max", 1)
    place_in_run = graph.range(steps).expand(1) - run_start
    phase = (place_in_run + offsets) % period
    mirrored_place = phase.op("Min", period - 1 - phase)
    neighbours = levels.take(run_start + mirrored_place)

    # `neighbours` is steps x offsets. Those beyond a step's own reach are sorted to the end.
    is_within_reach = offsets.op("Abs") <= reach
    ordered = is_within_reach.op("Where", neighbours, _ABOVE_EVERY_LEVEL).sorted(axis=1)
    rank = (2 * reach + 1) * energy.NOISE_PERCENTILE // 100
    # A short run between silences is taken to be all sound, so the silence counts as its noise.
    # A run that is the whole clip has no silence around it, and is measured however short it is.
    measurable = (run_length > energy.LONGEST_GATED_STEPS) | run_length.op("Equal", steps)
    percentile = ordered.op("GatherElements", rank, axis=1)
    return measurable.op("Where", percentile, energy.DIGITAL_SILENCE_DB).reshape(-1)
