"""Averages the scores of different models on a common scale."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from tbsearch.base.records import Record
from trainables.examples import Array

NEAREST_TO_CERTAIN = 1e-6
"""A model that gives scores of 0 or 1 must not outvote the others."""


class Blend(Record):
    """One member's weight, and the mean and deviation of its held-out log-odds."""

    weight: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    @staticmethod
    def fit(weight: float, held_out_scores: Array) -> "Blend":
        odds = _log_odds(held_out_scores)
        return Blend(weight=weight, centre=float(odds.mean()), spread=max(float(odds.std()), 1e-9))


def blended(scores: Sequence[Array], blends: Sequence[Blend]) -> Array:
    """Return the weighted mean of the members' standardised log-odds, as a score from 0 to 1.

    It is put back on the members' average scale, so a single member's scores are left as they are.
    """
    if len(scores) == 1:
        return scores[0]
    standardised = sum(
        b.weight * (_log_odds(s) - b.centre) / b.spread for s, b in zip(scores, blends, strict=True)
    )
    centre = sum(blend.weight * blend.centre for blend in blends)
    spread = sum(blend.weight * blend.spread for blend in blends)
    return np.asarray(expit(centre + spread * standardised))


def _log_odds(scores: Array) -> Array:
    return np.asarray(logit(scores.clip(NEAREST_TO_CERTAIN, 1 - NEAREST_TO_CERTAIN)))
