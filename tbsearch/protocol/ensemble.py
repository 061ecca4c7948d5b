"""Averages the scores of different models on a common scale.

The models are the members of a winner. Under `data.sound`, each member reads one kind of sound, and
its score of a clip of another kind is NaN.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import expit, logit

from tbsearch.base.records import Record
from tbsearch.stats.metrics import by_exam
from trainables.examples import Array

NEAREST_TO_CERTAIN = 1e-6
"""Scores are kept this far from 0 and 1, so that a certain member does not outvote the others."""
NEUTRAL = 0.5
"""A score that favours neither class. It stands in where no member reads a kind of sound."""


class Blend(Record):
    """One member's weight, and the mean and deviation of its held-out log-odds."""

    weight: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    @staticmethod
    def fit(weight: float, held_out_scores: Array) -> "Blend":
        """Return a member's blend, from its weight and its held-out scores. NaN is passed over."""
        odds = _log_odds(held_out_scores[~np.isnan(held_out_scores)])
        if not len(odds):  # Every clip of a rare kind of sound is in the part that is left out.
            return Blend(weight=weight)
        # `blended` divides by the spread, so it must be above 0 even if all scores are equal.
        return Blend(weight=weight, centre=float(odds.mean()), spread=max(float(odds.std()), 1e-9))


def blended(scores: Sequence[Array], blends: Sequence[Blend]) -> Array:
    """Return the weighted mean of the members' standardised log-odds, as a score from 0 to 1.

    `scores` has an array for each member, and the weights of `blends` sum to 1. Standardising keeps
    a member with widely spread scores from outvoting the others. The mean is put back on the
    members' average scale, so a single member's scores are left as they are.

    A clip that no member reads gets `NEUTRAL` if there is one member, and otherwise the score at
    the members' average centre.
    """
    if len(scores) == 1:
        return np.nan_to_num(scores[0], nan=NEUTRAL)
    standardised = np.zeros(scores[0].shape)
    weights = np.zeros(scores[0].shape)
    for member, blend in zip(scores, blends, strict=True):
        contribution = blend.weight * (_log_odds(member) - blend.centre) / blend.spread
        standardised += np.nan_to_num(contribution)
        weights += np.where(np.isnan(member), 0.0, blend.weight)
    # Where some members give no score, the weights of the others are scaled to sum to 1.
    if any(np.isnan(member).any() for member in scores):
        standardised /= np.where(weights > 0, weights, 1)
    centre = sum(blend.weight * blend.centre for blend in blends)
    spread = sum(blend.weight * blend.spread for blend in blends)
    return np.asarray(expit(centre + spread * standardised))


def sound_weights(sounds: Sequence[str | None], blends: Sequence[Blend]) -> dict[str, float]:
    """Return the total weight of the members that read each kind of sound.

    `sounds` has each member's kind. Without `data.sound` those are None, and the result is empty.
    """
    weights: dict[str, float] = {}
    for sound, blend in zip(sounds, blends, strict=True):
        if sound is not None:
            weights[sound] = weights.get(sound, 0) + blend.weight
    return weights


def exam_scores(
    scores: Array, exams: Array, how: str, sounds: Array | None, weights: Mapping[str, float]
) -> Array:
    """Pool clips' `blended` scores along the last axis into one for each exam, in order of id.

    Each kind of sound is pooled alone, so that its number of clips does not matter. The kinds that
    an exam has are then averaged by their `weights`. `exams` and `sounds` have each clip's exam and
    kind, and `how` is the way of pooling, as for `by_exam`. An exam with none of the kinds in
    `weights` gets `NEUTRAL`.
    """
    if sounds is None:
        return by_exam(scores, exams, how)
    shape = (*scores.shape[:-1], len(np.unique(exams)))
    weighted_sum = np.zeros(shape)
    total_weight = np.zeros(shape)
    for sound, weight in weights.items():
        pooled = by_exam(np.where(sounds == sound, scores, np.nan), exams, how)
        weighted_sum += weight * np.nan_to_num(pooled)
        total_weight += np.where(np.isnan(pooled), 0.0, weight)
    is_scored = total_weight > 0
    return np.where(is_scored, weighted_sum / np.where(is_scored, total_weight, 1), NEUTRAL)


def _log_odds(scores: Array) -> Array:
    return np.asarray(logit(scores.clip(NEAREST_TO_CERTAIN, 1 - NEAREST_TO_CERTAIN)))
