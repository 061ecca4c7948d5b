"""`apply/unfamiliar.py` as a graph: which clips to score, and the code of a person's warning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add

import numpy as np

from tbsearch.apply.limits import NOTHING_TO_SCORE, STEADY, Limit, Limits
from tbsearch.data.audio.measures import MEASURES
from tbsearch.exporting.graph import FLOAT, INT64, Value
from tbsearch.exporting.measures import measure_clip

_ABOVE_EVERY_CODE = 10**6
"""What a limit that is not exceeded gives in place of its code, when the lowest code is sought."""
_SUMMARIES = ("median", "lowest", "highest")
"""The kinds of `Limit.fact` that summarise a measure over clips, in the order of `_summaries`."""


@dataclass(frozen=True)
class UsableClips:
    """Those of a person's clips, of one kind of sound, that have a signal."""

    numbers: Value
    """The rows of `audio` that are to be scored."""
    measures: Value
    """The measures of those clips, as clips x measures."""
    left_out: Value
    """The number of clips that are not to be scored."""
    corrupt: Value
    """Whether a sample is not finite. No clip is then to be scored."""


def usable_clips(among: Value, clip_at: Callable[[Value], Value], limits: Limits) -> UsableClips:
    """Find the clips that have a signal.

    `among` has the rows of the input `audio` to look at, and `clip_at` gives a row's samples.
    """
    graph = among.graph
    count = among.size()

    def measure(place: Value) -> list[Value]:
        samples = clip_at(place.graph.here(among).take(place))
        # An empty clip is given one sample of 0, so that it is measured as silence.
        samples = samples.pad(0, (1 - samples.size()).op("Max", 0))
        return [measure_clip(samples, limits.sample_rate).expand(0), is_corrupt(samples).expand(0)]

    empty = [np.empty((0, len(MEASURES))), np.empty(0)]
    measures, corrupt = graph.loop(count, measure, empty)
    peak = measures.take(MEASURES.index("peak_db"), axis=1)
    log_range = measures.take(MEASURES.index("log_range"), axis=1)
    # This is the rule of `apply.unfamiliar.is_muted`: steady and quiet, or else very quiet.
    is_hiss = (log_range < STEADY) & (peak < limits.muted_below_db)
    muted = is_hiss | (peak < limits.inaudible_db)
    # A 0 is appended, so that the maximum is defined even without clips. It is 0.0 or 1.0.
    any_corrupt = corrupt.pad(0, 1).reduce("Max") > 0.5
    all_places = graph.range(count)
    is_usable = (muted | any_corrupt).op("Not")
    places = all_places.op("Compress", is_usable, axis=0)
    return UsableClips(
        numbers=among.take(places),
        measures=measures.take(places),
        left_out=count - places.size(),
        corrupt=any_corrupt,
    )


def usable_count(clips: Mapping[str | None, UsableClips]) -> Value:
    """Return the number of usable clips of all kinds of sound together."""
    return reduce(add, (usable.numbers.size() for usable in clips.values()))


def is_corrupt(samples: Value) -> Value:
    """Return 1.0 if a sample is not finite, and otherwise 0.0."""
    return (samples.op("IsNaN") | samples.op("IsInf")).to(FLOAT).reduce("Max")


def at_least_one_row(rows: Value) -> Value:
    """Return the rows or, if there are none, one row of zeros, so that a median is defined.

    The caller must discard whatever is computed from that row of zeros.
    """
    return rows.pad(0, (1 - rows.size()).op("Max", 0))


def warning_code(
    limits: Limits,
    clips: Mapping[str | None, UsableClips],
    columns: dict[str, Value],
    undecided: Value,
) -> Value:
    """Return the code of the gravest warning, which is the lowest, or 0 if there is none.

    `clips` has the keys of `Limits.by_sound`. `columns` are the clinical inputs: a number, or the
    index of a category, which is -1 for an unknown one. `undecided` is true if there is no score.
    """
    graph = undecided.graph
    counts = {
        "scored": usable_count(clips),
        "without signal": reduce(add, (usable.left_out for usable in clips.values())),
    }

    def value_of(limit: Limit) -> Value:
        """Return the fact that a limit bounds, for a fact that is not one of `_SUMMARIES`."""
        kind, name = limit.fact
        if kind == "lacking":
            return (clips[name].numbers.size() < 1).to(FLOAT)
        if kind == "count" and limit.sound:
            # No clips give NaN, which exceeds no limit, so that only "lacking" is warned of.
            count = clips[limit.sound].numbers.size()
            return (count > 0).op("Where", count.to(FLOAT), np.nan)
        if kind == "count":
            return counts[name].to(FLOAT)
        categories = limits.categories[name]
        if kind == "value":
            return columns[name]
        if categories is None:  # The only fact left for a numeric column is "missing".
            return columns[name].op("IsNaN").to(FLOAT)
        if kind == "missing":
            # If the empty cell is not a category, no input can equal this index. A missing value
            # then counts as an unknown one.
            missing_index = categories.index("") if "" in categories else len(categories)
            return columns[name].op("Equal", missing_index).to(FLOAT)
        return (columns[name] < 0).to(FLOAT)  # The fact is "unknown".

    audio_limits = [limit for limit in limits.all if limit.fact_kind in _SUMMARIES]
    other_limits = [limit for limit in limits.all if limit.fact_kind not in _SUMMARIES]
    # `layout` says which sound and fact each element of `summaries` is.
    layout = list(product(clips, product(_SUMMARIES, MEASURES)))
    places = np.array([layout.index((limit.sound, limit.fact)) for limit in audio_limits], np.int32)
    summaries = graph.join([_summaries(usable) for usable in clips.values()])
    audio_values = summaries.take(places)
    other_values = [value_of(limit).expand(0) for limit in other_limits]
    values = graph.join([audio_values, *other_values])

    # The limits are put in the order of `values`, so that all are compared in one operation.
    ordered_limits = audio_limits + other_limits
    low = np.array([limit.low for limit in ordered_limits], np.float32)
    high = np.array([limit.high for limit in ordered_limits], np.float32)
    codes = np.array([limit.code for limit in ordered_limits], np.float32)
    beyond = (values < low) | (values > high)
    gravest = beyond.op("Where", codes, float(_ABOVE_EVERY_CODE)).reduce("Min").to(INT64)
    # If no limit is exceeded, the minimum is `_ABOVE_EVERY_CODE`, which the remainder turns into 0.
    return undecided.op("Where", NOTHING_TO_SCORE, gravest % _ABOVE_EVERY_CODE)


def _summaries(clips: UsableClips) -> Value:
    """Return each of `_SUMMARIES` of every measure, one after another. Without clips, NaN."""
    ordered = at_least_one_row(clips.measures).sorted()
    lower_middle = ordered.take((ordered.size() - 1) // 2)
    upper_middle = ordered.take(ordered.size() // 2)
    median = (lower_middle + upper_middle) / 2.0
    summaries = ordered.graph.join([median, ordered.take(0), ordered.take(-1)])
    return (clips.numbers.size() > 0).op("Where", summaries, np.nan)
