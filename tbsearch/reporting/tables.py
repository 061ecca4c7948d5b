"""The tables of a finished run, for the terminal and the report alike."""

from dataclasses import replace

import pandas as pd

from tbsearch.data.levels import visit_ids
from tbsearch.reporting.winners import winner_tables
from tbsearch.results.result import Result
from tbsearch.results.summary import MOST_GROUPS, Summary
from tbsearch.results.text_table import Table, figure
from tbsearch.tasks.interface import Task
from tbsearch.tasks.registry import TASKS


def run_tables(result: Result) -> dict[str, Table]:
    """Return the tables of the cohort, the folds, the winners and the test figures, by name."""
    summary = result.record
    task = TASKS[result.record.task]
    tables = [cohort_summary(result.cohort, task), _folds(summary), *winner_tables(result)]
    # How the model's threshold was set, such as `eer`. Tables of rates name it in their titles.
    rule = result.folder.read_config().parsed_settings.threshold
    tables += task.tables(summary, rule)
    return {
        table.name: replace(table.naming_threshold(rule), synthetic=result.synthetic)
        for table in tables
    }


def cohort_summary(cohort: pd.DataFrame, task: Task) -> Table:
    """Return the patients and clips by site, from a table with a row for each clip."""
    groups: list[tuple[str, pd.DataFrame]] = []
    if "site" in cohort and cohort["site"].nunique() <= MOST_GROUPS:
        groups += list(cohort.groupby("site"))
    groups.append(("All", cohort))
    rows = []
    for site, clips in groups:
        # A classifier's clips share their visit's label. For a detector, one recording with a
        # marked cough makes the patient positive.
        labels = clips["label"].groupby(visit_ids(clips)).max()
        positives = labels.sum()
        negatives = len(labels) - positives
        counts = [clips["patient"].nunique(), positives, negatives, len(clips)]
        cells = [f"{count:,}" for count in counts]
        rows.append((site, *cells, f"{clips['seconds'].median():.2f}"))
    # The headings of the positives and the negatives. With `data.visit`, those count visits.
    classes = [
        f"{name} visits" if "visit" in cohort else name for name in task.wording.class_headings
    ]
    header = ["Site", "Patients", *classes, "Clips", "Median seconds"]
    return Table("cohort", "Cohort", header, rows)


def _folds(summary: Summary) -> Table:
    """Return the table of each outer fold's figures."""
    heading_by_field = {
        "dev_auc": "Development AUC",
        "expected_auc": "Expected AUC",
        "auc": "Test AUC",
        "sensitivity": "Sensitivity",
        "specificity": "Specificity",
        "threshold": "Threshold",
    }
    if summary.expected_auc is None:
        del heading_by_field["expected_auc"]
    rows = []
    for fold in summary.folds:
        cells = [figure(getattr(fold, field)) for field in heading_by_field]
        rows.append((fold.outer_fold, fold.patients, *cells))
    header = ["Fold", "Patients", *heading_by_field.values()]
    return Table("folds", "Outer folds", header, rows, at_threshold=True)
