"""Corrects a bootstrap's 95% interval where it is too sure of itself."""

import numpy as np
from scipy.special import expit, logit, ndtri

_FEW_PATIENTS = 25
_FEW_IN_A_RARE_CLASS = 100
_RARE = 0.25
"""A class is rare if it has less than this share of the patients."""
_NOISE_IN_A_MODEL = 1.0
"""The squared length of the noise in a model's weights, in units of the squared class distance."""
CLASS_OF_RATE = {
    "sensitivity": 1,
    "specificity": 0,
    "sensitivity_at_target": 1,
    "specificity_at_target": 0,
    "positive_coverage": 1,
    "negative_coverage": 0,
}
"""For each metric that is a proportion within one class, that class's label."""
HIGHEST_PARTIAL_AUC = 0.08
Z_95 = 1.959964


def wilson(rate: float, count: float) -> list[float]:
    """Return the 95% Wilson interval of a proportion observed among `count` cases."""
    spread = Z_95 * np.sqrt(rate * (1 - rate) / count + (Z_95 / count / 2) ** 2)
    centre = rate + Z_95**2 / count / 2
    scale = 1 + Z_95**2 / count
    low = float(centre - spread) / scale
    high = float(centre + spread) / scale
    # Rounding must not leave a rate of 0 or 1 outside its own interval.
    return [low if rate > 1e-12 else 0.0, high if rate < 1 - 1e-12 else 1.0]


def rate_interval(rate: float, variance: float, patients: int) -> list[float]:
    """Return Wilson's interval for as many equal patients as would give a rate this `variance`.

    That allows for folds of unequal size and for repeated visits. It is never for more `patients`
    than there are.
    """
    count = max(patients, 1)
    if variance > 1e-12:
        return wilson(rate, min(count, rate * (1 - rate) / variance))
    return wilson(rate, count)


def newcombe(auc: float, negatives: float, positives: float) -> list[float]:
    """Return a 95% interval of the AUCs not ruled out, by Hanley and McNeil's variance."""
    aucs = np.linspace(0, 1, 10_001)
    mean_size = (negatives + positives) / 2
    # Positive-negative pairs that share a patient are correlated, which multiplies the variance.
    dependence = 1 + (mean_size - 1) * ((1 - aucs) / (2 - aucs) + aucs / (1 + aucs))
    variance = aucs * (1 - aucs) * dependence / (negatives * positives)
    plausible = aucs[np.abs(aucs - auc) <= Z_95 * np.sqrt(variance) + 1e-4]
    return [float(plausible[0]), float(plausible[-1])]


def inflation_between_folds(auc: float, counts: list[int]) -> float:
    """Return by how much the folds' dependence multiplies a standard error: 1 to the root of 2.

    Each fold's model is trained on the others' test patients. The part of a test error that comes
    from the noise in a model's weights is therefore counted twice. For a linear model that part
    is `noise / (signal + noise)` of the variance, and its AUC tells the signal. The lowest AUC that
    the study allows is used, so that a lucky result does not narrow its own interval.
    `docs/results.md` has the derivation.
    """
    lowest_auc, _ = newcombe(auc, *counts)
    distance = 2 * ndtri(np.clip(lowest_auc, 0.5, 0.999)) ** 2
    signal = (distance + np.sqrt(distance**2 + 4 * distance * _NOISE_IN_A_MODEL)) / 2
    return float(np.sqrt(1 + _NOISE_IN_A_MODEL / (signal + _NOISE_IN_A_MODEL)))


def corrected_interval(
    name: str,
    value: float,
    bootstrap_interval: list[float],
    counts: list[int],
    inflation: float,
    per_patient: bool = True,
) -> list[float]:
    """Return the interval of a metric from its `bootstrap_interval`.

    It is stretched by `inflation`. It also covers the interval by formula where a bootstrap fails:
    where a class has few patients, and where every resample agreed. `counts` are the negative and
    the positive patients.
    """
    # The metric is put on a scale from 0 to 1, and the bounds are put back at the end.
    highest = HIGHEST_PARTIAL_AUC if name == "partial_auc" else 1.0
    share = _clipped(value / highest)
    bounds = [_stretched(_clipped(end / highest), share, inflation) for end in bootstrap_interval]
    effective_counts = [max(count, 1) / inflation**2 for count in counts]
    few_patients = per_patient and has_a_small_class(counts)
    all_agreed = bootstrap_interval[1] - bootstrap_interval[0] < 1e-9
    if name == "auc" and (few_patients or all_agreed):
        bounds += newcombe(share, *effective_counts)
    elif all_agreed:
        bounds += wilson(share, sum(effective_counts))
    return [highest * min(bounds), highest * max(bounds)]


def has_a_small_class(counts: list[int]) -> bool:
    """Return whether a class has too few patients for a bootstrap of the AUC.

    A bootstrap of a small class misses its rare hard cases, and so puts a high AUC too high.
    """
    smallest = min(counts)
    if smallest < _RARE * sum(counts):
        return smallest < _FEW_IN_A_RARE_CLASS
    return smallest < _FEW_PATIENTS


def _stretched(end: float, centre: float, factor: float) -> float:
    """Move an interval's end away from its centre, on the log-odds scale where there is one."""
    if 0 < end < 1 and 0 < centre < 1:
        return float(expit(logit(centre) + factor * (logit(end) - logit(centre))))
    return _clipped(centre + factor * (end - centre))


def _clipped(value: float) -> float:
    return min(max(value, 0.0), 1.0)
