"""Held-out development scores, from which thresholds and calibration are fitted.

A winner has one inner model for each inner fold, which was trained without that fold's examples.
"""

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
    """Scores from models that were not trained on the example.

    Every field has one value for each example, which is an exam, a clip or a frame.
    """

    labels: Array
    scores: Array
    """The winner's own scores. They are too good, because they are what made it win."""
    inner: Array
    """The inner fold in which each example was held out."""
    cross_fitted: Array
    """The scores of a winner that was chosen without the example, on the real winner's scale."""
    as_applied: Array
    """The cross-fitted scores, shrunk to the spread that the scores of new patients will have."""
    weights: Array
    """How much each example counts: the devices of a visit share it, and sites may be balanced."""
    patient_weights: Array | None = None
    """For each exam, the total weight of its patient's exams with the same label.

    It is None if no patient has two exams, or if the examples are not exams.
    """

    @staticmethod
    def of(
        rows: DevelopmentRows,
        by_model: Array,
        averaged: bool,
        choices: tuple[Array, Array] | None = None,
        are_exams: bool = False,
    ) -> "HeldOut":
        """Pick each example's score by the inner model that held it out.

        `by_model` is inner models x `rows`: every inner model's score of every row. Rows that are
        never held out are dropped. `averaged` says that a new patient gets the mean of the inner
        models' scores, and not the score of one refitted model. Such a mean varies less than one
        model's score, so `as_applied` is then shrunk to match.

        `choices` are the scores and the parts of a `CrossFit`. Without them, the winner's own
        scores serve as the cross-fitted ones. If the rows `are_exams`, each patient's total weight
        is kept, so that a threshold's target holds for a new patient, however many exams each has.
        """
        kept = np.flatnonzero(rows.inner_fold >= 0)
        model_count = len(by_model)
        kept_rows = rows.take(kept)
        kept_by_model = by_model[:, kept]
        labels = kept_rows.labels
        inner = kept_rows.inner_fold
        is_held_out = np.arange(model_count)[:, None] == inner
        # Exactly one model held each example out, so the sum picks that model's score.
        scores = kept_by_model.sum(axis=0, where=is_held_out)
        cross_fitted = scores
        if choices:
            scores_by_part, parts = choices
            cross_fitted = on_winners_scale(scores_by_part[:, kept], parts[kept], scores)
        as_applied = cross_fitted.copy()
        if needs_every_score(model_count, averaged):
            # The cross-fitted scores are the ones to shrink, so they replace the held-out ones. The
            # models' scores of their training examples stay.
            to_shrink = np.where(is_held_out, cross_fitted, kept_by_model)
            # Each class is drawn towards its own mean, so the gap between the classes stays.
            for label in (0, 1):
                in_class = labels == label
                as_applied[in_class] = _shrunk_on_either_scale(
                    cross_fitted[in_class], to_shrink[:, in_class], is_held_out[:, in_class]
                )
        weights = site_weights(labels, kept_rows.sites, kept_rows.shares)
        patient_weights = None
        if are_exams and len(np.unique(kept_rows.patients)) < len(labels):
            # Labels are 0 or 1, so each pair of a patient and a label gets a number of its own.
            patient_and_label = 2 * kept_rows.patients + labels
            patient_weights = np.bincount(patient_and_label, weights)[patient_and_label]
        return HeldOut(labels, scores, inner, cross_fitted, as_applied, weights, patient_weights)

    @property
    def patient_labels(self) -> Array:
        """A 0 for each negative patient and a 1 for each positive one, for counting them."""
        if self.patient_weights is None:
            return self.labels
        # The shares of one patient's exams with one label sum to 1.
        share_of_patient = self.weights / self.patient_weights
        patients_by_class = np.bincount(self.labels, share_of_patient, minlength=2)
        return np.repeat([0, 1], patients_by_class.round().astype(int))

    def state(self) -> State:
        """Return the arrays to save, sorted by score so that their order identifies nobody."""
        order = np.lexsort([self.inner, self.labels, self.scores, self.as_applied])
        return {name: values[order] for name, values in vars(self).items() if values is not None}

    def threshold(self, rule: str) -> float:
        """Return the decision threshold under `rule`, a value of the key `threshold`."""
        if rule != "eer":
            return pick_threshold(
                rule, self.labels, self.as_applied, self.weights, self.patient_weights
            )
        # The rule `eer` follows Frost (2023), Eq. 6.7: it is the mean of the inner folds'
        # equal-error thresholds. To match that definition, it uses the winner's own `scores`. The
        # other rules use `as_applied`, which is the better estimate of new patients' scores.
        folds = [self.inner == fold for fold in np.unique(self.inner)]
        # A rare kind of sound can leave an inner fold's clips with one class, and so without an
        # equal-error point. Such folds are skipped. If all are like that, they are all kept, and
        # each gives a threshold just above its highest score.
        folds = [fold for fold in folds if len(set(self.labels[fold])) > 1] or folds
        thresholds = [
            pick_threshold(rule, self.labels[fold], self.scores[fold], self.weights[fold])
            for fold in folds
        ]
        return float(np.mean(thresholds))


def needs_every_score(inner_folds: int, averaged: bool) -> bool:
    """Return whether `HeldOut.of` reads models' scores of the examples that they trained on.

    It needs them only to shrink the scores of averaged models. That takes a variance among the
    models that trained on an example, and there are two of those only with three inner folds or
    more.
    """
    return averaged and inner_folds > 2


def _shrunk_on_either_scale(scores: Array, by_model: Array, is_held_out: Array) -> Array:
    """Return the median of `scores` as they are, shrunk as probabilities, and shrunk as log-odds.

    Either scale alone can shrink a score too far near 0 or 1.
    """
    as_probabilities = _shrunk(by_model, is_held_out)
    as_odds = expit(_shrunk(log_odds(by_model), is_held_out))
    return np.asarray(np.median([scores, as_probabilities, as_odds], axis=0))


def _shrunk(by_model: Array, is_held_out: Array) -> Array:
    """Return one class's held-out scores, with the spread that the inner models' mean would have.

    Both arguments are inner models x examples. Part of the scores' variance comes from the models'
    disagreement. The mean of K models keeps only 1/K of that part, and all of the rest.

    The disagreement is measured among the models that trained on an example. Their difference from
    the model that held it out would mostly show what they memorised.
    """
    scores = by_model.sum(axis=0, where=is_held_out)
    disagreement = by_model.var(axis=0, ddof=1, where=~is_held_out)
    # This is the disagreement's share. Its estimate can exceed 1 by chance, and so is capped.
    share_of_variance = 0.0
    if scores.var():
        share_of_variance = min(disagreement.mean() / scores.var(ddof=1), 1)
    # With K = `len(by_model)`, averaging removes (1 - 1/K) of that share. Distances from the mean
    # scale with the root of the variance that is left. `shrinkage` is the part of them that is
    # lost.
    shrinkage = 1 - np.sqrt(1 - share_of_variance * (1 - 1 / len(by_model)))
    return np.asarray(scores - shrinkage * (scores - scores.mean()))
