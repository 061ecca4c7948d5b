"""Estimates the held-out scores that a model would have had, had its study been at a new clinic.

Another recorder keeps most of a model's ranking, but moves and stretches its log-odds. So the
study's held-out scores are moved as the local people's have, and joined by those of the local
people who have a label. Thresholds and calibration then come from them in the usual way.

"Home" means the study on which the model was trained, and "local" means the new clinic.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tbsearch.protocol.held_out import HeldOut
from tbsearch.stats.calibration import log_odds
from trainables.examples import Array

FEWEST_PEOPLE = 10
"""The fewest local people whose scores can show how a clinic's differ from the study's."""
_STUDY_COUNTS_AS = 20
"""When joined with the local people of a class, the study's people count as at most so many."""
_HALF_SHIFT = 2
"""With so many local people, half of the shift that they show is applied.

A few people show a move only roughly, so n of them get n / (n + this) of it.
"""
_HALF_STRETCH = 8
"""The same for the logarithm of the stretch."""
_USUAL_GAP = 0.3
"""How far a clinic's positives tend to lie from where its negatives' move predicts them.

It is in standard deviations of the positives' log-odds.
"""
_CERTAIN = 1e-12
"""A score that is nearer than this to 0 or 1 counts as 0 or 1."""


@dataclass(frozen=True)
class LocalScores:
    """A model's scores of a clinic's exams, before any calibration."""

    labels: Array
    """Each exam's label, or -1 if it has none."""
    scores: Array
    weights: Array
    """Each exam's share of its visit."""
    patients: Array
    """Each exam's patient."""

    def of_label(self, *labels: int) -> "LocalScores":
        """Return the exams that have one of these labels."""
        kept = np.isin(self.labels, labels)
        return LocalScores(
            self.labels[kept], self.scores[kept], self.weights[kept], self.patients[kept]
        )

    def moments(self, reach: float) -> tuple[float, float]:
        """Return the mean and the deviation of the log-odds, cut off at `reach` on either side."""
        return _moments(log_odds(self.scores).clip(-reach, reach), self.weights)

    @property
    def count(self) -> int:
        """The number of patients."""
        return len(np.unique(self.patients))


def at_clinic(home: HeldOut, local: LocalScores, prevalence: float | None = None) -> HeldOut:
    """Return the held-out scores for a clinic. `home` has those of the model's own study.

    A sample of local people shows how scores have moved. The sample is the clinic's negatives or,
    if it has too few, everyone who is not known to be positive. In that case `prevalence`, the
    share of all local people who are ill, must be given. The sample is taken to include as many
    positives as that implies, less the known ones.
    """
    sample = local.of_label(0)
    positives = local.of_label(1)
    sample_prevalence = 0.0
    if sample.count < FEWEST_PEOPLE:
        assert prevalence is not None
        sample = local.of_label(0, -1)
        unknown_positives = max(prevalence * local.count - positives.count, 0)
        sample_prevalence = unknown_positives / sample.count

    reach = _reach(np.append(home.scores, local.scores))
    odds = log_odds(home.as_applied).clip(-reach, reach)
    # The study is given the sample's mix of classes, so that the mix is not mistaken for a move.
    home_mean, home_deviation = _moments(odds, _at_prevalence(home, sample_prevalence))
    mean, deviation = sample.moments(reach)
    shift = (mean - home_mean) * sample.count / (sample.count + _HALF_SHIFT)
    stretch = 1.0
    if deviation and home_deviation:
        stretch = (deviation / home_deviation) ** (sample.count / (sample.count + _HALF_STRETCH))
    # Moved log-odds are `stretch * odds + offsets`. That stretches them about `home_mean`, and then
    # adds `shift`. Each example has its own offset, since positives may be moved further.
    offsets = np.full(len(odds), home_mean * (1 - stretch) + shift)

    if positives.count:
        rows = home.labels == 1
        expected = stretch * odds[rows] + offsets[rows]
        offsets[rows] += _gap(odds[rows], expected, home.weights[rows], positives, reach)

    def moved(scores: Array) -> Array:
        """Return the scores as they would be at the clinic. Those of 0 or 1 stay as they are."""
        unmoved_odds = log_odds(scores)
        is_certain = np.abs(unmoved_odds) > reach
        return np.where(is_certain, scores, expit(stretch * unmoved_odds + offsets))

    study = HeldOut(
        labels=home.labels,
        scores=moved(home.scores),
        inner=home.inner,
        cross_fitted=moved(home.cross_fitted),
        as_applied=moved(home.as_applied),
        weights=home.weights,
        patient_weights=home.weights if home.patient_weights is None else home.patient_weights,
    )
    all_negatives = _joined(study, local.of_label(0), label=0)
    all_positives = _joined(study, positives, label=1)
    return _concatenated(all_negatives, all_positives)


