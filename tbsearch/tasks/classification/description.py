"""Describes a cohort as a journal asks: who was left out, and who was analysed."""

from collections import Counter

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import patients_of, visits_of
from tbsearch.data.tables.clinical import as_numbers, is_numeric
from tbsearch.data.tables.clinical_checks import FEWEST_IN_A_CATEGORY, with_rare_pooled
from tbsearch.results.summary import OTHER_LABEL, Characteristic, Flow

MISSING = "(missing)"
"""The name of the category, or subgroup, of those whose cell is empty."""
_MOST_CATEGORIES = 5
"""A numeric column with at most this many distinct values is described as categories."""
_CAUSES = {
    OTHER_LABEL: r"^label .* is (?:neither|not one of)",
    "no label": r"has no label in",
    "no signal": r"has no signal",
    "copied audio": r"the audio of patient",
    "unreadable or missing audio": r"does not exist|cannot be|is empty|holds |is outside",
    "another fault": "",  # The empty pattern matches every message.
}
"""Each kind of cause, and a pattern for its messages in `skipped.csv`. The first match counts.

The report gives these kinds, because the messages themselves name files and patients.
"""


def flow_of(dataset: Dataset) -> Flow:
    """Return the counts from a manifest's rows to the patients analysed, for a flow diagram.

    Every patient who is still in the dataset counts as analysed.
    """
    skipped = dataset.skipped
    labels = dataset.visits["label"]
    causes = pd.Series(None, skipped.index, dtype=object)
    if len(skipped):  # An empty table may have no columns.
        for cause, pattern in _CAUSES.items():
            matches = skipped["cause"].str.contains(pattern)
            causes = causes.mask(causes.isna() & matches, cause)
    # The patients all of whose rows were skipped. A skipped row may also name no patient.
    lost = set(skipped.get("patient", ())) - {"", *dataset.patients.index}
    return Flow(
        rows=len(dataset.rows) + len(skipped),
        patients=len(dataset.patients) + len(lost),
        rows_left_out=Counter(causes),
        patients_left_out={"no row left": len(lost)} if lost else {},
        clips=len(dataset.clips),
        negative=(labels == 0).sum(),
        positive=(labels == 1).sum(),
        visits=len(labels) if "visit" in dataset.levels else None,
        exams=len(dataset.exams) if "device" in dataset.levels else None,
    )


def characteristics(dataset: Dataset, columns: pd.DataFrame) -> list[Characteristic]:
    """Return the rows of a table that compares the negative visits with the positive ones.

    The first row is on the number of clips. Each of the `columns` then gets one row of quartiles,
    or a row of counts for each category, and also a row for any missing values. `columns` has a row
    of text for each visit, in which a missing value is the empty string.
    """
    labels = dataset.visits["label"]
    clips_by_exam = dataset.exam_of_clip.value_counts()
    # A visit's number is the mean over its devices. It is made text, as `_number` reads cells.
    clips_by_visit = clips_by_exam.groupby(visits_of(clips_by_exam.index)).mean().astype(str)
    clips_name = "clips a visit" if "visit" in dataset.levels else "clips a person"
    if "device" in dataset.levels:
        clips_name += ", on one device"
    rows = [_number(clips_name, clips_by_visit[labels.index], labels)]
    for name, cells in columns.reindex(labels.index).items():
        if is_numeric(cells) and cells[cells != ""].nunique() > _MOST_CATEGORIES:
            rows.append(_number(name, cells, labels))
            categories = []
        else:
            cells = with_rare_pooled(cells)  # A rare category would give its patients' labels away.
            categories = sorted(set(cells) - {""})
        for category in [*categories, ""]:  # The last stands for the missing values.
            counts = np.bincount(labels[cells == category], minlength=2).tolist()
            if any(counts):
                rows.append(Characteristic(column=name, level=category or MISSING, counts=counts))
    return rows


def _number(name: str, cells: pd.Series, labels: pd.Series) -> Characteristic:
    """Describe a numeric column by its quartiles among negatives and among positives."""
    counts = []
    quartiles = []
    for label in (0, 1):
        filled = cells[(labels == label) & (cells != "")]
        counts.append(len(filled))
        if patients_of(filled.index).nunique() >= FEWEST_IN_A_CATEGORY:
            quartiles.append(np.percentile(as_numbers(filled), [25, 50, 75]).tolist())
        else:  # The quartiles of so few patients would give their values away.
            quartiles.append(None)
    return Characteristic(column=name, counts=counts, quartiles=quartiles)
