"""Arithmetic on scores. They are kept as log-odds, since float32 is too coarse near 1.

Throughout, `odds` is short for log-odds.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from tbsearch.exporting.graph import Value

_LEAST_PROBABILITY = 1e-30
"""`probability` gives no less than this, so that its logarithm is finite in float32."""
_LEAST_THRESHOLD = 1e-29
"""A threshold stays above `_LEAST_PROBABILITY`, which is what a score of 0 becomes in the graph."""
_LARGEST_DENOMINATOR = 1000
"""A fraction counts as simple, like a share of neighbours' votes, up to this denominator."""
_NEAR = 1e-8
_EQUAL = 1e-12
"""The relative differences within which a threshold is near a score, and equal to it."""
_CLEARANCE = 1e-6
"""How far a threshold is moved from a score that it is near: more than float32's rounding."""


def probability(odds: Value) -> Value:
    """Return the score from 0 to 1 that has these log-odds."""
    return 1.0 / (1.0 + limited(odds, _LEAST_PROBABILITY).op("Neg").op("Exp"))


def mean_score(odds: Value, axis: int = 0) -> Value:
    """Return the log-odds of the mean probability along an axis."""
    # The mean of 1 - p is computed from the negated log-odds, as subtracting would lose precision.
    negated = odds.op("Neg")
    positive = probability(odds).reduce("Mean", axis)
    negative = probability(negated).reduce("Mean", axis)
    return positive.op("Log") - negative.op("Log")


def limited(odds: Value, nearest_to_certain: float) -> Value:
    """Clip log-odds, so that their score stays `nearest_to_certain` away from 0 and from 1."""
    most = math.log1p(-nearest_to_certain) - math.log(nearest_to_certain)
    return odds.op("Clip", -most, most)


def clear_of_ties(threshold: float, scores: Sequence[float] = ()) -> float:
    """Return a threshold that decides in float32 as this one does in double precision.

    Nearest neighbours give only a few different scores: simple fractions or, if their votes are
    weighted, the held-out `scores`. A threshold may lie on one of them or very slightly above.
    Rounding in the graph would then decide everyone who has that score, so the threshold is moved
    clear of it, to the side that keeps their decision.
    """
    simple_fraction = float(Fraction(threshold).limit_denominator(_LARGEST_DENOMINATOR))
    nearest = min([simple_fraction, *scores], key=lambda score: abs(score - threshold))
    if abs(threshold - nearest) > _NEAR * nearest:
        return max(threshold, _LEAST_THRESHOLD)  # No such score is near.
    if threshold > nearest * (1 + _EQUAL):
        return nearest + _CLEARANCE  # The score is just below the threshold, and stays negative.
    return nearest - _CLEARANCE  # The score reaches the threshold, and stays positive.
