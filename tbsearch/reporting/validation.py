"""The report of an external validation: `predict` on new patients who have labels.

It names no patient.
"""

import time
from dataclasses import replace

import pandas as pd

from tbsearch.config.settings import Settings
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
    """Return the report on the file of scores `name`, from the model that `run` trained.

    `predictions` has the exams that were measured. `clips` is laid out as `cohort.csv`, with a row
    for each clip that was scored.
    """
    from tbsearch.reporting import figures
    from tbsearch.reporting.drawing import styled, svg

    task = TASKS[run.record.task]
    settings = run.folder.read_config().parsed_settings
    synthetic = summary.trained_on_synthetic_data
    # Some who were scored are not measured, such as those without a label or seen in training.
    clips = clips[exam_ids(clips).isin(exam_ids(predictions))]
    tables = [cohort_summary(clips, task), *validation_tables(summary)]
    with styled():
        drawn = figures.of_predictions(predictions, summary)
        images = {key: svg(figure, synthetic) for key, figure in drawn.items()}
    decision = (
        f"The decisions are at threshold={summary.threshold_rule}: {summary.threshold_origin}. "
        f"At it, the model {mistakes_text(predictions)}."
    )
    return render_report(
        "base.html",
        {table.name: replace(table, synthetic=synthetic) for table in tables},
        images,
        title="external validation",
        name=name,
        subtitle=_subtitle(run, summary),
        synthetic=synthetic,
        # The page must name the rule that `predict` used, which may not be the run's.
        settings=settings.model_copy(update={"threshold": summary.threshold_rule}),
        summary=summary.model_copy(update={"warnings": without_names(summary.warnings)}),
        wording=task.wording,
        decision=decision,
        methods=_methods(run, settings, summary, predictions, clip_count=len(clips)),
    )


def _subtitle(run: Result, summary: PredictionSummary) -> str:
    patients = f"{summary.patients:,} new patients"
    if summary.flow and summary.flow.patients_left_out:
        patients += f" of {summary.flow.patients:,}"
    date = time.strftime("%Y-%m-%d")
    return f"{patients} · model {run.folder.name} · {date}"


def _methods(
    run: Result,
    settings: Settings,
    summary: PredictionSummary,
    predictions: pd.DataFrame,
    clip_count: int,
) -> str:
    """Return the methods paragraph of an external validation."""
    positive = predictions["patient"][predictions["label"] == 1].nunique()
    when = " at some visit" if "visit" in predictions else ""
    text = (
        f"We applied {_model(summary.folds)} of a study of "
        f"{run.cohort['patient'].nunique():,} patients to {clip_count:,} audio clips from "
        f"{summary.patients:,} other patients, {positive:,} of them positive{when}. "
        f"Nothing was fitted to them. The decision threshold was {summary.threshold_origin}."
    )
    if summary.who and summary.who.rule != summary.threshold_rule:
        text += f" The WHO target was judged at one that was {rule_text(str(summary.who.rule))}."
    intervals = interval_methods(summary, settings, strata="class")
    return f"{text} {intervals}"


def _model(folds: list[int]) -> str:
    """Return in words the model made of these folds' winners. An empty list is the final model."""
    if not folds:
        return "the final model"
    if len(folds) == 1:
        return f"the winner of fold {folds[0]}"
    return "the mean of the folds' winners"
