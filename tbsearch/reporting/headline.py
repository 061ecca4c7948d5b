"""What a report and the terminal say first: how the model decides by default."""

import pandas as pd

from tbsearch.data.levels import exam_weights, visit_ids
from tbsearch.stats.thresholds import rule_text


def decision_counts(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return labels x decisions, positive first. Each visit counts once, over all its repeats."""
    weights = exam_weights(predictions)
    counts = pd.crosstab(predictions["label"], predictions["decision"], weights, aggfunc="sum")
    repeats = predictions["outer_fold"].groupby(visit_ids(predictions)).nunique().mean()
    return counts.reindex(index=[1, 0], columns=[1, 0]).fillna(0) / repeats


def mistakes_text(predictions: pd.DataFrame) -> str:
    """Return how many were decided wrongly, as in "missed 15 of 40 positive patients, and ..."."""
    counts = decision_counts(predictions)
    totals = counts.sum(axis=1)
    unit = "visits" if "visit" in predictions else "patients"
    return (
        f"missed {counts.loc[1, 0]:,.0f} of {totals[1]:,.0f} positive {unit}, and called "
        f"{counts.loc[0, 1]:,.0f} of {totals[0]:,.0f} negative ones positive"
    )


def default_decision(command: str, rule: str, predictions: pd.DataFrame | None) -> str:
    """Return what a run's model does unless it is told otherwise, and how that went in the test."""
    text = f"By default, {command} and export decide at threshold={rule}: {rule_text(rule)}."
    if predictions is not None:
        text += f" At it, the folds' winners {mistakes_text(predictions)}."
    return text
