"""Three answers instead of two: positive, negative or unsure.

The low threshold is set so that a target share of positives lies above it, and the high one so that
the same share of negatives lies below it. This is class-conditional conformal prediction.
"""

import numpy as np
import pandas as pd

from tbsearch.base.records import Record
from tbsearch.stats.bootstrap import Bootstrap, Estimate
from trainables.examples import Array

LOW = "unsure_from"
HIGH = "unsure_to"
"""`LOW` and `HIGH` are the keys of the two thresholds in `SavedModel.thresholds`."""


class ConformalResult(Record):
    """How the three answers did on test patients."""

    target: float
    """The coverage that both classes were promised: the value of the key `conformal`."""
    positive_coverage: Estimate
    """The share of positive patients who were not called negative."""
    negative_coverage: Estimate
    """The share of negative patients who were not called positive."""
    unsure: Estimate
    """The share of all patients who were called unsure."""


def answers(scores: Array, low: float, high: float) -> Array:
    """Return `negative` below `low`, `positive` from `high` on, and `unsure` between them."""
    unless_negative = np.where(scores >= high, "positive", "unsure")
    return np.where(scores < low, "negative", unless_negative)


def conformal_result(table: pd.DataFrame, target: float, bootstrap: Bootstrap) -> ConformalResult:
    """Measure a table of test patients that has the column `answer`."""

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        positive = rows["label"].to_numpy() == 1
        negative = ~positive
        answer = rows["answer"].to_numpy()
        covered_positive = positive & (answer != "negative")
        covered_negative = negative & (answer != "positive")
        # `counts` is resamples x rows of weights. A resample that lacks a class gives NaN.
        with np.errstate(invalid="ignore"):
            return {
                "positive_coverage": (counts @ covered_positive) / (counts @ positive),
                "negative_coverage": (counts @ covered_negative) / (counts @ negative),
                "unsure": (counts @ (answer == "unsure")) / counts.sum(axis=1),
            }

    estimates, _ = bootstrap.summarise(table, statistic)
    return ConformalResult(target=target, **estimates)