def _concatenated(first: HeldOut, second: HeldOut) -> HeldOut:
    """Return the examples of `first` and then of `second`. Both must have `patient_weights`."""
    columns = {
        name: np.concatenate([values, getattr(second, name)])
        for name, values in vars(first).items()
    }
    return HeldOut(**columns)


def _gap(
    at_home: Array, expected: Array, weights: Array, positives: LocalScores, reach: float
) -> float:
    """Return how much further to move the log-odds of the study's positives.

    `at_home` are their log-odds in the study, `expected` are those after the shift and the stretch,
    and `weights` are their weights. The result is a part of the gap between the mean of `expected`
    and that of the local `positives`.

    The part is the usual Bayesian weight: the variance that the gap is thought to have beforehand,
    over that plus the variance of measuring it. The first variance grows with the move that the
    positives were already given, which may be wrong for them: the local negatives may score higher
    because they are sicker, and not because of the recorder. So after a large move, a few local
    positives count for more.
    """
    expected_mean, expected_deviation = _moments(expected, weights)
    home_mean, _ = _moments(at_home, weights)
    prior_variance = (_USUAL_GAP * expected_deviation) ** 2 + (expected_mean - home_mean) ** 2
    sampling_variance = expected_deviation**2 / positives.count
    local_mean, _ = positives.moments(reach)
    observed_gap = local_mean - expected_mean
    return observed_gap * prior_variance / max(prior_variance + sampling_variance, 1e-12)


def _joined(study: HeldOut, local: LocalScores, label: int) -> HeldOut:
    """Return the study's examples of one class, followed by the local ones.

    Together they weigh as much as the class did in the study.
    """
    rows = study.labels == label
    assert study.patient_weights is not None
    class_weight = study.weights[rows].sum()
    # A visit weighs about 1, so `class_weight` is about the study's number of visits in the class.
    study_discount = min(_STUDY_COUNTS_AS / class_weight, 1)
    scale = class_weight / (study_discount * class_weight + local.weights.sum())
    # The rule `eer` needs an inner fold for every example, so local patients are dealt out in turn.
    folds = np.unique(study.inner)
    _, patient_of_exam = np.unique(local.patients, return_inverse=True)
    local_folds = folds[patient_of_exam % len(folds)]
    local_patient_weights = np.bincount(patient_of_exam, local.weights)[patient_of_exam]
    weights = np.append(study_discount * study.weights[rows], local.weights)
    patient_weights = np.append(study_discount * study.patient_weights[rows], local_patient_weights)
    return HeldOut(
        labels=np.append(study.labels[rows], local.labels),
        scores=np.append(study.scores[rows], local.scores),
        inner=np.append(study.inner[rows], local_folds),
        cross_fitted=np.append(study.cross_fitted[rows], local.scores),
        as_applied=np.append(study.as_applied[rows], local.scores),
        weights=scale * weights,
        patient_weights=scale * patient_weights,
    )


def _at_prevalence(home: HeldOut, prevalence: float) -> Array:
    """Return the study's weights, scaled so that positives have this share of them."""
    shares = np.array([1 - prevalence, prevalence]) / np.bincount(home.labels, home.weights)
    return np.asarray(home.weights * shares[home.labels])


def _reach(scores: Array) -> float:
    """Return the size of log-odds to give a score of 0 or 1, such as a random forest can give.

    It is just beyond the log-odds of the other scores, and infinite if no score is 0 or 1.
    """
    is_certain = np.minimum(scores, 1 - scores) < _CERTAIN
    if not is_certain.any():
        return np.inf
    return float(np.abs(log_odds(scores[~is_certain])).max(initial=0) + 1)


def _moments(values: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean and standard deviation."""
    mean = np.average(values, weights=weights)
    # With n equal weights this is (n - 1) / n, the usual correction of a sample's variance. It is 0
    # for a single value, hence the floor below.
    bias_correction = 1 - weights @ weights / weights.sum() ** 2
    variance = np.average((values - mean) ** 2, weights=weights) / max(bias_correction, 1e-12)
    return float(mean), float(np.sqrt(variance))
