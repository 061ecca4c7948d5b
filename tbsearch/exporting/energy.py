"""`data/audio/energy.py` as a graph: the loud parts of a clip."""

import numpy as np

from tbsearch.costs.front_ends import BAND_PASS_SECONDS
from tbsearch.data.audio import energy
from tbsearch.exporting.graph import FLOAT, INT64, Value

_ENERGY_LEVELS = 2.0**38
_ABOVE_EVERY_LEVEL = 1e3


def loudest(values: Value, energies: Value, length: int) -> Value:
    """Return the `length` consecutive values with the most energy, or all if there are fewer."""
    # Whole numbers add up exactly. In float32, windows that all hold the cough would tie.
    whole = (energies / energies.reduce("Max").op("Max", 1e-30) * _ENERGY_LEVELS).to(INT64)
    totals = whole.pad(1, (length - values.size()).op("Max", 0)).op("CumSum", 0)
    sums = totals.slice(length) - totals.slice(0, -length)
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
    starts = levels > (peak + energy.START_DB).op("Max", noise + energy.START_ABOVE_NOISE_DB)
    lasts = levels > (peak + energy.END_DB).op("Max", noise + energy.END_ABOVE_NOISE_DB)
    reached = (_same_run(lasts) * starts.to(FLOAT)).reduce("Max", 1)
    loud = _nearby_maximum(reached, energy.MARGIN_STEPS)
    kept = loud >= loud.reduce("Max")
    return samples.op("Compress", kept.take(graph.range(samples.size()) // step), axis=0)


def _band_levels(samples: Value, rate: int, step: int) -> Value:
    from scipy import signal

    impulse = signal.unit_impulse(round(BAND_PASS_SECONDS * rate))
    taps = signal.sosfilt(energy.band_pass(rate), impulse)[::-1]
    filtered = samples.pad(len(taps) - 1, 0).expand(0, 1).op("Conv", taps[None, None]).reshape(-1)
    power = (filtered * filtered).pad(0, (0 - samples.size()) % step).reshape(-1, step)
    return power.reduce("Mean", 1).op("Max", 1e-20).op("Log") * (10 / np.log(10))


def _nearby_maximum(values: Value, reach: int) -> Value:
    pooled = values.expand(0, 1).op("MaxPool", kernel_shape=[2 * reach + 1], pads=[reach, reach])
    return pooled.reshape(-1)


def _same_run(mask: Value) -> Value:
    """Return steps x steps: 1 where both lie in one run of true values."""
    run = mask.op("Not").to(INT64).op("CumSum", 0)
    return (run.expand(1).op("Equal", run) & mask & mask.expand(1)).to(FLOAT)


def _noise(levels: Value) -> Value:
    """Return a low percentile of the levels around each step, mirrored at the ends of its run."""
    graph = levels.graph
    steps = levels.size()
    together = _same_run(levels > energy.DIGITAL_SILENCE_DB)
    first = together.op("ArgMax", axis=1, keepdims=1)
    length = together.reduce("Sum", 1, keep=True).to(INT64)
    widest = steps.op("Min", energy.NEARBY_STEPS // 2)
    reach = length.op("Min", widest)
    offsets = graph.range(widest + 1, 0 - widest)
    period = (2 * length).op("Max", 1)
    phase = (graph.range(steps).expand(1) - first + offsets) % period
    around = levels.take(first + phase.op("Min", period - 1 - phase))
    ordered = (offsets.op("Abs") <= reach).op("Where", around, _ABOVE_EVERY_LEVEL).sorted(1)
    rank = (2 * reach + 1) * energy.NOISE_PERCENTILE // 100
    measurable = (length > energy.LONGEST_GATED_STEPS) | length.op("Equal", steps)
    percentile = ordered.op("GatherElements", rank, axis=1)
    return measurable.op("Where", percentile, energy.DIGITAL_SILENCE_DB).reshape(-1)
