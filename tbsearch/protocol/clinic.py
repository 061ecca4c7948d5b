"""Estimates the held-out scores that a model would have had, had its study been at a new clinic.

Another recorder keeps most of a model's ranking, but moves and stretches its log-odds. So the
study's held-out scores are moved as the local people's have, and joined by those of the local
people who have a label. Thresholds and calibration then come from them in the usual way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tbsearch.protocol.held_out import HeldOut
from tbsearch.stats.calibration import log_odds
from trainables.examples import Array

FEWEST_PEOPLE = 10
"""The fewest whose scores can show where a clinic's lie."""
_STUDY_COUNTS_AS = 20
"""Beside local people of a class, the study's weigh as much as so many of them."""
_HALF_SHIFT = 2
_HALF_STRETCH = 8
"""With so many people, half of the shift or the stretch that they show is believed."""
_USUAL_GAP = 0.3
"""How far positives tend to lie from where the negatives put them, in standard deviations."""
_CERTAIN = 1e-12


@dataclass(frozen=True)
class LocalScores:
    """A model's scores of a clinic's exams, before any calibration."""

    labels: Array
    """-1 where there is none."""
    scores: Array
    weights: Array
    patients: Array

    def of_label(self, *labels: int) -> "LocalScores":
        kept = np.isin(self.labels, labels)
        return LocalScores(*(values[kept] for values in vars(self).values()))

    def moments(self, reach: float) -> tuple[float, float]:
        """Return the mean and the deviation of the log-odds, cut off at `reach` on either side."""
        return _moments(log_odds(self.scores).clip(-reach, reach), self.weights)

    @property
    def count(self) -> int:
        """The number of patients."""
        return len(np.unique(self.patients))


def at_clinic(home: HeldOut, local: LocalScores, prevalence: float | None = None) -> HeldOut:
    """Return the held-out scores for a clinic.

    Its negatives show how scores have moved. If it has too few, all who are not known to be
    positive do, with as many positives among them as `prevalence` still leaves.
    """
    sample = local.of_label(0)
    positives = local.of_label(1)
    share = 0.0
    if sample.count < FEWEST_PEOPLE:
        assert prevalence is not None
        sample = local.of_label(0, -1)
        share = max(prevalence * local.count - positives.count, 0) / sample.count
    reach = _reach(np.append(home.scores, local.scores))
    odds = log_odds(home.as_applied).clip(-reach, reach)
    home_mean, home_deviation = _moments(odds, _at_prevalence(home, share))
    mean, deviation = sample.moments(reach)
    shift = (mean - home_mean) * sample.count / (sample.count + _HALF_SHIFT)
    stretch = 1.0
    if deviation and home_deviation:
        stretch = (deviation / home_deviation) ** (sample.count / (sample.count + _HALF_STRETCH))
    offsets = np.full(len(odds), home_mean * (1 - stretch) + shift)

    if positives.count:
        rows = home.labels == 1
        expected = stretch * odds[rows] + offsets[rows]
        offsets[rows] += _gap(odds[rows], expected, home.weights[rows], positives, reach)

    def moved(scores: Array) -> Array:
        own = log_odds(scores)
        return np.where(np.abs(own) > reach, scores, expit(stretch * own + offsets))

    study = HeldOut(
        home.labels,
        moved(home.scores),
        home.inner,
        moved(home.cross_fitted),
        moved(home.as_applied),
        home.weights,
        home.weights if home.patient_weights is None else home.patient_weights,
    )
    classes = [_joined(study, local.of_label(label), label) for label in (0, 1)]
    return HeldOut(
        *map(np.concatenate, zip(*(vars(each).values() for each in classes), strict=True))
    )


def _gap(
    at_home: Array, expected: Array, weights: Array, positives: LocalScores, reach: float
) -> float:
    """Return how far to move the study's positives from where the negatives have put them.

    The further the negatives have moved them, the less sure that is, as the negatives may only be
    sicker. A few local positives then count for more.
    """
    mean, deviation = _moments(expected, weights)
    doubt = (_USUAL_GAP * deviation) ** 2 + (mean - _moments(at_home, weights)[0]) ** 2
    noise = deviation**2 / positives.count
    seen = positives.moments(reach)[0] - mean
    return seen * doubt / max(doubt + noise, 1e-12)


def _joined(study: HeldOut, local: LocalScores, label: int) -> HeldOut:
    """Return one class of the study with the local people of it, at the class's weight at home."""
    rows = study.labels == label
    assert study.patient_weights is not None
    total = study.weights[rows].sum()
    factor = min(_STUDY_COUNTS_AS / total, 1)
    scale = total / (factor * total + local.weights.sum())
    folds = np.unique(study.inner)
    owners = np.unique(local.patients, return_inverse=True)[1]
    sums = np.bincount(owners, local.weights)[owners]
    return HeldOut(
        np.append(study.labels[rows], local.labels),
        np.append(study.scores[rows], local.scores),
        np.append(study.inner[rows], folds[owners % len(folds)]),
        np.append(study.cross_fitted[rows], local.scores),
        np.append(study.as_applied[rows], local.scores),
        scale * np.append(factor * study.weights[rows], local.weights),
        scale * np.append(factor * study.patient_weights[rows], sums),
    )


def _at_prevalence(home: HeldOut, prevalence: float) -> Array:
    """Return the study's weights, scaled so that positives have this share of them."""
    shares = np.array([1 - prevalence, prevalence]) / np.bincount(home.labels, home.weights)
    return np.asarray(home.weights * shares[home.labels])


def _reach(scores: Array) -> float:
    """Return the log-odds for a score of 0 or 1, as from a forest: just beyond the rest."""
    is_certain = np.minimum(scores, 1 - scores) < _CERTAIN
    if not is_certain.any():
        return np.inf
    return float(np.abs(log_odds(scores[~is_certain])).max(initial=0) + 1)


def _moments(values: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean and standard deviation."""
    mean = np.average(values, weights=weights)
    unbiased = 1 - weights @ weights / weights.sum() ** 2
    variance = np.average((values - mean) ** 2, weights=weights) / max(unbiased, 1e-12)
    return float(mean), float(np.sqrt(variance))
