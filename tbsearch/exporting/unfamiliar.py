"""`apply/unfamiliar.py` as a graph: which clips to score, and the code of a person's warning."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tbsearch.apply.limits import NOTHING_TO_SCORE, STEADY, Limit, Limits
from tbsearch.data.audio.measures import MEASURES
from tbsearch.exporting.graph import FLOAT, INT64, Value
from tbsearch.exporting.measures import measure_clip

_ABOVE_EVERY_CODE = 10**6


@dataclass(frozen=True)
class UsableClips:
    numbers: Value
    """The rows of `audio` that are to be scored."""
    measures: Value
    """Theirs, as clips x measures."""
    left_out: Value


def usable_clips(lengths: Value, clip_at: Callable[[Value], Value], limits: Limits) -> UsableClips:
    """Find the clips that have a signal. There is none if any sample is not finite."""
    graph, count = lengths.graph, lengths.size()

    def measure(number: Value) -> list[Value]:
        samples = clip_at(number)
        samples = samples.pad(0, (1 - samples.size()).op("Max", 0))  # No samples are silence.
        return [measure_clip(samples, limits.sample_rate).expand(0), is_corrupt(samples).expand(0)]

    measures, corrupt = graph.loop(count, measure, [np.empty((0, len(MEASURES))), np.empty(0)])
    peak, steadiness = (measures.take(MEASURES.index(m), 1) for m in ("peak_db", "log_range"))
    muted = ((steadiness < STEADY) & (peak < limits.muted_below_db)) | (peak < limits.inaudible_db)
    usable = muted.op("Not") & (corrupt.pad(0, 1).reduce("Max") < 0.5)
    numbers = graph.range(count).op("Compress", usable, axis=0)
    return UsableClips(numbers, measures.take(numbers), count - numbers.size())


def is_corrupt(samples: Value) -> Value:
    """Return 1.0 if a sample is not finite, and otherwise 0.0."""
    return (samples.op("IsNaN") | samples.op("IsInf")).to(FLOAT).reduce("Max")


def at_least_one_row(rows: Value) -> Value:
    """Add a row of zeros to no rows, so that their median is defined. It must not be used."""
    return rows.pad(0, (1 - rows.size()).op("Max", 0))


def warning_code(
    limits: Limits, clips: UsableClips, columns: dict[str, Value], undecided: Value
) -> Value:
    """Return the code of the gravest warning, or 0."""
    graph, ordered = undecided.graph, at_least_one_row(clips.measures).sorted()
    middle = ordered.take((ordered.size() - 1) // 2) + ordered.take(ordered.size() // 2)
    rows = {"median": middle / 2.0, "lowest": ordered.take(0), "highest": ordered.take(-1)}
    counts = {"scored": clips.numbers.size(), "without signal": clips.left_out}

    def value_of(limit: Limit) -> Value:
        kind, name = limit.fact
        if kind == "count":
            return counts[name].to(FLOAT)
        known = limits.categories[name]
        if kind == "value":
            return columns[name]
        if known is None:
            return columns[name].op("IsNaN").to(FLOAT)
        if kind == "missing":  # Without a category for it, it is an unknown value.
            return (
                columns[name].op("Equal", known.index("") if "" in known else len(known)).to(FLOAT)
            )
        return (columns[name] < 0).to(FLOAT)

    of_audio = [limit for limit in limits.all if limit.fact[0] in rows]
    others = [limit for limit in limits.all if limit.fact[0] not in rows]
    facts = [(kind, name) for kind in rows for name in MEASURES]
    places = np.array([facts.index(limit.fact) for limit in of_audio], np.int32)
    values = graph.join(
        [graph.join(list(rows.values())).take(places), *(value_of(o).expand(0) for o in others)]
    )
    low, high, codes = (
        np.array([getattr(limit, field) for limit in of_audio + others], np.float32)
        for field in ("low", "high", "code")
    )
    beyond = (values < low) | (values > high)
    gravest = beyond.op("Where", codes, float(_ABOVE_EVERY_CODE)).reduce("Min").to(INT64)
    return undecided.op("Where", NOTHING_TO_SCORE, gravest % _ABOVE_EVERY_CODE)
