"""Tests whether labels differ between groups by more than chance."""

import numpy as np
import pandas as pd

from trainables.examples import Array

SIGNIFICANT = 0.01
_SHUFFLES = 1999


def association(groups: pd.Series, labels: pd.Series) -> float:
    """Return the p-value of a chi-square permutation test, which holds for groups of any size."""
    codes, rng, values = pd.factorize(groups)[0], np.random.default_rng(0), labels.to_numpy()
    sizes = np.bincount(codes)
    observed, *shuffled = (
        np.sum(np.bincount(codes, rng.permutation(values) if n else values) ** 2 / sizes)
        for n in range(_SHUFFLES + 1)
    )
    return float((1 + np.sum(np.array(shuffled) >= observed - 1e-9)) / (1 + _SHUFFLES))


def rank_sum_test(labels: Array, values: Array) -> tuple[float, float]:
    """Return the values' AUC in whichever direction is higher, and Mann and Whitney's p-value."""
    from scipy.stats import mannwhitneyu

    if values.min() == values.max():
        return 0.5, 1.0
    positive, negative = values[labels == 1], values[labels == 0]
    test = mannwhitneyu(positive, negative)
    share = float(test.statistic) / (len(positive) * len(negative))
    return max(share, 1 - share), float(test.pvalue)
