"""`apply/unfamiliar.py` as a graph: which clips to score, and the code of a person's warning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from tbsearch.apply.limits import NOTHING_TO_SCORE, STEADY, Limit, Limits
from tbsearch.data.audio.measures import MEASURES
from tbsearch.exporting.graph import FLOAT, INT64, Value
from tbsearch.exporting.measures import measure_clip

_ABOVE_EVERY_CODE = 10**6
_SUMMARIES = ("median", "lowest", "highest")


@dataclass(frozen=True)
class UsableClips:
    numbers: Value
    """The rows of `audio` that are to be scored."""
    measures: Value
    """Theirs, as clips x measures."""
    left_out: Value
    corrupt: Value
    """Whether a sample is not finite. No clip is then to be scored."""


def usable_clips(among: Value, clip_at: Callable[[Value], Value], limits: Limits) -> UsableClips:
    """Find the clips that have a signal, `among` those with these numbers."""
    graph = among.graph
    count = among.size()

    def measure(place: Value) -> list[Value]:
        samples = clip_at(place.graph.here(among).take(place))
        samples = samples.pad(0, (1 - samples.size()).op("Max", 0))  # No samples are silence.
        return [measure_clip(samples, limits.sample_rate).expand(0), is_corrupt(samples).expand(0)]

    measures, corrupt = graph.loop(count, measure, [np.empty((0, len(MEASURES))), np.empty(0)])
    peak, steadiness = (measures.take(MEASURES.index(m), 1) for m in ("peak_db", "log_range"))
    muted = ((steadiness < STEADY) & (peak < limits.muted_below_db)) | (peak < limits.inaudible_db)
    any_corrupt = corrupt.pad(0, 1).reduce("Max") > 0.5
    places = graph.range(count).op("Compress", (muted | any_corrupt).op("Not"), axis=0)
    return UsableClips(
        among.take(places), measures.take(places), count - places.size(), any_corrupt
    )


def is_corrupt(samples: Value) -> Value:
    """Return 1.0 if a sample is not finite, and otherwise 0.0."""
    return (samples.op("IsNaN") | samples.op("IsInf")).to(FLOAT).reduce("Max")


def at_least_one_row(rows: Value) -> Value:
    """Add a row of zeros to no rows, so that their median is defined. It must not be used."""
    return rows.pad(0, (1 - rows.size()).op("Max", 0))


def warning_code(
    limits: Limits,
    clips: Mapping[str | None, UsableClips],
    columns: dict[str, Value],
    undecided: Value,
) -> Value:
    """Return the code of the gravest warning, or 0. `clips` are by kind, as `Limits.by_sound`."""
    graph = undecided.graph
    counts = {
        "scored": reduce(add, (usable.numbers.size() for usable in clips.values())),
        "without signal": reduce(add, (usable.left_out for usable in clips.values())),
    }

    def value_of(limit: Limit) -> Value:
        kind, name = limit.fact
        if kind == "lacking":
            return (clips[name].numbers.size() < 1).to(FLOAT)
        if kind == "count" and limit.sound:
            count = clips[limit.sound].numbers.size()
            return (count > 0).op("Where", count.to(FLOAT), np.nan)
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

    of_audio = [limit for limit in limits.all if limit.fact[0] in _SUMMARIES]
    others = [limit for limit in limits.all if limit.fact[0] not in _SUMMARIES]
    facts = [(sound, (kind, name)) for sound in clips for kind in _SUMMARIES for name in MEASURES]
    places = np.array([facts.index((limit.sound, limit.fact)) for limit in of_audio], np.int32)
    summaries = graph.join(list(map(_summaries, clips.values())))
    values = graph.join([summaries.take(places), *(value_of(o).expand(0) for o in others)])
    low, high, codes = (
        np.array([getattr(limit, field) for limit in of_audio + others], np.float32)
        for field in ("low", "high", "code")
    )
    beyond = (values < low) | (values > high)
    gravest = beyond.op("Where", codes, float(_ABOVE_EVERY_CODE)).reduce("Min").to(INT64)
    return undecided.op("Where", NOTHING_TO_SCORE, gravest % _ABOVE_EVERY_CODE)


def _summaries(clips: UsableClips) -> Value:
    """Return each of `_SUMMARIES` of every measure, one after another. Without clips, NaN."""
    ordered = at_least_one_row(clips.measures).sorted()
    middle = ordered.take((ordered.size() - 1) // 2) + ordered.take(ordered.size() // 2)
    summaries = ordered.graph.join([middle / 2.0, ordered.take(0), ordered.take(-1)])
    return (clips.numbers.size() > 0).op("Where", summaries, np.nan)
