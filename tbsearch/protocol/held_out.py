"""Held-out development scores, from which thresholds and calibration are fitted."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tbsearch.protocol.cross_fitting import on_winners_scale
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.stats.calibration import log_odds
from tbsearch.stats.thresholds import pick_threshold
from trainables.examples import Array, State, site_weights


@dataclass(frozen=True)
class HeldOut:
    """Scores from models that were not trained on the example."""

    labels: Array
    scores: Array
    """The winner's own scores."""
    inner: Array
    """The inner fold in which each example was held out."""
    cross_fitted: Array
    """The scores of what was chosen without the example, on the winner's scale."""
    as_applied: Array
    """The cross-fitted scores, shrunk to the spread that the final model's scores will have."""
    weights: Array
    patient_weights: Array | None = None
    """For each exam, the weight of all its patient's exams with its label. None if each has one."""

    @staticmethod
    def of(
        rows: DevelopmentRows,
        members: Array,
        averaged: bool,
        choices: tuple[Array, Array] | None = None,
        are_exams: bool = False,
    ) -> "HeldOut":
        """Pick each example's out-of-fold score from `members`.

        `members` has every inner model's score of each of the `rows`. `choices` are the scores and
        the parts of a `CrossFit`. If the rows `are_exams`, each patient's total weight is kept, so
        that a threshold's target holds for a new patient, however many exams each has.

        If the members' mean is what is applied, it has only 1/K of the variance that comes from
        their disagreement, so each class's scores are drawn towards their mean by that much. The
        disagreement is measured among the models that trained on an example: set against the one
        that did not, it would be mostly what they memorised.
        """
        kept = np.flatnonzero(rows.inner_fold >= 0)
        model_count = len(members)
        rows = rows.take(kept)
        members = members[:, kept]
        labels = rows.labels
        inner = rows.inner_fold
        is_held_out = np.arange(model_count)[:, None] == inner
        scores = members.sum(axis=0, where=is_held_out)
        cross_fitted = scores
        if choices:
            scores_by_part, parts = choices
            cross_fitted = on_winners_scale(scores_by_part[:, kept], parts[kept], scores)
        members = np.where(is_held_out, cross_fitted, members)
        as_applied = cross_fitted.copy()
        if needs_every_score(model_count, averaged):
            for label in (0, 1):
                in_class = labels == label
                as_applied[in_class] = _shrunk_on_either_scale(
                    cross_fitted[in_class], members[:, in_class], is_held_out[:, in_class]
                )
        weights = site_weights(labels, rows.sites, rows.shares)
        patient_weights = None
        if are_exams and len(np.unique(rows.patients)) < len(labels):
            patient_and_label = 2 * rows.patients + labels
            patient_weights = np.bincount(patient_and_label, weights)[patient_and_label]
        return HeldOut(labels, scores, inner, cross_fitted, as_applied, weights, patient_weights)

    @property
    def patient_labels(self) -> Array:
        """A label for each patient, however many exams they have."""
        if self.patient_weights is None:
            return self.labels
        share_of_patient = self.weights / self.patient_weights
        patients_by_class = np.bincount(self.labels, share_of_patient, minlength=2)
        return np.repeat([0, 1], patients_by_class.round().astype(int))

    def state(self) -> State:
        """Return the arrays in order of score, so that their order does not tell who is who."""
        order = np.lexsort([self.inner, self.labels, self.scores, self.as_applied])
        return {name: values[order] for name, values in vars(self).items() if values is not None}

    def threshold(self, rule: str) -> float:
        """Return the decision threshold under `rule`, a value of the key `threshold`."""
        if rule != "eer":
            return pick_threshold(
                rule, self.labels, self.as_applied, self.weights, self.patient_weights
            )
        folds = [self.inner == fold for fold in np.unique(self.inner)]  # Frost Eq. 6.7
        # A rare kind of sound can leave an inner fold's clips with one class.
        folds = [fold for fold in folds if len(set(self.labels[fold])) > 1] or folds
        thresholds = [
            pick_threshold(rule, self.labels[fold], self.scores[fold], self.weights[fold])
            for fold in folds
        ]
        return float(np.mean(thresholds))


def needs_every_score(inner_folds: int, averaged: bool) -> bool:
    """Return whether `HeldOut.of` reads models' scores of the examples that they trained on."""
    return averaged and inner_folds > 2


def _shrunk_on_either_scale(scores: Array, members: Array, is_held_out: Array) -> Array:
    """Return the median of `scores`, and of them shrunk as probabilities and as log-odds.

    Either scale alone can shrink a score too far near 0 or 1.
    """
    as_probabilities = _shrunk(members, is_held_out)
    as_odds = expit(_shrunk(log_odds(members), is_held_out))
    return np.asarray(np.median([scores, as_probabilities, as_odds], axis=0))


def _shrunk(members: Array, is_held_out: Array) -> Array:
    """Return the out-of-fold scores, drawn towards their mean as `HeldOut.of` describes.

    Both arguments are inner models x examples.
    """
    scores = members.sum(axis=0, where=is_held_out)
    disagreement = members.var(axis=0, ddof=1, where=~is_held_out)
    share_of_variance = 0.0
    if scores.var():
        share_of_variance = min(disagreement.mean() / scores.var(ddof=1), 1)
    shrinkage = 1 - np.sqrt(1 - share_of_variance * (1 - 1 / len(members)))
    return np.asarray(scores - shrinkage * (scores - scores.mean()))
