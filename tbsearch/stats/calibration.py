"""Platt scaling: turns scores into probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from trainables.examples import Array

NEAREST_TO_CERTAIN = 1e-15


@dataclass(frozen=True)
class Calibration:
    """Platt scaling. It keeps the order of scores, and so the AUC and every decision."""

    slope: float
    intercept: float

    @staticmethod
    def fit(labels: Array, scores: Array, weights: Array | None = None) -> "Calibration":
        from sklearn.linear_model import LogisticRegression

        odds = log_odds(scores)
        centre, spread = odds.mean(), max(odds.std(), 1e-12)
        model = LogisticRegression().fit((odds[:, None] - centre) / spread, labels, weights)
        # On a weak signal the slope can be negative, which would reverse the ranking.
        slope = max(model.coef_[0, 0], 1e-3) / spread
        return Calibration(float(slope), float(model.intercept_[0] - slope * centre))

    def __call__(self, scores: Array) -> Array:
        return np.asarray(expit(self.slope * log_odds(scores) + self.intercept))


def log_odds(scores: Array) -> Array:
    """Return the logit of the scores, clipped so that 0 and 1 stay finite."""
    return np.asarray(logit(np.clip(scores, NEAREST_TO_CERTAIN, 1 - NEAREST_TO_CERTAIN)))
