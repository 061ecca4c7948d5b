"""The report of an external validation. It names no patient."""

import time
from dataclasses import replace

import pandas as pd

from tbsearch.data.levels import exam_ids
from tbsearch.errors import without_names
from tbsearch.reporting.headline import mistakes_text
from tbsearch.reporting.methods import interval_methods
from tbsearch.reporting.rendering import Report, render_report
from tbsearch.reporting.tables import cohort_summary
from tbsearch.results.result import Result
from tbsearch.results.summary import PredictionSummary
from tbsearch.stats.thresholds import rule_text
from tbsearch.tasks.classification.tables import validation_tables
from tbsearch.tasks.registry import TASKS


def validation_report(
    name: str,
    run: Result,
    summary: PredictionSummary,
    predictions: pd.DataFrame,
    clips: pd.DataFrame,
) -> Report:
    """Return the report on the file of scores `name`. `clips` has a row for each scored clip."""
    from tbsearch.reporting import figures
    from tbsearch.reporting.drawing import styled, svg

    task = TASKS[run.record.task]
    settings = run.folder.read_config().parsed_settings
    synthetic = summary.trained_on_synthetic_data
    clips = clips[exam_ids(clips).isin(exam_ids(predictions))]
    positive = predictions["patient"][predictions["label"] == 1].nunique()
    when = " at some visit" if "visit" in predictions else ""
    tables = [cohort_summary(clips, task), *validation_tables(summary)]
    of_all = ""
    if summary.flow and summary.flow.patients_left_out:
        of_all = f" of {summary.flow.patients:,}"
    second = ""
    if summary.who and summary.who.rule != summary.threshold_rule:
        second = f" The WHO target was judged at one that was {rule_text(str(summary.who.rule))}."
    with styled():
        drawn = figures.of_predictions(predictions, summary)
        images = {key: svg(figure, synthetic) for key, figure in drawn.items()}
    return render_report(
        "base.html",
        {table.name: replace(table, synthetic=synthetic) for table in tables},
        images,
        title="external validation",
        name=name,
        subtitle=f"{summary.patients:,} new patients{of_all} · model {run.folder.name} · "
        + time.strftime("%Y-%m-%d"),
        synthetic=synthetic,
        settings=settings.model_copy(update={"threshold": summary.threshold_rule}),
        summary=summary.model_copy(update={"warnings": without_names(summary.warnings)}),
        wording=task.wording,
        decision=f"The decisions are at threshold={summary.threshold_rule}: "
        f"{summary.threshold_origin}. At it, the model {mistakes_text(predictions)}.",
        methods=(
            f"We applied {_model(summary.folds)} of a study of "
            f"{run.cohort['patient'].nunique():,} patients to {len(clips):,} audio clips from "
            f"{summary.patients:,} other patients, {positive:,} of them positive{when}. "
            f"Nothing was fitted to them. The decision threshold was "
            f"{summary.threshold_origin}.{second} " + interval_methods(summary, settings, "class")
        ),
    )


def _model(folds: list[int]) -> str:
    if not folds:
        return "the final model"
    return f"the winner of fold {folds[0]}" if len(folds) == 1 else "the mean of the folds' winners"
