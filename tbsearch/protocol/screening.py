"""How a test does as a triage tool: against the WHO target, and by CODA's measure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.protocol.intervals import wilson
from tbsearch.protocol.metrics import measure, roc
from tbsearch.protocol.summary import Statistic, labelled
from tbsearch.settings import Who
from trainables.examples import Array

_CODA_SENSITIVITY, _CODA_SPECIFICITY = 0.8, 0.6
NOT_A_DIAGNOSIS = "This is a research tool. Its scores and decisions are not a diagnosis."


def screening_statistic(
    thresholds: Sequence[float], at_target: Sequence[float], who: Who
) -> Statistic:
    """`at_target` are the thresholds that aim at the target's sensitivity."""

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        labels, scores = labelled(rows)
        aimed = measure(labels, scores, at_target[fold], counts)
        false, true, _ = roc(labels, scores, counts)
        return measure(labels, scores, thresholds[fold], counts) | {
            "sensitivity_at_target": aimed["sensitivity"],
            "specificity_at_target": aimed["specificity"],
            "partial_auc": partial_auc(false, true),
            "brier": counts @ (scores - labels) ** 2 / counts.sum(axis=1),
            "oracle_specificity": ((1 - false) * (true >= who.sensitivity - 1e-9)).max(axis=1),
            "oracle_sensitivity": (true * (1 - false >= who.specificity - 1e-9)).max(axis=1),
        }

    return statistic


def partial_auc(false: Array, true: Array) -> Array:
    """The area under each ROC curve that lies within CODA's box; 0.08 at most."""
    width = np.diff(false)
    inside = np.diff(false.clip(max=1 - _CODA_SPECIFICITY))
    before = true[:, :-1] - _CODA_SENSITIVITY
    after = before + np.diff(true) * inside / np.maximum(width, 1e-300)
    crossing = after.clip(0) ** 2 / np.maximum(2 * (after - before), 1e-300)
    return np.asarray((inside * np.where(before >= 0, (before + after) / 2, crossing)).sum(axis=1))


def who_verdict(decided: pd.DataFrame, who: Who) -> dict[str, Any]:
    """Whether the decisions meet the target, by the Wilson intervals of both rates.

    A bootstrap would be certain of a rate of 1. A patient tested in several repeats counts once.
    """
    right = (decided["decision"] == decided["label"]).groupby(
        [decided["label"], decided["patient"]]
    )
    rates, targets = {}, who.model_dump()
    for name, label in (("sensitivity", 1), ("specificity", 0)):
        shares = right.mean()[label]
        bounds = wilson(shares.mean(), len(shares))
        rates[name] = {"target": targets[name], "value": shares.mean(), "ci": bounds}
    if any(rate["ci"][1] < rate["target"] for rate in rates.values()):
        verdict = "not met"
    else:
        verdict = (
            "met" if all(r["ci"][0] >= r["target"] for r in rates.values()) else "inconclusive"
        )
    return {"verdict": verdict, **rates}


def verdict_text(who: dict[str, Any]) -> str:
    rates = " and ".join(
        "{} {value:.2f} ({ci[0]:.2f} to {ci[1]:.2f}; target {target:.2f})".format(name, **who[name])
        for name in ("sensitivity", "specificity")
    )
    return f"WHO triage target: {who['verdict']} at this threshold, with {rates}."
