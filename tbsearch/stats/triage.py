"""How well a test picks the people who should get a confirmatory test, which is called triage.

It is judged against the World Health Organization's (WHO's) target for sensitivity and specificity,
and by the partial AUC of the CODA TB challenge.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from tbsearch.base.records import Record
from tbsearch.config.settings import WhoSettings
from tbsearch.stats.bootstrap import Statistic, class_counts, labels_and_scores, right_rates
from tbsearch.stats.intervals import wilson
from tbsearch.stats.metrics import classification_metrics, roc
from trainables.examples import Array

_CODA_SENSITIVITY = 0.8
_CODA_SPECIFICITY = 0.6
TIERS_2025 = {
    "One step": WhoSettings(sensitivity=0.9, specificity=0.8),
    "First of two steps": WhoSettings(sensitivity=0.9, specificity=0.6),
    "High specificity": WhoSettings(sensitivity=0.6, specificity=0.98),
}
"""The minimal targets of WHO's 2025 screening profiles, as secondary sources give them.

The report gives a verdict on each, beside that on the run's own target.
"""
NOT_A_DIAGNOSIS = "This is a research tool. Its scores and decisions are not a diagnosis."


class TargetRate(Record):
    """A measured sensitivity or specificity, with its 95% interval and its target."""

    target: float
    value: float
    ci: list[float]


class TriageVerdict(Record):
    """Whether a test's sensitivity and specificity meet the WHO target."""

    verdict: Literal["met", "not met", "inconclusive"]
    sensitivity: TargetRate
    specificity: TargetRate
    rule: str | None = None
    """The rule of the threshold at which the rates were measured.

    It is None in results of formats 1 and 2, whose rates are at the run's own threshold.
    """

    @property
    def text(self) -> str:
        """The verdict as a sentence for users."""
        sensitivity = _rate_text("sensitivity", self.sensitivity)
        specificity = _rate_text("specificity", self.specificity)
        threshold = f"threshold={self.rule}" if self.rule else "the run's threshold"
        return (
            f"WHO triage target: {self.verdict} at {threshold}, with {sensitivity} and "
            f"{specificity}."
        )


def _rate_text(name: str, rate: TargetRate) -> str:
    interval = f"{rate.ci[0]:.2f} to {rate.ci[1]:.2f}"
    return f"{name} {rate.value:.2f} ({interval}; target {rate.target:.2f})"


def triage_statistic(
    thresholds: Sequence[float], at_target: Sequence[float], who: WhoSettings
) -> Statistic:
    """Return a statistic that gives the common metrics and the triage metrics of a fold.

    `thresholds` has each fold's own threshold, and `at_target` has each fold's threshold that aims
    at the target's sensitivity. `brier` is the scores' mean squared error. An `oracle` rate is the
    best on the test ROC curve at which the other rate meets its target. No threshold that is fixed
    beforehand can promise it.
    """

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        labels, scores = labels_and_scores(rows)
        aimed = classification_metrics(labels, scores, at_target[fold], counts)
        fpr, tpr, _ = roc(labels, scores, counts)
        # The tolerance keeps a rate that equals its target from missing it by a rounding error.
        meets_sensitivity = tpr >= who.sensitivity - 1e-9
        meets_specificity = 1 - fpr >= who.specificity - 1e-9
        return classification_metrics(labels, scores, thresholds[fold], counts) | {
            "sensitivity_at_target": aimed["sensitivity"],
            "specificity_at_target": aimed["specificity"],
            "partial_auc": partial_auc(fpr, tpr),
            "brier": counts @ (scores - labels) ** 2 / counts.sum(axis=1),
            "oracle_specificity": np.where(meets_sensitivity, 1 - fpr, 0).max(axis=1),
            "oracle_sensitivity": np.where(meets_specificity, tpr, 0).max(axis=1),
        }

    return statistic


def partial_auc(fpr: Array, tpr: Array) -> Array:
    """Return the area under each ROC curve within CODA's box, which is 0.08 at most.

    The box is a sensitivity of 0.8 or more and a specificity of 0.6 or more. The arguments are
    resamples x points, as `roc` returns them.
    """
    # Each segment of a curve is cut off at the box's right edge. Its heights are measured from the
    # box's floor. 1e-300 avoids dividing by 0 for a vertical or a level segment.
    width = np.diff(fpr)
    width_inside = np.diff(fpr.clip(max=1 - _CODA_SPECIFICITY))
    left_height = tpr[:, :-1] - _CODA_SENSITIVITY
    right_height = left_height + np.diff(tpr) * width_inside / np.maximum(width, 1e-300)
    # A segment that starts below the floor has only a triangle above it, or nothing. The triangle
    # spans right / (right - left) of the width, at a mean height of right / 2.
    of_triangle = right_height.clip(0) ** 2 / np.maximum(2 * (right_height - left_height), 1e-300)
    of_trapezium = (left_height + right_height) / 2
    mean_height = np.where(left_height >= 0, of_trapezium, of_triangle)
    return np.asarray((width_inside * mean_height).sum(axis=1))


def aimed_rule(who: WhoSettings) -> str:
    """Return the threshold rule that aims at exactly a target's sensitivity."""
    return f"sensitivity:{who.sensitivity:g}"


def margin_rule(who: WhoSettings) -> str:
    """Return the threshold rule that leaves the most room above both of a target's rates."""
    return f"margin:{who.sensitivity:g}/{who.specificity:g}"


def aims_higher(rule: str, who: WhoSettings) -> bool:
    """Return whether a threshold rule aims at more than a target's sensitivity."""
    kind, _, aim = rule.partition(":")
    return kind == "sensitivity" and float(aim) > who.sensitivity


def who_verdict(decided: pd.DataFrame, who: WhoSettings, rule: str | None = None) -> TriageVerdict:
    """Return whether the decisions meet the target, by the Wilson intervals of both rates.

    The target is met if both intervals lie above it, and not met if either lies below it. A
    bootstrap is not used, since it would give a rate of 1 an interval of no width. A patient tested
    in several repeats counts once. `rule` is only recorded.
    """
    right = right_rates(decided)
    patients = class_counts(decided)
    rates = {}
    targets = who.model_dump()
    for name, label in (("sensitivity", 1), ("specificity", 0)):
        bounds = wilson(right[label], patients[label])
        rates[name] = TargetRate(target=targets[name], value=right[label], ci=bounds)
    if any(rate.ci[1] < rate.target for rate in rates.values()):
        return TriageVerdict(verdict="not met", rule=rule, **rates)
    met = all(rate.ci[0] >= rate.target for rate in rates.values())
    return TriageVerdict(verdict="met" if met else "inconclusive", rule=rule, **rates)
