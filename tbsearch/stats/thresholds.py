"""Chooses the score above which an example is called positive."""

import numpy as np

from tbsearch.stats.metrics import roc
from trainables.examples import Array


def pick_threshold(
    rule: str,
    labels: Array,
    scores: Array,
    weights: Array | None = None,
    patient_weights: Array | None = None,
) -> float:
    """Return the threshold under `eer`, `youden`, `corner` or a target like `sensitivity:0.9`.

    If a patient has several scores with one label, `patient_weights` has their sum for each.
    """
    kind, _, target = rule.partition(":")
    weights = np.ones(len(labels)) if weights is None else weights
    if target:
        label, share = (1, 1 - float(target)) if kind == "sensitivity" else (0, float(target))
        rows = labels == label
        sums = weights if patient_weights is None else patient_weights
        cut = _quantile(scores[rows], weights[rows], sums[rows], share)
        return cut if label else cut + max(1e-9 * cut, 1e-300)  # Just above a negative's score.
    (fpr,), (tpr,), levels = roc(labels, scores, weights[None])
    missed = 1 - tpr
    cost = {
        "eer": np.abs(fpr - missed),
        "youden": fpr + missed,
        "corner": np.hypot(fpr, missed),
    }[kind]
    between = np.maximum((levels[:-1] + levels[1:]) / 2, np.nextafter(levels[1:], np.inf))
    cuts = np.concatenate([np.nextafter(levels[:1], np.inf), between, levels[-1:]])
    return float(cuts[np.lexsort([fpr + missed, cost.round(12)])[0]])


def _quantile(scores: Array, weights: Array, patient_weights: Array, share: float) -> float:
    """Return the score below which a new one is expected to fall with probability `share`.

    With equal weights, a new score falls below the k-th lowest of n with probability k / (n + 1).
    That 1 is a new patient, however many scores each patient has.
    """
    order = np.argsort(scores)
    ordered = weights[order]
    typical = weights @ patient_weights / weights.sum()
    chances = (np.cumsum(ordered) + (typical - ordered) / 2) / (weights.sum() + typical)
    return float(np.interp(share, chances, scores[order]))


def target_warning(rule: str, labels: Array, key: str | None = None) -> str | None:
    """Return a warning if there are too few examples to expect any threshold to reach a target."""
    kind, _, target = rule.partition(":")
    count = int(np.sum(labels == (kind == "sensitivity")))
    if not target or count / (count + 1) >= float(target):
        return None
    return (
        f"{key or f'threshold={rule}'} rests on {count} "
        f"{'positive' if kind == 'sensitivity' else 'negative'} development patients in a fold, "
        f"who can promise a {kind} of {count / (count + 1):.2f}."
    )
