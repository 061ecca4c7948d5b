"""Turns scores into probabilities by Platt scaling, and measures how near they are to such."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from tbsearch.stats.bootstrap import Estimate, Metrics
from tbsearch.stats.intervals import Z_95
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
        centre = odds.mean()
        spread = max(odds.std(), 1e-12)
        model = LogisticRegression().fit((odds[:, None] - centre) / spread, labels, weights)
        # On a weak signal the slope can be negative, which would reverse the ranking.
        slope = max(model.coef_[0, 0], 1e-3) / spread
        return Calibration(float(slope), float(model.intercept_[0] - slope * centre))

    def __call__(self, scores: Array) -> Array:
        return np.asarray(expit(self.slope * log_odds(scores) + self.intercept))


def log_odds(scores: Array) -> Array:
    """Return the logit of the scores, clipped so that 0 and 1 stay finite."""
    return np.asarray(logit(np.clip(scores, NEAREST_TO_CERTAIN, 1 - NEAREST_TO_CERTAIN)))


def calibration_line(
    labels: Array, scores: Array, variance_factor: float = 1, weights: Array | None = None
) -> Metrics:
    """Return the calibration `intercept` and `slope`, which are ideally 0 and 1.

    The slope is that of a logistic regression of the labels on the scores' log-odds. The intercept
    is fitted with that slope held at 1. Scores that part the classes have no slope.
    """
    from scipy.optimize import brentq
    from sklearn.linear_model import LogisticRegression

    def estimate(value: float, variance: float) -> Estimate:
        reach = Z_95 * np.sqrt(variance * variance_factor)
        return Estimate(mean=value, ci=[value - reach, value + reach])

    if weights is None:
        weights = np.ones(len(labels))
    odds = logit(np.clip(scores, 1e-6, 1 - 1e-6))
    shift = brentq(lambda added: weights @ (expit(odds + added) - labels), -50, 50)
    chances = expit(odds + shift)
    line = {"intercept": estimate(shift, 1 / np.sum(weights * chances * (1 - chances)))}
    positive = odds[labels == 1]
    negative = odds[labels == 0]
    if positive.min() < negative.max() and negative.min() < positive.max():
        scaled = ((odds - odds.mean()) / odds.std())[:, None]
        model = LogisticRegression(C=np.inf, tol=1e-8, max_iter=1000).fit(scaled, labels, weights)
        information = weights * model.predict_proba(scaled).prod(axis=1)
        spread = information @ (odds - np.average(odds, weights=information)) ** 2
        line["slope"] = estimate(model.coef_[0, 0] / odds.std(), 1 / spread)
    return line
