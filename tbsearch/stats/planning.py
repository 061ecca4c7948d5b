"""What a study of some size can show, before it is run."""

from dataclasses import dataclass

import numpy as np

from tbsearch.config.settings import WhoSettings
from tbsearch.stats.intervals import Z_95, inflation_between_folds, newcombe, wilson

ASSUMED_AUC = 0.8
"""The AUC for which the width of an interval is foretold, as the real one is not yet known."""
POWER = 0.8
"""The chance with which a study of the advised size shows that a target is met."""
_MOST_PATIENTS = 100_000
"""`patients_needed` looks no further than this."""


@dataclass(frozen=True)
class Precision:
    """The 95% intervals to expect, and the patients needed to show that WHO's target is met.

    That target is the World Health Organization's sensitivity and specificity for a triage test.
    """

    auc: list[float]
    """The interval if the AUC comes out at `ASSUMED_AUC`."""
    sensitivity: list[float]
    specificity: list[float]
    """The intervals if the two rates come out at their targets."""
    true_sensitivity: float
    true_specificity: float
    """The rates of a model that makes half as many errors as the targets allow."""
    positives_needed: int
    negatives_needed: int
    """The patients of each class that such a model needs to show that it meets the targets."""


def expected_precision(counts: list[int], several_folds: bool, who: WhoSettings) -> Precision:
    """Return what so many negative and positive test patients can show."""
    variance_factor = 1.0
    # Dependent folds widen the AUC's interval, as if there were fewer patients.
    if several_folds:
        variance_factor = inflation_between_folds(ASSUMED_AUC, counts) ** 2
    negatives, positives = counts
    # Halfway from a target to 1 is half as many errors as the target allows.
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
    """Return the fewest patients with whom a model's rate is likely to be shown above `target`.

    Shown means that the Wilson interval lies above the target. Likely means with the chance
    `POWER`, for a model with this `true_rate`.
    """
    from scipy.stats import binom

    counts = np.arange(1, _MOST_PATIENTS)
    # The interval lies above the target exactly when the number called rightly is `Z_95` standard
    # deviations above what the target predicts.
    fewest_right = np.ceil(counts * target + Z_95 * np.sqrt(counts * target * (1 - target)))
    # `sf(k)` is the chance of more than k, so this is the chance of at least `fewest_right`.
    power = binom.sf(fewest_right - 1, counts, true_rate)
    # Power does not rise steadily with the count, so the answer follows the last that falls short.
    return int(counts[power < POWER].max() + 1)


def fewest_to_show(target: float) -> int:
    """Return how many patients, all called rightly, put a Wilson interval above a target.

    With n of n right, the interval starts at n / (n + `Z_95`^2), which is solved for n here.
    """
    return int(np.ceil(Z_95**2 * target / (1 - target)))
