"""Chooses the score above which an example is called positive."""

from dataclasses import dataclass

import numpy as np

from tbsearch.stats.metrics import roc
from trainables.examples import Array

_RULES = {
    "eer": "the mean of the inner folds' equal-error points",
    "youden": "the point with the highest Youden index",
    "corner": "the point of the ROC curve closest to its top-left corner",
}
_AMPLE_MARGIN = 4
"""In standard errors: two for a 95% interval, and two more so that nearly every study shows it."""


@dataclass(frozen=True)
class _ClassScores:
    """The scores of one class, with their weights and each one's patient's weight."""

    scores: Array
    weights: Array
    patient_weights: Array

    def quantile(self, share: float) -> float:
        """Return the score below which a new one is expected to fall with probability `share`.

        With equal weights, a new score falls below the k-th lowest of n with probability
        k / (n + 1). That 1 is a new patient, however many scores each patient has.
        """
        order = np.argsort(self.scores)
        ordered = self.weights[order]
        typical = self._typical_weight
        chances = (np.cumsum(ordered) + (typical - ordered) / 2) / (ordered.sum() + typical)
        return float(np.interp(share, chances, self.scores[order]))

    def just_above(self, share: float) -> float:
        cut = self.quantile(share)
        return cut + max(1e-9 * cut, 1e-300)

    def error(self, rate: float) -> float:
        """Return the standard error of a rate among these patients."""
        return float(np.sqrt(rate * (1 - rate) * self._typical_weight / self.weights.sum()))

    @property
    def _typical_weight(self) -> float:
        return float(self.weights @ self.patient_weights / self.weights.sum())


def pick_threshold(
    rule: str,
    labels: Array,
    scores: Array,
    weights: Array | None = None,
    patient_weights: Array | None = None,
) -> float:
    """Return the threshold under a rule that the key `threshold` takes.

    If a patient has several scores with one label, `patient_weights` has their sum for each.
    """
    kind, _, target = rule.partition(":")
    weights = np.ones(len(labels)) if weights is None else weights
    sums = weights if patient_weights is None else patient_weights
    if target:
        negatives, positives = (
            _ClassScores(scores[rows], weights[rows], sums[rows])
            for rows in (labels == 0, labels == 1)
        )
        if kind == "sensitivity":
            return positives.quantile(1 - float(target))
        if kind == "specificity":
            return negatives.just_above(float(target))
        sensitivity, specificity = map(float, target.split("/"))
        return _widest_margin(negatives, positives, sensitivity, specificity)
    (fpr,), (tpr,), levels = roc(labels, scores, weights[None])
    missed = 1 - tpr
    cost = {
        "eer": np.abs(fpr - missed),
        "youden": fpr + missed,
        "corner": np.hypot(fpr, missed),
    }[kind]
    between = np.maximum((levels[:-1] + levels[1:]) / 2, np.nextafter(levels[1:], np.inf))
    cuts = np.concatenate([np.nextafter(levels[:1], np.inf), between, levels[-1:]])
    return float(cuts[np.lexsort([fpr + missed, cost.round(12)])[0]])


def _widest_margin(
    negatives: _ClassScores, positives: _ClassScores, sensitivity: float, specificity: float
) -> float:
    """Return the threshold that leaves both rates the most standard errors above their targets.

    If none reaches both, it is the one that aims at the sensitivity.
    """
    cut = positives.quantile(1 - sensitivity)
    for margin in np.linspace(0, _AMPLE_MARGIN, 41):
        lowest = negatives.just_above(specificity + margin * negatives.error(specificity))
        highest = positives.quantile(1 - sensitivity - margin * positives.error(sensitivity))
        if lowest > highest:
            break
        cut = (lowest + highest) / 2
    return cut


def is_number(rule: str) -> bool:
    """Return whether a value of the key `threshold` is the threshold itself."""
    return not rule[0].isalpha()


def rule_text(rule: str) -> str:
    """Return a threshold rule, such as `sensitivity:0.9`, in words."""
    kind, _, target = rule.partition(":")
    if is_number(rule):
        return f"given as {rule}"
    if kind == "referral":
        return f"set to refer {100 * float(target):g}% of people"
    if kind == "margin":
        sensitivity, specificity = target.split("/")
        return (
            f"set to leave the most room above a sensitivity of {sensitivity} and a specificity "
            f"of {specificity}"
        )
    return f"set for a {kind} of {float(target):g}" if target else _RULES[kind]


def target_warning(rule: str, labels: Array, key: str | None = None) -> str | None:
    """Return a warning if there are too few examples to expect any threshold to reach a target."""
    kind, _, target = rule.partition(":")
    if kind == "margin":
        kind = "sensitivity"
        target = target.partition("/")[0]
    count = int(np.sum(labels == (kind == "sensitivity")))
    if not target or count / (count + 1) >= float(target):
        return None
    return (
        f"{key or f'threshold={rule}'} rests on {count} "
        f"{'positive' if kind == 'sensitivity' else 'negative'} development patients in a fold, "
        f"who can promise a {kind} of {count / (count + 1):.2f}."
    )
