"""The levels of a study, and the ids by which code asks for the level that it means.

- A *patient* is the group that is split and resampled.
- A *visit* has a label, a site and clinical columns. Without `data.visit`, a patient has one.
- An *exam* is one visit on one device, and is what gets a score. Without `data.device`, a visit
  has one. Each visit has weight 1, which its exams share.
- A *clip* is one sound. `data.sound` names the column with its kind, such as cough or breath.

A parameter `table` takes any table with the column `patient`, and with `visit` and `device` if the
study has those keys: a table of predictions, say, or what `levels_of` returns.
"""

import numpy as np
import pandas as pd

from trainables.examples import Array

VISIT = "Visit"
DEVICE = "Device"
SOUND = "Sound"
NEGATIVE = "Negative"
"""Columns that are added to a manifest's rows.

The first three are copies of the columns that `data.visit`, `data.device` and `data.sound` name.
`NEGATIVE` says which of several labels in `data.negative` a row has.

They are capitalised, while a manifest's headers are read in lower case. So a user's column that is
merely called `device` is never taken for one of these.
"""
ADDED_COLUMNS = (VISIT, DEVICE, SOUND, NEGATIVE)
COLUMN_OF_LEVEL = {"visit": VISIT, "device": DEVICE, "sound": SOUND}
EXAM_COLUMNS = ["patient", "visit", "device"]
"""The columns that together identify an exam in a table of predictions, as far as it has them."""
_BEFORE_VISIT = "\x01"
_BEFORE_DEVICE = "\x02"
"""The separators in an id. They sort below every character of a name, so ids sort by patient."""


def levels_of(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each manifest row's `patient`, and its `visit` and `device` if the study has those."""
    return rows.filter(["patient", VISIT, DEVICE]).rename(columns=str.lower)


def sounds_of(rows: pd.DataFrame) -> Array | None:
    """Return each manifest row's kind of sound, or None without `data.sound`."""
    return rows[SOUND].to_numpy(str) if SOUND in rows else None


def unit_of(table: pd.DataFrame) -> str:
    """Return the word for what has a score: patient, visit or exam."""
    if "device" in table:
        return "exam"
    return "visit" if "visit" in table else "patient"


def visit_ids(table: pd.DataFrame) -> pd.Series:
    """Return the id of each row's visit. Without visits, that is the patient's id."""
    if "visit" not in table:
        return table["patient"]
    return table["patient"] + _BEFORE_VISIT + table["visit"]


def exam_ids(table: pd.DataFrame) -> pd.Series:
    """Return the id of each row's exam. Without devices, that is the visit's id."""
    if "device" not in table:
        return visit_ids(table)
    return visit_ids(table) + _BEFORE_DEVICE + table["device"]


def visits_of(ids: pd.Index) -> pd.Index:
    """Return the id of the visit that each of these exams belongs to."""
    return pd.Index([str(name).partition(_BEFORE_DEVICE)[0] for name in ids])


def patients_of(ids: pd.Index) -> pd.Index:
    """Return the patient that each of these visits or exams belongs to."""
    return pd.Index([name.partition(_BEFORE_VISIT)[0] for name in visits_of(ids)])


def for_exams(by_visit: pd.DataFrame, exams: pd.Index) -> pd.DataFrame:
    """Return a row for each of these exam ids: the row of the exam's visit in `by_visit`."""
    return by_visit.reindex(visits_of(exams)).set_axis(exams)


def exam_weights(table: pd.DataFrame) -> Array:
    """Return each row's share of its visit: 1 over the number of devices that recorded the visit.

    A visit that several outer folds test counts in each of them.
    """
    if "device" not in table:
        return np.ones(len(table))
    visit_keys = list(table.columns.intersection(["outer_fold", "patient", "visit"]))
    device_counts = table.groupby(visit_keys)["device"].transform("nunique")
    return np.asarray(1 / device_counts)


def one_visit_each(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of one visit of each patient, drawn at random but always the same.

    A test of chance needs independent rows, and one patient's visits are not.
    """
    return _one_of_each_patient(table, visit_ids(table))


def one_exam_each(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of one exam of each patient, as `one_visit_each` does for visits."""
    return _one_of_each_patient(table, exam_ids(table))


def _one_of_each_patient(table: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    """Draw one row of each patient, and return all rows that have the same `ids` as a drawn one."""
    shuffled = np.random.default_rng(0).permutation(len(table))
    is_first = ~table["patient"].iloc[shuffled].duplicated().to_numpy()
    drawn_ids = ids.iloc[shuffled[is_first]]
    return table[ids.isin(drawn_ids).to_numpy()]
