"""What a job maximises on its held-out examples."""

from collections.abc import Callable

import numpy as np

from tbsearch.protocol.ensemble import NEUTRAL
from tbsearch.stats.metrics import auc, auc_within, by_exam, log_loss
from trainables.examples import Array, Examples

Objective = Callable[[Examples, Array], tuple[Array, Array]]
"""A function that judges several sets of scores of the same examples at once.

It takes the examples and an array of sets x scores. It returns each set's objective, for which
higher is better, and each set's loss.
"""


def exam_auc(examples: Examples, scores: Array, aggregate: str = "mean") -> tuple[Array, Array]:
    """Return the AUC of exams, within sites if the examples have any, and the clips' loss.

    `aggregate` says how an exam's clips are pooled, as `how` does for `by_exam`.

    A score is NaN for a kind of sound that the candidate does not read. An exam that lacks the
    candidate's kind gets the median score. So all kinds are judged on the same exams, and a missing
    recording does not hint at the label.
    """
    _, first_clips = np.unique(examples.exam_numbers, return_index=True)
    labels = examples.labels[first_clips]
    shares = None if examples.shares is None else examples.shares[first_clips]
    pooled = by_exam(scores, examples.exam_numbers, aggregate)
    if np.isnan(scores).any():
        middle = np.ma.median(np.ma.masked_invalid(pooled), axis=1, keepdims=True)
        # A row with no score at all has no median, and gets `NEUTRAL` throughout.
        pooled = np.where(np.isnan(pooled), middle.filled(NEUTRAL), pooled)
        scores = np.nan_to_num(scores, nan=NEUTRAL)
    loss = log_loss(examples.labels, scores, examples.weights)
    if examples.sites is None:
        return auc(labels, pooled, shares), loss
    return auc_within(labels, pooled, examples.sites[first_clips], shares), loss


def frame_auc(examples: Examples, scores: Array) -> tuple[Array, Array]:
    """Return the frame-level AUC and log loss of each row of scores.

    This is a detector's objective.
    """
    labels = examples.targets
    return auc(labels, scores), log_loss(labels, scores)


def clip_accuracy(examples: Examples, scores: Array) -> tuple[Array, Array]:
    """Return the clip-level accuracy at 0.5 and the log loss of each row of scores.

    This is the objective of pre-training to tell coughs from other sounds.
    """
    is_right = (scores >= 0.5) == examples.labels
    return np.mean(is_right, axis=1), log_loss(examples.labels, scores)


def reconstruction_error(examples: Examples, errors: Array) -> tuple[Array, Array]:
    """Return each row's mean error: negated as the objective, and unchanged as the loss.

    This is the objective of pre-training to rebuild masked frames, which gives errors as scores.
    """
    mean_errors = errors.mean(axis=1)
    return -mean_errors, mean_errors
