"""Thresholds and calibration for the model that is applied, from development scores alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from tbsearch.protocol.metrics import roc
from trainables.examples import Array

_NEAREST_TO_CERTAIN = 1e-15


@dataclass(frozen=True)
class HeldOut:
    """Scores from models that were not trained on the example."""

    labels: Array
    scores: Array
    inner: Array
    as_applied: Array
    """The same scores, spread as those of the model that is applied will be."""

    @staticmethod
    def of(labels: Array, inner: Array, members: Array, averaged: bool) -> "HeldOut":
        """`members` has every inner model's score of every development example.

        If their mean is what is applied, it has only 1/K of the variance that comes from their
        disagreement, so each class's scores are drawn towards their mean by that much. The
        disagreement is measured among the models that trained on an example: set against the one
        that did not, it would be mostly what they memorised.
        """
        kept, count = np.flatnonzero(inner >= 0), len(members)
        labels, inner, members = labels[kept], inner[kept], members[:, kept]
        own = np.arange(count)[:, None] == inner
        scores = members.sum(axis=0, where=own)
        as_applied = scores.copy()
        if averaged and count > 2:
            for rows in (labels == 0, labels == 1):
                as_chances = _shrunk(members[:, rows], own[:, rows])
                as_odds = expit(_shrunk(log_odds(members[:, rows]), own[:, rows]))
                # Chances overshoot for scores near 0 and 1, and odds for scores at them.
                as_applied[rows] = np.median([scores[rows], as_chances, as_odds], axis=0)
        return HeldOut(labels, scores, inner, as_applied)

    def threshold(self, rule: str) -> float:
        """`rule` is a value of the key `threshold`."""
        if rule != "eer":
            return pick_threshold(rule, self.labels, self.as_applied)
        folds = [self.inner == fold for fold in np.unique(self.inner)]  # Frost Eq. 6.7
        return float(np.mean([pick_threshold(rule, self.labels[f], self.scores[f]) for f in folds]))


def _shrunk(members: Array, own: Array) -> Array:
    scores, disagreement = members.sum(axis=0, where=own), members.var(axis=0, ddof=1, where=~own)
    share = min(disagreement.mean() / scores.var(ddof=1), 1) if scores.var() else 0
    lost = 1 - np.sqrt(1 - share * (1 - 1 / len(members)))
    return np.asarray(scores - lost * (scores - scores.mean()))


def pick_threshold(rule: str, labels: Array, scores: Array) -> float:
    kind, _, target = rule.partition(":")
    if target:
        # A new score falls below the k-th lowest of n with probability k / (n + 1).
        label, share = (1, 1 - float(target)) if kind == "sensitivity" else (0, float(target))
        cut = float(np.quantile(scores[labels == label], share, method="weibull"))
        return cut if label else cut + max(1e-9 * cut, 1e-300)  # Clear of ties, even if calibrated.
    (false,), (true,), levels = roc(labels, scores, np.ones((1, len(labels))))
    missed = 1 - true
    cost = {
        "eer": np.abs(false - missed),
        "youden": false + missed,
        "corner": np.hypot(false, missed),
    }[kind]
    between = np.maximum((levels[:-1] + levels[1:]) / 2, np.nextafter(levels[1:], np.inf))
    cuts = np.concatenate([np.nextafter(levels[:1], np.inf), between, levels[-1:]])
    return float(cuts[np.lexsort([false + missed, cost.round(12)])[0]])


def target_warning(rule: str, labels: Array) -> str | None:
    """Whether there are too few examples for any threshold to be expected to reach a target."""
    kind, _, target = rule.partition(":")
    count = int(np.sum(labels == (kind == "sensitivity")))
    if not target or count / (count + 1) >= float(target):
        return None
    return (
        f"threshold={rule} rests on {count} {'positive' if kind == 'sensitivity' else 'negative'} "
        f"development patients in a fold, who can promise a {kind} of {count / (count + 1):.2f}."
    )


@dataclass(frozen=True)
class Calibration:
    """Platt scaling. It keeps the order of scores, and so the AUC and every decision."""

    slope: float
    intercept: float

    @staticmethod
    def fit(held_out: HeldOut) -> "Calibration":
        from sklearn.linear_model import LogisticRegression

        odds = log_odds(held_out.as_applied)
        centre, spread = odds.mean(), max(odds.std(), 1e-12)
        model = LogisticRegression().fit((odds[:, None] - centre) / spread, held_out.labels)
        # On a weak signal the slope can be negative, which would reverse the ranking.
        slope = max(model.coef_[0, 0], 1e-3) / spread
        return Calibration(float(slope), float(model.intercept_[0] - slope * centre))

    def __call__(self, scores: Array) -> Array:
        return np.asarray(expit(self.slope * log_odds(scores) + self.intercept))


def log_odds(scores: Array) -> Array:
    return np.asarray(logit(np.clip(scores, _NEAREST_TO_CERTAIN, 1 - _NEAREST_TO_CERTAIN)))
