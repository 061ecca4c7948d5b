"""Corrects a bootstrap's 95% interval where it is too sure of itself."""

import numpy as np
from scipy.special import expit, logit, ndtri

_FEW_PATIENTS = 25
"""A class with fewer patients than this is too small for a bootstrap of the AUC."""
_FEW_IN_A_RARE_CLASS = 100
"""The same limit for a rare class."""
_RARE = 0.25
"""A class is rare if it has less than this share of the patients."""
_NOISE_IN_A_MODEL = 1.0
"""The `noise` of `inflation_between_folds`. One study cannot measure it, so it is assumed."""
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
"""The partial AUC of a perfect model: sensitivities of 0.8 to 1, by specificities of 0.6 to 1."""
Z_95 = 1.959964
"""A normal variable lies within so many standard deviations of its mean 95% of the time."""


def wilson(rate: float, count: float) -> list[float]:
    """Return the 95% Wilson interval of a proportion observed among `count` cases.

    It holds every true rate from which `rate` is at most `Z_95` standard errors away. Its ends are
    the two roots of that quadratic condition.
    """
    spread = Z_95 * np.sqrt(rate * (1 - rate) / count + (Z_95 / count / 2) ** 2)
    centre = rate + Z_95**2 / count / 2
    scale = 1 + Z_95**2 / count
    low = float(centre - spread) / scale
    high = float(centre + spread) / scale
    # Rounding must not leave a rate of 0 or 1 outside its own interval.
    return [low if rate > 1e-12 else 0.0, high if rate < 1 - 1e-12 else 1.0]


def rate_interval(rate: float, variance: float, patients: int) -> list[float]:
    """Return a rate's Wilson interval, given the `variance` that a bootstrap found for it.

    Among n independent patients, a rate has the variance rate (1 - rate) / n. The interval is for
    the n that gives this `variance`, which allows for folds of unequal size and for repeated
    visits. That n is capped at the real number of `patients`, which is also used if the variance is
    0.
    """
    count = max(patients, 1)
    if variance > 1e-12:
        return wilson(rate, min(count, rate * (1 - rate) / variance))
    return wilson(rate, count)


def newcombe(auc: float, negatives: float, positives: float) -> list[float]:
    """Return Newcombe's 95% interval of an AUC that was observed on so many patients.

    It holds every true AUC, on a fine grid, from which `auc` is at most `Z_95` standard errors
    away. The variance is Hanley and McNeil's, with both class sizes in its numerator replaced by
    their mean.
    """
    aucs = np.linspace(0, 1, 10_001)
    mean_size = (negatives + positives) / 2
    # Positive-negative pairs that share a patient are correlated, which multiplies the variance.
    dependence = 1 + (mean_size - 1) * ((1 - aucs) / (2 - aucs) + aucs / (1 + aucs))
    variance = aucs * (1 - aucs) * dependence / (negatives * positives)
    # 1e-4 is the grid's step. Adding it ensures that the point nearest to `auc` is included.
    plausible = aucs[np.abs(aucs - auc) <= Z_95 * np.sqrt(variance) + 1e-4]
    return [float(plausible[0]), float(plausible[-1])]


def inflation_between_folds(auc: float, counts: list[int]) -> float:
    """Return by how much the folds' dependence multiplies a standard error: 1 to the root of 2.

    Each fold's model is trained on the others' test patients. The part of a test error that comes
    from the noise in a model's weights is therefore counted twice. For a linear model that part is
    `noise / (signal + noise)` of the variance. On features of unit variance, `signal` is the
    squared distance between the classes' means, and `noise` is the squared error with which the
    training patients show that difference.

    The signal is worked out from the AUC. The lowest AUC that the study allows is used, so that a
    lucky result does not narrow its own interval. `counts` are the numbers of negative and positive
    patients. `docs/results.md` has the derivation.
    """
    lowest_auc, _ = newcombe(auc, *counts)
    # The AUC is the normal CDF of signal / sqrt(2 (signal + noise)), and `ndtri` inverts that CDF.
    # So `separation` is signal^2 / (signal + noise), which the next line solves for the signal. The
    # clip takes an AUC below chance as no signal, and keeps an AUC of 1 from giving infinity.
    separation = 2 * ndtri(np.clip(lowest_auc, 0.5, 0.999)) ** 2
    signal = (separation + np.sqrt(separation**2 + 4 * separation * _NOISE_IN_A_MODEL)) / 2
    return float(np.sqrt(1 + _NOISE_IN_A_MODEL / (signal + _NOISE_IN_A_MODEL)))


def corrected_interval(
    name: str,
    value: float,
    bootstrap_interval: list[float],
    counts: list[int],
    inflation: float,
    per_patient: bool = True,
) -> list[float]:
    """Return the interval of the metric `name`, observed as `value`, from its `bootstrap_interval`.

    That is stretched by `inflation`, the result of `inflation_between_folds`. It is also widened to
    cover an interval by formula where a bootstrap fails: for an AUC if a class has few patients,
    and for any metric if every resample agreed.

    `counts` are the numbers of negative and positive patients. `per_patient` is false for a metric
    of coughs or frames, whose interval is not widened just because patients are few.
    """
    # The metric is put on a scale from 0 to 1, and the result is scaled back.
    highest = HIGHEST_PARTIAL_AUC if name == "partial_auc" else 1.0
    share = _clipped(value / highest)
    ends = [_stretched(_clipped(end / highest), share, inflation) for end in bootstrap_interval]
    # A variance is inversely proportional to the count, so this inflates the formulas' errors too.
    effective_counts = [max(count, 1) / inflation**2 for count in counts]
    few_patients = per_patient and has_a_small_class(counts)
    all_agreed = bootstrap_interval[1] - bootstrap_interval[0] < 1e-9
    if name == "auc" and (few_patients or all_agreed):
        ends.extend(newcombe(share, *effective_counts))
    elif all_agreed:
        ends.extend(wilson(share, sum(effective_counts)))
    return [highest * min(ends), highest * max(ends)]


def has_a_small_class(counts: list[int]) -> bool:
    """Return whether a class has too few patients for a bootstrap of the AUC.

    A bootstrap of a small class misses its rare hard cases, and so puts a high AUC too high.
    """
    smallest = min(counts)
    if smallest < _RARE * sum(counts):
        return smallest < _FEW_IN_A_RARE_CLASS
    return smallest < _FEW_PATIENTS


def _stretched(end: float, centre: float, factor: float) -> float:
    """Move an interval's end `factor` times as far from its centre.

    That is done on the log-odds scale, which keeps the end between 0 and 1. A value of 0 or 1 has
    no log-odds, so the end is then moved on the scale of the values, and clipped.
    """
    if 0 < end < 1 and 0 < centre < 1:
        return float(expit(logit(centre) + factor * (logit(end) - logit(centre))))
    return _clipped(centre + factor * (end - centre))


def _clipped(value: float) -> float:
    return min(max(value, 0.0), 1.0)
