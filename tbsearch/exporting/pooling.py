"""`features/pooling.py` as a graph: summaries over time."""

from itertools import pairwise

import numpy as np

from tbsearch.costs.front_ends import feature_shape
from tbsearch.exporting.fourier import cosines_and_sines
from tbsearch.exporting.graph import FLOAT, INT64, Value
from tbsearch.features.config import FeatureConfig
from tbsearch.features.pooling import PERCENTILES, PLAIN_POOLS, STATISTICS, modulation_bins

_MOST_MODULATION_FRAMES = 100_000


def pool(frames: Value, config: FeatureConfig) -> Value:
    """Return one row of statistics for each segment of the clip."""
    if config.pool == "none":
        return frames
    if config.segments == 1:
        return _row(frames, config)
    count = frames.size().op("Min", config.segments)
    shortest = frames.size() // count
    longer = frames.size() % count

    def segment(number: Value) -> list[Value]:
        first, stop = (n * shortest + n.op("Min", longer) for n in (number, number + 1))
        return [_row(number.graph.here(frames).slice(first, stop), config)]

    return frames.graph.loop(count, segment, [np.empty((0, feature_shape(config)[1]))])[0]


def _row(frames: Value, config: FeatureConfig) -> Value:
    return frames.graph.join(_statistics(frames, config)).reshape(1, -1)


def _statistics(frames: Value, config: FeatureConfig) -> list[Value]:
    count = frames.size()
    if config.pool == "percentiles":
        return [_percentile(frames.sorted(), (count - 1) * share) for share in PERCENTILES]
    if config.pool == "thirds":
        edges = pairwise(count * third // 3 for third in range(4))
        return [frames.slice(a, b.op("Max", a + 1)).reduce("Mean") for a, b in edges]
    if config.pool == "differentials":
        rows = (count - 1).op("Max", 1)
        changes = frames.slice(count - rows) - frames.slice(0, rows)
        return [changes.op("Abs").reduce("Mean"), _deviation(changes)]
    if config.pool == "modulation":
        return [_modulation_spectrum(frames, config.step)]
    if config.pool not in PLAIN_POOLS:
        raise NotImplementedError(f"features.pool={config.pool} has no form as a graph")
    return [
        _deviation(frames) if name == "std" else frames.reduce(name.capitalize())
        for name in STATISTICS[config.pool]
    ]


def _deviation(frames: Value) -> Value:
    centred = frames - frames.reduce("Mean")
    return (centred * centred).reduce("Mean").op("Sqrt")


def _percentile(ordered: Value, hundredths: Value) -> Value:
    """Return the row at a rank that is given in hundredths, between its two neighbours."""
    below = hundredths // 100
    low = ordered.take(below)
    high = ordered.take((below + 1).op("Min", ordered.size() - 1))
    return low + (hundredths % 100).to(FLOAT) / 100.0 * (high - low)


def _modulation_spectrum(frames: Value, step: float) -> Value:
    """Return bands x columns. The transform's size and its bands are looked up in a table."""
    graph = frames.graph
    table = [modulation_bins(1, step)]
    while table[-1][0] < _MOST_MODULATION_FRAMES:
        table.append(modulation_bins(table[-1][0] + 1, step))
    sizes = graph.constant([size for size, _ in table])
    count = frames.size()
    row = (sizes < count).to(FLOAT).reduce("Sum").to(INT64)
    size = sizes.take(row)
    edges = graph.constant([e for _, e in table]).take(row).expand(1)
    bins = graph.range(size // 2 + 1)
    centred = frames - frames.reduce("Mean")
    real, imaginary = (each @ centred for each in cosines_and_sines(bins, graph.range(count), size))
    power = (real * real + imaginary * imaginary) / (size * count).to(FLOAT)
    bands = ((edges.slice(0, -1) <= bins) & (edges.slice(1) > bins)).to(FLOAT)
    return (bands @ power + 1e-6).op("Log")
