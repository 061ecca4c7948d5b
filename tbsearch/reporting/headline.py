"""What a report and the terminal say first: how the model decides by default."""

import pandas as pd

from tbsearch.data.levels import exam_weights, visit_ids
from tbsearch.results.result import Result
from tbsearch.stats.thresholds import rule_text


def decision_counts(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return the number of visits as labels x decisions, with positive (1) before negative (0).

    Each visit counts once in all, so a count may be a fraction. The devices that recorded a visit
    share its weight, and so do the folds that test it under `folds.repeats`.
    """
    weights = exam_weights(predictions)
    counts = pd.crosstab(
        predictions["label"], predictions["decision"], values=weights, aggfunc="sum"
    )
    # The number of outer folds that test a visit.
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


def default_decision(result: Result) -> str:
    """Return in words how a run's model decides by default, and its mistakes in the test."""
    rule = result.folder.read_config().parsed_settings.threshold
    if result.record.event_metrics:  # Only a detector has these.
        return (
            f"The rates of frames are at threshold={rule}: {rule_text(rule)}. The coughs that "
            "segment finds follow their own level, smoothing and shortest duration, which were "
            "chosen on development recordings."
        )
    return (
        f"By default, predict and export decide at threshold={rule}: {rule_text(rule)}. At it, the "
        f"folds' winners {mistakes_text(result.predictions)}."
    )
