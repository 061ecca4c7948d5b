"""What each feature column means, and how far the folds of a forward search chose the same ones."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import Any

from tbsearch.base.records import Record
from tbsearch.features.config import FeatureConfig
from tbsearch.features.filterbanks import band_edges
from tbsearch.features.pooling import STATISTICS


class Column(Record):
    """One feature column. A frequency band also has its peak and its edges."""

    column: int
    """The column's position among the features."""
    name: str
    hz: float | None = None
    low_hz: float | None = None
    high_hz: float | None = None


class Agreement(Record):
    """How far the folds of a forward search chose the same features."""

    rule: str
    """The value of `sfs.rule`, by which each fold chose how many features to keep."""
    jaccard: float | None
    """The features that two folds both chose, as a share of those that either chose.

    Like `overlap`, it is a mean over pairs of folds, and None if there is only one fold.
    """
    overlap: float | None
    """The share of two folds' features that overlap in frequency with one that the other chose."""
    folds_by_feature: dict[str, int]
    """For each feature's name, the number of folds that chose it, commonest first."""


def describe_columns(config: FeatureConfig, columns: Sequence[int]) -> list[Column]:
    """Return the name, and any frequency band, of each of these feature columns."""
    described = _frame_columns(config)
    if not described:
        prefix = config.source or config.kind
        return [Column(column=index, name=f"{prefix} {index}") for index in columns]
    # Pooling gives all columns once for each statistic. A lone mean keeps the columns' names.
    if config.pool not in ("none", "mean"):
        pooled: list[dict[str, Any]] = []
        for statistic in STATISTICS[config.pool]:
            for column in described:
                pooled.append(column | {"name": f"{statistic} of {column['name']}"})
        described = pooled
    return [Column(column=index, **described[index]) for index in columns]


def agreement(subsets: Sequence[Sequence[Column]], rule: str) -> Agreement:
    """Compare the subsets that the folds chose under `rule`.

    Neighbouring bands carry nearly the same information, so `overlap` is the fairer figure.
    """
    jaccards = []
    overlaps = []
    for first, second in combinations(subsets, 2):
        first_names = {column.name for column in first}
        second_names = {column.name for column in second}
        jaccards.append(len(first_names & second_names) / len(first_names | second_names))
        overlapping = _count_overlapping(first, second) + _count_overlapping(second, first)
        overlaps.append(overlapping / (len(first) + len(second)))
    counts: Counter[str] = Counter()
    for subset in subsets:
        counts.update(column.name for column in subset)
    return Agreement(
        rule=rule,
        jaccard=sum(jaccards) / len(jaccards) if jaccards else None,
        overlap=sum(overlaps) / len(overlaps) if overlaps else None,
        folds_by_feature=dict(counts.most_common()),
    )


def _count_overlapping(columns: Sequence[Column], others: Sequence[Column]) -> int:
    """Return how many of the columns overlap at least one of the others."""
    count = 0
    for column in columns:
        if any(_overlap(column, other) for other in others):
            count += 1
    return count


def _overlap(a: Column, b: Column) -> bool:
    """Return whether two bands overlap. A column that is not a band overlaps only itself."""
    if a.low_hz is None or a.high_hz is None or b.low_hz is None or b.high_hz is None:
        return a.name == b.name
    return a.low_hz < b.high_hz and b.low_hz < a.high_hz


def _frame_columns(config: FeatureConfig) -> list[dict[str, Any]]:
    """Return the fields of `Column`, except its position, for each column of a frame.

    Return [] if the columns have no names: with subframes, and for the front ends not listed here.
    """
    if config.subframes > 1:
        return []
    if config.kind in ("mel", "linear"):
        scale = config.mel_scale if config.kind == "mel" else "linear"
        edges = band_edges(scale, config.size, config.sample_rate).tolist()
        # A triangular filter has three consecutive edges: its start, its peak and its end.
        columns = [_band(*edges[index : index + 3]) for index in range(config.size)]
    elif config.kind == "spectrogram":
        step = config.sample_rate / config.fft_size
        bins = range(config.fft_size // 2 + 1)
        # A bin is taken to reach to the bins on either side, as a filter does.
        columns = [_band(max(i - 1, 0) * step, i * step, (i + 1) * step) for i in bins]
    elif config.kind in ("mfcc", "descriptors"):
        orders = ("", "delta ", "delta-delta ") if config.deltas else ("",)
        names: list[str] = []
        for order in orders:
            names += [f"{order}MFCC {index}" for index in range(config.size)]
        if config.kind == "descriptors":
            names += ["centroid", "roll-off 25%", "roll-off 75%", "RMS"]
        columns = [{"name": name} for name in names]
    else:
        return []
    if config.moments:
        columns += [{"name": "zero-crossing rate"}, {"name": "kurtosis"}]
    return columns


def _band(low: float, peak: float, high: float) -> dict[str, Any]:
    return {
        "name": f"{peak:.0f} Hz",
        "hz": round(peak, 1),
        "low_hz": round(low, 1),
        "high_hz": round(high, 1),
    }
