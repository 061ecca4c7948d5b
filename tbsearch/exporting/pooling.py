"""`features/pooling.py` as a graph: summaries over time."""

from itertools import pairwise

import numpy as np

from tbsearch.costs.front_ends import feature_shape
from tbsearch.exporting.fourier import cosines_and_sines
from tbsearch.exporting.graph import FLOAT, INT64, Value
from tbsearch.features.config import FeatureConfig
from tbsearch.features.pooling import PERCENTILES, PLAIN_POOLS, STATISTICS, modulation_bins
from trainables.examples import Array

_MOST_MODULATION_FRAMES = 100_000
"""The table of `_modulation_table` covers clips of up to this many frames."""


def pool(frames: Value, config: FeatureConfig) -> Value:
    """Return one row of statistics for each segment of the clip."""
    if config.pool == "none":
        return frames
    if config.segments == 1:
        return _row(frames, config)
    count = frames.size().op("Min", config.segments)  # Each segment needs at least one frame.
    shortest = frames.size() // count
    # The frames that are left over go to the first segments, one to each.
    left_over = frames.size() % count

    def start_of(number: Value) -> Value:
        return number * shortest + number.op("Min", left_over)

    def segment(number: Value) -> list[Value]:
        next_number = number + 1
        first = start_of(number)
        stop = start_of(next_number)
        return [_row(number.graph.here(frames).slice(first, stop), config)]

    width = feature_shape(config)[1]
    return frames.graph.loop(count, segment, empty=[np.empty((0, width))])[0]


def _row(frames: Value, config: FeatureConfig) -> Value:
    return frames.graph.join(_statistics(frames, config)).reshape(1, -1)


def _statistics(frames: Value, config: FeatureConfig) -> list[Value]:
    """Return the statistics that `features.pool` names, each of every column of the frames."""
    count = frames.size()
    if config.pool == "percentiles":
        # A percentile p lies at the rank (count - 1) * p / 100, counted from 0.
        return [_percentile(frames.sorted(), (count - 1) * p) for p in PERCENTILES]
    if config.pool == "thirds":
        # These are the means of the clip's first, middle and last third.
        edges = pairwise(count * third // 3 for third in range(4))
        means = []
        for first, stop in edges:
            at_least_one_frame = frames.slice(first, stop.op("Max", first + 1))
            means.append(at_least_one_frame.reduce("Mean"))
        return means
    if config.pool == "differentials":
        # The changes are those from each frame to the next. A single frame is subtracted from
        # itself, which gives one change of 0.
        rows = (count - 1).op("Max", 1)
        changes = frames.slice(count - rows) - frames.slice(0, rows)
        return [changes.op("Abs").reduce("Mean"), _deviation(changes)]
    if config.pool == "modulation":
        return [_modulation_spectrum(frames, config.step)]
    if config.pool not in PLAIN_POOLS:
        raise NotImplementedError(f"features.pool={config.pool} has no form as a graph")
    # The remaining statistics are std, and mean, max and min, which ONNX has as `ReduceMean` etc.
    return [
        _deviation(frames) if name == "std" else frames.reduce(name.capitalize())
        for name in STATISTICS[config.pool]
    ]


def _deviation(frames: Value) -> Value:
    centred = frames - frames.reduce("Mean")
    return (centred * centred).reduce("Mean").op("Sqrt")


def _percentile(ordered: Value, hundredths: Value) -> Value:
    """Return the row at a rank that is given in hundredths, interpolated between two rows."""
    below = hundredths // 100
    low = ordered.take(below)
    high = ordered.take((below + 1).op("Min", ordered.size() - 1))
    fraction = (hundredths % 100).to(FLOAT) / 100.0
    return low + fraction * (high - low)


def _modulation_spectrum(frames: Value, step: float) -> Value:
    """Return bands x columns: the log power with which each column fluctuates over time.

    The bands are octaves of the rate of fluctuation, and `step` is the seconds between frames. The
    size of the Fourier transform depends on the clip's length, by a rule of SciPy's that the graph
    cannot run. So the size and its bands are looked up in a table.
    """
    graph = frames.graph
    sizes, edges_by_size = _modulation_table(step)
    all_sizes = graph.constant(sizes)
    count = frames.size()
    # The row of the first size that holds all the frames is the number of sizes that do not.
    row = (all_sizes < count).to(FLOAT).reduce("Sum").to(INT64)
    size = all_sizes.take(row)
    edges = graph.constant(edges_by_size).take(row).expand(1)
    bins = graph.range(size // 2 + 1)
    centred = frames - frames.reduce("Mean")
    cos, sin = cosines_and_sines(bins, graph.range(count), size)
    real = cos @ centred
    imaginary = sin @ centred
    power = (real * real + imaginary * imaginary) / (size * count).to(FLOAT)
    # This is bands x bins, with 1 where a bin lies from a band's lower edge up to its upper one.
    bands = ((edges.slice(0, -1) <= bins) & (edges.slice(1) > bins)).to(FLOAT)
    return (bands @ power + 1e-6).op("Log")  # The small term keeps the logarithm finite.


def _modulation_table(step: float) -> tuple[list[int], list[Array]]:
    """Return the sizes that the transform can have, ascending, and each one's band edges."""
    sizes = []
    edges_by_size = []
    size = 0
    while size < _MOST_MODULATION_FRAMES:
        # One frame more than the last size holds gives the next size.
        size, edges = modulation_bins(size + 1, step)
        sizes.append(size)
        edges_by_size.append(edges)
    return sizes, edges_by_size
