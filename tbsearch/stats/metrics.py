"""Scores of exams, and how good they are.

A score at or above the threshold is called positive. `counts` says how often each example is drawn
in each of several resamples, so that a bootstrap is a few array operations.
"""

import numpy as np

from trainables.examples import Array, segment_means

COMMON_METRICS = ("auc", "eer", "sensitivity", "specificity", "accuracy", "f1")
"""The names of the metrics that `classification_metrics` returns."""


def by_exam(scores: Array, exams: Array, how: str = "mean") -> Array:
    """Pool clips' scores along the last axis into one for each exam, in order of id.

    A clip whose score is NaN is passed over, and an exam with no other gets NaN.

    `vote` is the upper median: it reaches a threshold just when half of the coughs or more do,
    which is Frost's Eq. 2.5 at every threshold at once. `median` differs only where just half do.
    """
    _, sizes = np.unique(exams, return_counts=True)
    ordered = scores[..., np.argsort(exams, kind="stable")]
    scored = ~np.isnan(ordered)
    if how == "mean" and scored.all():
        return segment_means(ordered, sizes)
    starts = sizes.cumsum() - sizes
    counts = np.add.reduceat(scored, starts, axis=-1, dtype=int)
    if how == "mean":
        totals = np.add.reduceat(np.nan_to_num(ordered), starts, axis=-1)
        return np.asarray(totals / np.where(counts > 0, counts, np.nan))
    order = np.lexsort([scores, np.broadcast_to(exams, scores.shape)])  # NaN comes last.
    rising = np.take_along_axis(scores, order, -1)
    upper = np.take_along_axis(rising, starts + counts // 2, -1)
    lower = np.take_along_axis(rising, starts + np.maximum(counts - 1, 0) // 2, -1)
    return upper if how == "vote" else (lower + upper) / 2


def auc(labels: Array, scores: Array, weights: Array | None = None) -> Array:
    """Return the ROC AUC along the last axis, from ranks. Tied scores share their mean rank.

    With `weights`, an example takes up as much of the ranking as it weighs.
    """
    order = np.argsort(scores)
    ordered = np.take_along_axis(scores, order, -1)
    starts_tie = np.ones(scores.shape, bool)
    starts_tie[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    starts = np.flatnonzero(starts_tie)
    sizes = np.diff(starts, append=scores.size)
    if weights is None:
        weights = np.ones(len(labels))
    up_to = np.cumsum(weights[order], axis=-1).ravel()
    below = up_to[starts] - weights[order.ravel()[starts]]
    ranks = np.repeat((below + up_to[starts + sizes - 1]) / 2, sizes).reshape(scores.shape)
    positives = weights @ labels
    wins = np.vecdot(ranks, (weights * labels)[order]) - positives**2 / 2
    return np.asarray(wins / (positives * (weights @ (1 - labels))))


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


def auc_within(labels: Array, scores: Array, groups: Array, weights: Array | None = None) -> Array:
    """Return the AUC over the positive-negative pairs that share a group; 0.5 if there are none."""
    if weights is None:
        weights = np.ones(len(labels))
    wins = np.zeros(scores.shape[:-1])
    all_pairs = 0
    for rows in (groups == group for group in np.unique(groups)):
        negatives, positives = np.bincount(labels[rows], weights[rows], minlength=2)
        if pairs := negatives * positives:
            wins = wins + pairs * auc(labels[rows], scores[..., rows], weights[rows])
            all_pairs += pairs
    return wins / all_pairs if all_pairs else wins + 0.5


def log_loss(labels: Array, scores: Array, weights: Array | None = None) -> Array:
    """Return the cross-entropy along the last axis, with both classes counting equally."""
    given = np.maximum(np.abs(1 - labels - scores), 1e-12)
    sizes = np.bincount(labels, weights)
    weight = 1 if weights is None else weights
    return np.asarray(-np.log(given) @ (weight / sizes[labels]) / np.count_nonzero(sizes))


def classification_metrics(
    labels: Array, scores: Array, threshold: float, counts: Array
) -> dict[str, Array]:
    """Return every metric for each row of `counts`; NaN where a resample lacks a class."""
    called = scores >= threshold
    positive = labels == 1
    tp = counts @ (called & positive)
    fn = counts @ (~called & positive)
    fp = counts @ (called & ~positive)
    tn = counts @ (~called & ~positive)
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
    drawn = counts[:, order]
    rates = []
    for label in (0, 1):
        reached = np.zeros((len(counts), len(ends) + 1))
        reached[:, 1:] = np.cumsum(np.where(labels[order] == label, drawn, 0), axis=1)[:, ends]
        with np.errstate(invalid="ignore"):
            rates.append(reached / reached[:, -1:])
    return rates[0], rates[1], scores[order][ends]


def _equal_error(fpr: Array, tpr: Array) -> Array:
    """Return the equal error rate: where the interpolated ROC curve crosses the anti-diagonal."""
    gap = fpr + tpr - 1
    rows = np.arange(len(fpr))
    after = np.maximum((gap >= 0).argmax(axis=1), 1)
    share = -gap[rows, after - 1] / (gap[rows, after] - gap[rows, after - 1])
    return np.asarray(fpr[rows, after - 1] * (1 - share) + fpr[rows, after] * share)
