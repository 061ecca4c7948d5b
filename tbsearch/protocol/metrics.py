"""Scores of patients, and how good they are.

Each function takes `counts`, how often each example is drawn in each of several resamples, so that
a bootstrap is a few array operations. A score at or above the threshold is called positive.
"""

import numpy as np

from trainables.examples import Array

METRICS = ("auc", "eer", "sensitivity", "specificity", "accuracy", "f1")


def by_patient(scores: Array, patients: Array, how: str = "mean") -> Array:
    """One score per patient, in order of `patients`' sorted values.

    `vote` is the upper median: it reaches a threshold just when half of the coughs or more do,
    which is Frost's Eq. 2.5 at every threshold at once.
    """
    order = np.lexsort([scores, patients])
    _, starts, sizes = np.unique(patients[order], return_index=True, return_counts=True)
    ordered = scores[order].astype(np.float64)
    return (
        ordered[starts + sizes // 2] if how == "vote" else np.add.reduceat(ordered, starts) / sizes
    )


def auc(labels: Array, scores: Array) -> float:
    return float(_area(*_roc(labels, scores, np.ones((1, len(labels))))[:2])[0])


def log_loss(labels: Array, scores: Array) -> float:
    """Cross-entropy with both classes counting equally."""
    losses = -np.log(np.where(labels == 1, scores, 1 - scores).clip(1e-12))
    return float(np.mean([losses[labels == label].mean() for label in np.unique(labels)]))


def eer_threshold(labels: Array, scores: Array) -> float:
    """Where misses and false alarms are nearest to equal, midway between neighbouring scores."""
    (false,), (true,), levels = _roc(labels, scores, np.ones((1, len(labels))))
    cuts = np.concatenate(
        [np.nextafter(levels[:1], np.inf), (levels[:-1] + levels[1:]) / 2, levels[-1:]]
    )
    missed = 1 - true
    return float(cuts[np.lexsort([false + missed, np.abs(false - missed).round(12)])[0]])


def measure(labels: Array, scores: Array, threshold: float, counts: Array) -> dict[str, Array]:
    """Every metric for each row of `counts`; NaN where a resample lacks a class."""
    called, positive = scores >= threshold, labels == 1
    hits, misses = counts @ (called & positive), counts @ (~called & positive)
    alarms, passes = counts @ (called & ~positive), counts @ (~called & ~positive)
    with np.errstate(invalid="ignore", divide="ignore"):
        false, true, _ = _roc(labels, scores, counts)
        return {
            "auc": _area(false, true),
            "eer": _equal_error(false, true),
            "sensitivity": hits / (hits + misses),
            "specificity": passes / (passes + alarms),
            "accuracy": (hits + passes) / counts.sum(axis=1),
            "f1": 2 * hits / (2 * hits + alarms + misses),
        }


def _roc(labels: Array, scores: Array, counts: Array) -> tuple[Array, Array, Array]:
    """False and true positive rates from (0, 0) on, and the distinct scores from the highest."""
    order = np.argsort(-scores, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)
    drawn, rates = counts[:, order], []
    for label in (0, 1):
        reached = np.zeros((len(counts), len(ends) + 1))
        reached[:, 1:] = np.cumsum(drawn * (labels[order] == label), axis=1)[:, ends]
        rates.append(reached / reached[:, -1:])
    return rates[0], rates[1], scores[order][ends]


def _area(false: Array, true: Array) -> Array:
    # Rounded so that equal AUCs compare equal, in whatever order their terms were summed.
    return np.asarray(np.trapezoid(true, false, axis=1)).round(12)


def _equal_error(false: Array, true: Array) -> Array:
    """Where the ROC curve, drawn with straight lines, crosses the descending diagonal."""
    gap, rows = false + true - 1, np.arange(len(false))
    after = np.maximum((gap >= 0).argmax(axis=1), 1)
    share = -gap[rows, after - 1] / (gap[rows, after] - gap[rows, after - 1])
    return np.asarray(false[rows, after - 1] * (1 - share) + false[rows, after] * share)
