"""Scores of exams, and how good they are.

A score at or above the threshold is called positive. `counts` says how often each example is drawn
in each of several resamples, so that a bootstrap is a few array operations. It is an array of
resamples x examples, and may hold any weights. `fpr` and `tpr` are the false and the true positive
rate, and `eer` is the equal error rate.
"""

import numpy as np

from trainables.examples import Array, segment_means

COMMON_METRICS = ("auc", "eer", "sensitivity", "specificity", "accuracy", "f1")
"""The names of the metrics that `classification_metrics` returns."""


def by_exam(scores: Array, exams: Array, how: str = "mean") -> Array:
    """Pool clips' scores along the last axis into one for each exam, in order of id.

    `exams` has each clip's exam. A clip whose score is NaN is passed over, and an exam with no
    other gets NaN.

    `how` is `mean`, `median` or `vote`. In the vote of Frost (2023), Eq. 2.5, a patient is positive
    if half of their coughs or more are. The higher of the two middle scores reaches a threshold
    exactly then, so `vote` returns that score. `median` returns the mean of the two.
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
    # These are the two middle scores of each exam, which are the same one if its count is odd.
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
    # A positive's rank is the weight below it. Of the positives' summed ranks, positives^2 / 2
    # comes from other positives and themselves. The rest counts the negatives that they beat, which
    # is Mann and Whitney's U.
    wins = np.vecdot(ranks, (weights * labels)[order]) - positives**2 / 2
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
    # This is the score for label 1, and 1 - score for label 0. The floor keeps its log finite.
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
    """Return the ROC curve of each resample, and the distinct scores in descending order.

    The curves are the false and then the true positive rates, each as resamples x points. The first
    point is (0, 0). Each later one has one of the distinct scores as its threshold.
    """
    order = np.argsort(-scores, kind="stable")
    # These are the positions, in `order`, of the last example with each distinct score.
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
    """Return each ROC curve's equal error rate, at which both classes are missed as often."""
    # The gap is the false positive rate less the false negative rate, and rises from -1 to 1. The
    # rate is interpolated between the points before and after it reaches 0.
    gap = fpr + tpr - 1
    rows = np.arange(len(fpr))
    # A curve of NaN has no such point. The floor of 1 keeps `before` a valid position for it.
    after = np.maximum((gap >= 0).argmax(axis=1), 1)
    before = after - 1
    share = -gap[rows, before] / (gap[rows, after] - gap[rows, before])
    return np.asarray(fpr[rows, before] * (1 - share) + fpr[rows, after] * share)
