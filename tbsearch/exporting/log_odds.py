"""Arithmetic on scores. They are kept as log-odds, since float32 is too coarse near 1."""

import math
from collections.abc import Sequence
from fractions import Fraction

from tbsearch.exporting.graph import Value


def probability(odds: Value) -> Value:
    return 1.0 / (1.0 + limited(odds, 1e-30).op("Neg").op("Exp"))


def mean_score(odds: Value, axis: int = 0) -> Value:
    """Return the log-odds of the mean probability along an axis."""
    positive, negative = (probability(x).reduce("Mean", axis) for x in (odds, odds.op("Neg")))
    return positive.op("Log") - negative.op("Log")


def limited(odds: Value, nearest_to_certain: float) -> Value:
    """Return the log-odds of a score that is kept this far from 0 and from 1."""
    most = math.log1p(-nearest_to_certain) - math.log(nearest_to_certain)
    return odds.op("Clip", -most, most)


def clear_of_ties(threshold: float, scores: Sequence[float] = ()) -> float:
    """Return a threshold that decides in float32 as this one does in double precision.

    Nearest neighbours give only a few different scores: simple fractions or, if their votes are
    weighted, the held-out `scores`. A threshold may lie on one of them or a hair above.
    """
    known = [float(Fraction(threshold).limit_denominator(1000)), *scores]
    nearest = min(known, key=lambda score: abs(score - threshold))
    if abs(threshold - nearest) > 1e-8 * nearest:
        return max(threshold, 1e-29)  # `probability` never gives 0.
    return nearest + (1e-6 if threshold > nearest * (1 + 1e-12) else -1e-6)
