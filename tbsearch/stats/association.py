"""Tests whether labels differ between groups by more than chance."""

import numpy as np
import pandas as pd

from trainables.examples import Array

SIGNIFICANT = 0.01
"""The p-value below which a run warns that something other than the sound tells the label."""
_SHUFFLES = 1999
"""With the observed labels, this makes 2,000 arrangements."""


def association(groups: pd.Series, labels: pd.Series, patients: pd.Series | None = None) -> float:
    """Return the p-value of a chi-square permutation test, which holds for groups of any size.

    The arguments have one value for each row. Labels are shuffled between `patients`, each of whom
    has the label of their first row. A patient who is in several groups counts in part in each.
    Without `patients`, each row is one patient.
    """
    group_of_row, _ = pd.factorize(groups)
    if patients is None:
        patient_of_row = np.arange(len(group_of_row))
    else:
        patient_of_row, _ = pd.factorize(patients)
    _, first_rows = np.unique(patient_of_row, return_index=True)
    patient_labels = labels.to_numpy()[first_rows]
    shares = 1 / np.bincount(patient_of_row)[patient_of_row]
    group_sizes = np.bincount(group_of_row, shares)

    def statistic(by_patient: Array) -> float:
        """Return a number that rises with chi-square, given each patient's label.

        The rest of chi-square's formula depends only on totals, which shuffling does not change.
        """
        positives = np.bincount(group_of_row, shares * by_patient[patient_of_row])
        return float(np.sum(positives**2 / group_sizes))

    rng = np.random.default_rng(0)
    shuffled = np.array([statistic(rng.permutation(patient_labels)) for _ in range(_SHUFFLES)])
    # The tolerance keeps rounding errors from breaking a tie.
    as_extreme = np.sum(shuffled >= statistic(patient_labels) - 1e-9)
    # The observed labels count as one more shuffle, so the p-value is never 0.
    return float((1 + as_extreme) / (1 + _SHUFFLES))


def rank_sum_test(labels: Array, values: Array) -> tuple[float, float]:
    """Return the values' AUC in whichever direction is higher, and Mann and Whitney's p-value."""
    from scipy.stats import mannwhitneyu

    if values.min() == values.max():
        return 0.5, 1.0
    positive = values[labels == 1]
    negative = values[labels == 0]
    test = mannwhitneyu(positive, negative)
    auc = float(test.statistic) / (len(positive) * len(negative))
    return max(auc, 1 - auc), float(test.pvalue)
