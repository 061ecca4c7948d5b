"""Tests whether labels differ between groups by more than chance."""

import numpy as np
import pandas as pd

from trainables.examples import Array

SIGNIFICANT = 0.01
_SHUFFLES = 1999


def association(groups: pd.Series, labels: pd.Series, patients: pd.Series | None = None) -> float:
    """Return the p-value of a chi-square permutation test, which holds for groups of any size.

    Labels are shuffled between `patients`. One in several groups is shared out among them.
    """
    codes = pd.factorize(groups)[0]
    owners = np.arange(len(codes)) if patients is None else pd.factorize(patients)[0]
    values = labels.to_numpy()[np.unique(owners, return_index=True)[1]]
    shares = 1 / np.bincount(owners)[owners]
    sizes = np.bincount(codes, shares)

    def statistic(by_patient: Array) -> float:
        return float(np.sum(np.bincount(codes, shares * by_patient[owners]) ** 2 / sizes))

    rng = np.random.default_rng(0)
    shuffled = np.array([statistic(rng.permutation(values)) for _ in range(_SHUFFLES)])
    return float((1 + np.sum(shuffled >= statistic(values) - 1e-9)) / (1 + _SHUFFLES))


def rank_sum_test(labels: Array, values: Array) -> tuple[float, float]:
    """Return the values' AUC in whichever direction is higher, and Mann and Whitney's p-value."""
    from scipy.stats import mannwhitneyu

    if values.min() == values.max():
        return 0.5, 1.0
    positive = values[labels == 1]
    negative = values[labels == 0]
    test = mannwhitneyu(positive, negative)
    share = float(test.statistic) / (len(positive) * len(negative))
    return max(share, 1 - share), float(test.pvalue)
