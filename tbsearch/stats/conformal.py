"""Three answers instead of two: positive, negative or unsure (class-conditional conformal)."""

import numpy as np
import pandas as pd

from tbsearch.base.records import Record
from tbsearch.stats.bootstrap import Bootstrap, Estimate
from trainables.examples import Array

LOW = "unsure_from"
HIGH = "unsure_to"
"""The names of the two thresholds among a model's."""


class ConformalResult(Record):
    """How the three answers did on test patients."""

    target: float
    positive_coverage: Estimate
    """The share of positive patients who were not called negative."""
    negative_coverage: Estimate
    """The share of negative patients who were not called positive."""
    unsure: Estimate


def answers(scores: Array, low: float, high: float) -> Array:
    """Return `negative` below `low`, `positive` from `high` on, and `unsure` between them."""
    return np.where(scores < low, "negative", np.where(scores >= high, "positive", "unsure"))


def conformal_result(table: pd.DataFrame, target: float, bootstrap: Bootstrap) -> ConformalResult:
    """Measure a table of test patients that has the column `answer`."""

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        positive = rows["label"].to_numpy() == 1
        given = rows["answer"].to_numpy()
        with np.errstate(invalid="ignore"):
            return {
                "positive_coverage": counts
                @ (positive & (given != "negative"))
                / (counts @ positive),
                "negative_coverage": counts
                @ (~positive & (given != "positive"))
                / (counts @ ~positive),
                "unsure": counts @ (given == "unsure") / counts.sum(axis=1),
            }

    return ConformalResult(target=target, **bootstrap.summarise(table, statistic)[0])
