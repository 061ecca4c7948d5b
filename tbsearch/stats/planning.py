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
    """If the AUC comes out at 0.8."""
    sensitivity: list[float]
    specificity: list[float]
    """If they come out at their targets."""
    true_sensitivity: float
    true_specificity: float
    """Those of a model that misses half as many as the targets allow."""
    positives_needed: int
    negatives_needed: int
    """For such a model's interval to lie above the target in four studies of five."""


def expected_precision(counts: list[int], several_folds: bool, who: WhoSettings) -> Precision:
    """Return what so many negative and positive test patients can show."""
    factor = inflation_between_folds(ASSUMED_AUC, counts) ** 2 if several_folds else 1.0
    negatives, positives = (count / factor for count in counts)
    true = (1 + who.sensitivity) / 2, (1 + who.specificity) / 2
    return Precision(
        newcombe(ASSUMED_AUC, negatives, positives),
        wilson(who.sensitivity, counts[1]),
        wilson(who.specificity, counts[0]),
        *true,
        patients_needed(true[0], who.sensitivity),
        patients_needed(true[1], who.specificity),
    )


def patients_needed(true: float, target: float) -> int:
    """Return from how many patients on a rate's Wilson interval is likely to lie above a target."""
    from scipy.stats import binom

    counts = np.arange(1, _MOST_PATIENTS)
    # That interval lies above the target just when the score test rejects it.
    fewest_right = np.ceil(counts * target + Z_95 * np.sqrt(counts * target * (1 - target)))
    return int(counts[binom.sf(fewest_right - 1, counts, true) < POWER].max() + 1)


def fewest_to_show(target: float) -> int:
    """Return how many patients, all called rightly, put a Wilson interval above a target."""
    return int(np.ceil(Z_95**2 * target / (1 - target)))
