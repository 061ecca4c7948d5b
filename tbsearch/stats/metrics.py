"""Scores of patients, and how good they are.

A score at or above the threshold is called positive. `counts` says how often each example is drawn
in each of several resamples, so that a bootstrap is a few array operations.
"""

import numpy as np

from trainables.examples import Array, segment_means

COMMON_METRICS = ("auc", "eer", "sensitivity", "specificity", "accuracy", "f1")
"""The names of the metrics that `classification_metrics` returns."""


def by_patient(scores: Array, patients: Array, how: str = "mean") -> Array:
    """Return one score per patient along the last axis, in order of sorted patient id.

    `vote` is the upper median: it reaches a threshold just when half of the coughs or more do,
    which is Frost's Eq. 2.5 at every threshold at once. `median` differs only where just half do.
    """
    _, sizes = np.unique(patients, return_counts=True)
    if how != "mean":
        order, ends = np.lexsort([scores, np.broadcast_to(patients, scores.shape)]), sizes.cumsum()
        upper = np.take_along_axis(scores, order[..., ends - (sizes + 1) // 2], -1)
        lower = np.take_along_axis(scores, order[..., ends - sizes // 2 - 1], -1)
        return upper if how == "vote" else (lower + upper) / 2
    ordered = scores[..., np.argsort(patients, kind="stable")]
    return segment_means(ordered, sizes)


def auc(labels: Array, scores: Array) -> Array:
    """Return the ROC AUC along the last axis, from ranks. Tied scores share their mean rank."""
    order, count, positives = np.argsort(scores), len(labels), labels.sum()
    ordered = np.take_along_axis(scores, order, -1)
    starts_tie = np.ones(scores.shape, bool)
    starts_tie[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    starts = np.flatnonzero(starts_tie)
    sizes = np.diff(starts, append=scores.size)
    ranks = np.repeat(starts + (sizes - 1) / 2, sizes).reshape(scores.shape)
    ranks -= np.arange(0, scores.size, count).reshape(*scores.shape[:-1], 1)
    wins = np.vecdot(ranks, labels.astype(float)[order]) - positives * (positives - 1) / 2
    return np.asarray(wins / (positives * (count - positives)))


def midranks(scores: Array) -> Array:
    """Return the ranks within each row, from 0. Tied scores share their mean rank."""
    pairs = zip(np.sort(scores), scores, strict=True)
    return (
        np.array(
            [
                np.searchsorted(ordered, row) + np.searchsorted(ordered, row, "right") - 1
                for ordered, row in pairs
            ]
        )
        / 2
    )


def auc_within(labels: Array, scores: Array, groups: Array) -> Array:
    """Return the AUC over the positive-negative pairs that share a group; 0.5 if there are none."""
    wins, pairs = np.zeros(scores.shape[:-1]), 0
    for rows in (groups == group for group in np.unique(groups)):
        if own := labels[rows].sum() * (1 - labels[rows]).sum():
            wins, pairs = wins + own * auc(labels[rows], scores[..., rows]), pairs + own
    return wins / pairs if pairs else wins + 0.5


def log_loss(labels: Array, scores: Array, weights: Array | None = None) -> Array:
    """Return the cross-entropy along the last axis, with both classes counting equally."""
    given = np.maximum(np.abs(1 - labels - scores), 1e-12)
    sizes, weight = np.bincount(labels, weights), 1 if weights is None else weights
    return np.asarray(-np.log(given) @ (weight / sizes[labels]) / np.count_nonzero(sizes))


def classification_metrics(
    labels: Array, scores: Array, threshold: float, counts: Array
) -> dict[str, Array]:
    """Return every metric for each row of `counts`; NaN where a resample lacks a class."""
    called, positive = scores >= threshold, labels == 1
    tp, fn = counts @ (called & positive), counts @ (~called & positive)
    fp, tn = counts @ (called & ~positive), counts @ (~called & ~positive)
    with np.errstate(invalid="ignore", divide="ignore"):
        fpr, tpr, _ = roc(labels, scores, counts)
        return {
            "auc": np.trapezoid(tpr, fpr, axis=1),
            "eer": _equal_error(fpr, tpr),
            "sensitivity": tp / (tp + fn),
            "specificity": tn / (tn + fp),
            "accuracy": (tp + tn) / counts.sum(axis=1),
            "f1": 2 * tp / (2 * tp + fp + fn),
        }


def roc(labels: Array, scores: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Return false and true positive rates from (0, 0) on, and the distinct scores, descending."""
    order = np.argsort(-scores, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)
    drawn, rates = counts[:, order], []
    for label in (0, 1):
        reached = np.zeros((len(counts), len(ends) + 1))
        reached[:, 1:] = np.cumsum(np.where(labels[order] == label, drawn, 0), axis=1)[:, ends]
        with np.errstate(invalid="ignore"):
            rates.append(reached / reached[:, -1:])
    return rates[0], rates[1], scores[order][ends]


def _equal_error(fpr: Array, tpr: Array) -> Array:
    """Return the equal error rate: where the interpolated ROC curve crosses the anti-diagonal."""
    gap, rows = fpr + tpr - 1, np.arange(len(fpr))
    after = np.maximum((gap >= 0).argmax(axis=1), 1)
    share = -gap[rows, after - 1] / (gap[rows, after] - gap[rows, after - 1])
    return np.asarray(fpr[rows, after - 1] * (1 - share) + fpr[rows, after] * share)
