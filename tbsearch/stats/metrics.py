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

    `vote` is the upper median: it reaches a threshold exactly when half of the coughs or more do,
    which is Frost's Eq. 2.5 at every threshold at once. `median` differs only if exactly half do.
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
    # A tie is a run of equal scores, which may be a single score. Its positions count through the
    # flattened array, so that all rows are handled at once.
    starts_tie = np.ones(scores.shape, bool)
    starts_tie[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    tie_starts = np.flatnonzero(starts_tie)
    tie_sizes = np.diff(tie_starts, append=scores.size)
    if weights is None:
        weights = np.ones(len(labels))
    cumulative_weight = np.cumsum(weights[order], axis=-1).ravel()
    weight_below_tie = cumulative_weight[tie_starts] - weights[order.ravel()[tie_starts]]
    tie_ranks = (weight_below_tie + cumulative_weight[tie_starts + tie_sizes - 1]) / 2
    ranks = np.repeat(tie_ranks, tie_sizes).reshape(scores.shape)
    positives = weights @ labels
    negatives = weights @ (1 - labels)
    wins = np.vecdot(ranks, (weights * labels)[order]) - positives**2 / 2  # Mann and Whitney's U.
    return np.asarray(wins / (positives * negatives))


def midranks(scores: Array) -> Array:
    """Return the ranks within each row, from 0. Tied scores share their mean rank."""
    ranks = []
    for ordered, row in zip(np.sort(scores), scores, strict=True):
        lowest_rank = np.searchsorted(ordered, row)
        highest_rank = np.searchsorted(ordered, row, side="right") - 1
        ranks.append((lowest_rank + highest_rank) / 2)
    return np.array(ranks)


def auc_within(labels: Array, scores: Array, groups: Array, weights: Array | None = None) -> Array:
    """Return the AUC over the positive-negative pairs that share a group; 0.5 if there are none."""
    if weights is None:
        weights = np.ones(len(labels))
    wins = np.zeros(scores.shape[:-1])
    all_pairs = 0
    for group in np.unique(groups):
        rows = groups == group
        negatives, positives = np.bincount(labels[rows], weights[rows], minlength=2)
        pairs = negatives * positives
        if pairs:
            wins = wins + pairs * auc(labels[rows], scores[..., rows], weights[rows])
            all_pairs += pairs
    if not all_pairs:
        return wins + 0.5
    return wins / all_pairs


def log_loss(labels: Array, scores: Array, weights: Array | None = None) -> Array:
    """Return the cross-entropy along the last axis, with both classes counting equally."""
    true_class_probability = np.maximum(np.abs(1 - labels - scores), 1e-12)
    class_sizes = np.bincount(labels, weights)
    share_of_class = (1 if weights is None else weights) / class_sizes[labels]
    summed_over_classes = -np.log(true_class_probability) @ share_of_class
    return np.asarray(summed_over_classes / np.count_nonzero(class_sizes))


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
    tie_ends = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)
    ordered_counts = counts[:, order]

    def positive_rate(label: int) -> Array:
        """Return the share of one class that is called positive at each threshold."""
        in_class = labels[order] == label
        called = np.zeros((len(counts), len(tie_ends) + 1))
        called[:, 1:] = np.cumsum(np.where(in_class, ordered_counts, 0), axis=1)[:, tie_ends]
        with np.errstate(invalid="ignore"):
            return called / called[:, -1:]

    return positive_rate(label=0), positive_rate(label=1), scores[order][tie_ends]


def _equal_error(fpr: Array, tpr: Array) -> Array:
    """Return the equal error rate: where the interpolated ROC curve crosses the anti-diagonal."""
    gap = fpr + tpr - 1
    rows = np.arange(len(fpr))
    after = np.maximum((gap >= 0).argmax(axis=1), 1)
    before = after - 1
    share = -gap[rows, before] / (gap[rows, after] - gap[rows, before])
    return np.asarray(fpr[rows, before] * (1 - share) + fpr[rows, after] * share)
