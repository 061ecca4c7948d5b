"""Chooses the score from which an example is called positive.

A rule is `eer`, `youden` or `corner`, which picks a point of the ROC curve, or it has a target:
`sensitivity:0.9`, `specificity:0.7`, or `margin:0.9/0.7` for both of those rates.
"""

from dataclasses import dataclass

import numpy as np

from tbsearch.stats.metrics import roc
from trainables.examples import Array

_RULES = {
    "eer": "the mean of the inner folds' equal-error points",
    "youden": "the point with the highest Youden index",
    "corner": "the point of the ROC curve closest to its top-left corner",
}
"""The words in which `rule_text` describes each rule that has no target."""
_AMPLE_MARGIN = 4
"""The widest margin above a target that is sought, in standard errors.

A measured rate must be two standard errors above a target for its 95% interval to lie above it.
With two more, nearly every study measures such a rate.
"""


@dataclass(frozen=True)
class _ClassScores:
    """The scores of one class, with their weights."""

    scores: Array
    weights: Array
    patient_weights: Array
    """For each score, the total weight of its patient's scores in this class."""

    def quantile(self, share: float) -> float:
        """Return the score below which a new one is expected to fall with probability `share`.

        With equal weights, a new score falls below the k-th lowest of n with probability k / (n +
        1). The 1 stands for the new patient, so with unequal weights it becomes a typical patient's
        weight.
        """
        order = np.argsort(self.scores)
        weights = self.weights[order]
        new_weight = self._typical_weight
        # In place of k, this counts the weight below a score, half of the score's own weight, and
        # half of the new patient's. With weights of 1, that is k.
        chances = (np.cumsum(weights) + (new_weight - weights) / 2) / (weights.sum() + new_weight)
        return float(np.interp(share, chances, self.scores[order]))

    def just_above(self, share: float) -> float:
        """Return a threshold just above that quantile, so that a score equal to it is negative."""
        cut = self.quantile(share)
        # The step is relative, to suit tiny scores too. Its floor moves a cut of exactly 0.
        return cut + max(1e-9 * cut, 1e-300)

    def error(self, rate: float) -> float:
        """Return the standard error of a rate among these patients."""
        # The total weight over a typical patient's is the effective number of patients.
        return float(np.sqrt(rate * (1 - rate) * self._typical_weight / self.weights.sum()))

    @property
    def _typical_weight(self) -> float:
        """The weighted mean of the patients' weights, which is taken as a new patient's."""
        return float(self.weights @ self.patient_weights / self.weights.sum())


def pick_threshold(
    rule: str,
    labels: Array,
    scores: Array,
    weights: Array | None = None,
    patient_weights: Array | None = None,
) -> float:
    """Return the threshold under a rule that the key `threshold` takes.

    If a patient has several scores with one label, `patient_weights` has, for each of those
    scores, the sum of their weights.
    """
    kind, _, target = rule.partition(":")
    if weights is None:
        weights = np.ones(len(labels))
    if not target:
        return _best_point_of_roc(kind, labels, scores, weights)
    if patient_weights is None:
        patient_weights = weights
    is_negative = labels == 0
    is_positive = labels == 1
    negatives = _ClassScores(
        scores[is_negative], weights[is_negative], patient_weights[is_negative]
    )
    positives = _ClassScores(
        scores[is_positive], weights[is_positive], patient_weights[is_positive]
    )
    if kind == "sensitivity":
        return positives.quantile(1 - float(target))
    if kind == "specificity":
        return negatives.just_above(float(target))
    sensitivity, specificity = target.split("/")
    return _widest_margin(negatives, positives, float(sensitivity), float(specificity))


def _best_point_of_roc(kind: str, labels: Array, scores: Array, weights: Array) -> float:
    """Return the threshold under the rule `eer`, `youden` or `corner`."""
    fpr_by_resample, tpr_by_resample, distinct_scores = roc(labels, scores, weights[None])
    # The weights served as a single resample. `fpr` and `fnr` are the false positive and the false
    # negative rate at each point of its curve.
    fpr = fpr_by_resample[0]
    fnr = 1 - tpr_by_resample[0]
    cost = {
        "eer": np.abs(fpr - fnr),
        "youden": fpr + fnr,
        "corner": np.hypot(fpr, fnr),
    }[kind]
    # Each point of the curve has a threshold: above all scores, between two, or at the lowest.
    above_all = np.nextafter(distinct_scores[:1], np.inf)
    higher = distinct_scores[:-1]
    lower = distinct_scores[1:]
    # The midpoint of two adjacent floats can round down to the lower, which must stay negative.
    between = np.maximum((higher + lower) / 2, np.nextafter(lower, np.inf))
    thresholds = np.concatenate([above_all, between, distinct_scores[-1:]])
    # Among points of equal cost, up to rounding errors, the lowest sum of error rates wins.
    best = np.lexsort([fpr + fnr, cost.round(12)])[0]
    return float(thresholds[best])


def _widest_margin(
    negatives: _ClassScores, positives: _ClassScores, sensitivity: float, specificity: float
) -> float:
    """Return the threshold that leaves both rates the most standard errors above their targets.

    If none reaches both, it is the one that aims at the sensitivity.
    """
    cut = positives.quantile(1 - sensitivity)
    # The margin grows by a tenth of a standard error at a time. The specificity needs a threshold
    # of at least `lowest`, and the sensitivity needs one of at most `highest`.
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
    # Only `adapt` sets this rule, for a clinic that can test just a share of its people.
    if kind == "referral":
        return f"set to refer {100 * float(target):g}% of people"
    if kind == "margin":
        sensitivity, specificity = target.split("/")
        return (
            f"set to leave the most room above a sensitivity of {sensitivity} and a specificity "
            f"of {specificity}"
        )
    if target:
        return f"set for a {kind} of {float(target):g}"
    return _RULES[kind]


def target_warning(rule: str, labels: Array, key: str | None = None) -> str | None:
    """Return a warning if there are too few examples to expect any threshold to reach a target.

    `labels` has one label for each patient. `key` is the setting to name in the warning, if that is
    not `threshold`. Of the two targets of `margin`, only the sensitivity is checked.
    """
    kind, _, target = rule.partition(":")
    if kind == "margin":
        kind = "sensitivity"
        target = target.partition("/")[0]
    if not target:
        return None
    label = 1 if kind == "sensitivity" else 0
    count = int(np.sum(labels == label))
    # Even the most extreme of n scores is passed by a new one with probability 1 / (n + 1).
    highest_promise = count / (count + 1)
    if highest_promise >= float(target):
        return None
    setting = key or f"threshold={rule}"
    class_name = "positive" if label == 1 else "negative"
    return (
        f"{setting} rests on {count} {class_name} development patients in a fold, "
        f"who can promise a {kind} of {highest_promise:.2f}."
    )
