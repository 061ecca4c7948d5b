"""Applies a saved classifier to patients' clips."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tbsearch.protocol.fusion import AUDIO
from tbsearch.results.saved_model import Features, SavedModel
from tbsearch.stats.conformal import HIGH, LOW, answers
from tbsearch.stats.metrics import by_patient
from trainables.examples import Array


def primary_score(model: SavedModel) -> str:
    """Return the kind of score that a run reports first."""
    return "fused" if model.tables else "audio"


def score_clips_and_patients(
    model: SavedModel, features: Features, patients: Array, clinical: pd.DataFrame
) -> tuple[Array, pd.DataFrame]:
    """Return each clip's score, and a table of each patient's.

    The table has the column `audio` and, with fusion, `clinical` and `fused`.
    """
    coughs = model.scores(features)
    return coughs.mean(axis=0), patient_scores(model, coughs, patients, clinical)


def mean_scores(
    models: Sequence[SavedModel], features: Features, patients: Array, clinical: pd.DataFrame
) -> pd.DataFrame:
    """Return the mean of the models' tables of patients' scores."""
    tables = [patient_scores(model, model.scores(features), patients, clinical) for model in models]
    return sum(tables) / len(tables)


def patient_scores(
    model: SavedModel, coughs: Array, patients: Array, clinical: pd.DataFrame
) -> pd.DataFrame:
    """Return the table of patients' scores, from each inner model's scores of their clips."""
    names, numbers = np.unique(patients, return_inverse=True)
    audio = by_patient(coughs, numbers, model.aggregate).mean(axis=0)
    scores = pd.DataFrame({"audio": audio}, pd.Index(names, name="patient"))
    for name, table in model.tables.items():
        scores[name] = table.predict(clinical.loc[names].assign(**{AUDIO: audio}))
    if model.calibration:
        scores[primary_score(model)] = model.calibration(scores[primary_score(model)].to_numpy())
    return scores


def with_answers(table: pd.DataFrame, thresholds: Mapping[str, float]) -> pd.DataFrame:
    """Add the column `answer` to a table of scores, if the model was made with `conformal`."""
    if LOW not in thresholds:
        return table
    return table.assign(
        answer=answers(table["score"].to_numpy(), thresholds[LOW], thresholds[HIGH])
    )
