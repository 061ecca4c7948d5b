"""What a study of some size can show, before it is run."""

from dataclasses import dataclass

import numpy as np

from tbsearch.config.settings import WhoSettings
from tbsearch.stats.intervals import Z_95, inflation_between_folds, newcombe, wilson

ASSUMED_AUC = 0.8
POWER = 0.8
_MOST_PATIENTS = 100_000


@dataclass(frozen=True)
class Precision:
    """The 95% intervals to expect, and the patients needed to show the WHO target."""

    auc: list[float]
    """The interval if the AUC comes out at 0.8."""
    sensitivity: list[float]
    specificity: list[float]
    """The intervals if the two rates come out at their targets."""
    true_sensitivity: float
    true_specificity: float
    """The rates of a model that makes half as many errors as the targets allow."""
    positives_needed: int
    negatives_needed: int
    """The patients for such a model's interval to lie above the target in four studies of five."""


def expected_precision(counts: list[int], several_folds: bool, who: WhoSettings) -> Precision:
    """Return what so many negative and positive test patients can show."""
    variance_factor = 1.0
    if several_folds:
        variance_factor = inflation_between_folds(ASSUMED_AUC, counts) ** 2
    negatives, positives = counts
    true_sensitivity = (1 + who.sensitivity) / 2
    true_specificity = (1 + who.specificity) / 2
    return Precision(
        auc=newcombe(ASSUMED_AUC, negatives / variance_factor, positives / variance_factor),
        sensitivity=wilson(who.sensitivity, positives),
        specificity=wilson(who.specificity, negatives),
        true_sensitivity=true_sensitivity,
        true_specificity=true_specificity,
        positives_needed=patients_needed(true_sensitivity, who.sensitivity),
        negatives_needed=patients_needed(true_specificity, who.specificity),
    )


def patients_needed(true_rate: float, target: float) -> int:
    """Return from how many patients on a rate's Wilson interval is likely to lie above a target."""
    from scipy.stats import binom

    counts = np.arange(1, _MOST_PATIENTS)
    # That interval lies above the target exactly when the score test rejects the target.
    fewest_right = np.ceil(counts * target + Z_95 * np.sqrt(counts * target * (1 - target)))
    power = binom.sf(fewest_right - 1, counts, true_rate)
    # Power does not rise steadily with the count, so the answer follows the last that falls short.
    return int(counts[power < POWER].max() + 1)


def fewest_to_show(target: float) -> int:
    """Return how many patients, all called rightly, put a Wilson interval above a target."""
    return int(np.ceil(Z_95**2 * target / (1 - target)))
