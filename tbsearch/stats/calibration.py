"""Turns scores into probabilities by Platt scaling, and measures how well scores are calibrated."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from tbsearch.stats.bootstrap import Estimate, Metrics
from tbsearch.stats.intervals import Z_95
from trainables.examples import Array

NEAREST_TO_CERTAIN = 1e-15
"""`log_odds` keeps scores this far from 0 and 1."""
_LEAST_SLOPE = 1e-3
"""The floor of a fitted slope. On a weak signal it could be negative, and reverse the ranking."""


@dataclass(frozen=True)
class Calibration:
    """Platt scaling: a straight line through the scores' log-odds, which makes them probabilities.

    It keeps the order of scores, and so the AUC and every decision.
    """

    slope: float
    intercept: float

    @staticmethod
    def fit(labels: Array, scores: Array, weights: Array | None = None) -> "Calibration":
        """Fit the line by a logistic regression of the labels on the scores' log-odds."""
        from sklearn.linear_model import LogisticRegression

        # The regression penalises its slope. Standardising makes that penalty the same on any scale
        # of scores. The line is then converted back to the scale of the log-odds.
        odds = log_odds(scores)
        centre = odds.mean()
        spread = max(odds.std(), 1e-12)
        standardised = (odds[:, None] - centre) / spread
        model = LogisticRegression().fit(standardised, labels, sample_weight=weights)
        slope = max(model.coef_[0, 0], _LEAST_SLOPE) / spread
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
    is fitted with that slope held at 1. Scores that separate the classes fully have no slope.

    `variance_factor` widens the intervals where the rows are not independent, as when a patient is
    tested in several repeats.
    """
    from scipy.optimize import brentq
    from sklearn.linear_model import LogisticRegression

    def estimate(value: float, variance: float) -> Estimate:
        half_width = Z_95 * np.sqrt(variance * variance_factor)
        return Estimate(mean=value, ci=[value - half_width, value + half_width])

    if weights is None:
        weights = np.ones(len(labels))
    # The clip keeps log-odds within 14 of 0, so the intercept lies well within the 50 searched.
    odds = logit(np.clip(scores, 1e-6, 1 - 1e-6))
    # The best intercept is the one that predicts as many positives as there are.
    intercept = brentq(lambda shift: weights @ (expit(odds + shift) - labels), -50, 50)
    chances = expit(odds + intercept)
    # A variance is 1 over the Fisher information. An example with the fitted probability p adds p
    # (1 - p) to the intercept's information.
    intercept_variance = 1 / np.sum(weights * chances * (1 - chances))
    line = {"intercept": estimate(intercept, intercept_variance)}

    positive = odds[labels == 1]
    negative = odds[labels == 0]
    classes_overlap = positive.min() < negative.max() and negative.min() < positive.max()
    if classes_overlap:
        standardised = ((odds - odds.mean()) / odds.std())[:, None]
        # An infinite C turns the penalty off, which would bias the slope towards 0.
        model = LogisticRegression(C=np.inf, tol=1e-8, max_iter=1000)
        model.fit(standardised, labels, sample_weight=weights)
        # The product of the two classes' probabilities is p (1 - p) again. The slope's information
        # is the sum of the log-odds' squared distances from their mean, under those weights.
        fisher_weights = weights * model.predict_proba(standardised).prod(axis=1)
        information = fisher_weights @ (odds - np.average(odds, weights=fisher_weights)) ** 2
        line["slope"] = estimate(model.coef_[0, 0] / odds.std(), 1 / information)
    return line
