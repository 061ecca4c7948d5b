"""Applies a saved classifier to patients' clips."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tbsearch.protocol.ensemble import exam_scores
from tbsearch.protocol.fusion import AUDIO
from tbsearch.results.saved_model import Features, SavedModel
from tbsearch.stats.conformal import HIGH, LOW, answers
from trainables.examples import Array


def primary_score(model: SavedModel) -> str:
    """Return the kind of score that a run reports first."""
    return "fused" if model.tables else "audio"


def mean_scores(
    models: Sequence[SavedModel],
    features: Features,
    exams: Array,
    clinical: pd.DataFrame,
    sounds: Array | None = None,
) -> pd.DataFrame:
    """Return the mean of the models' tables of exams' scores."""
    tables = [
        score_exams(model, model.scores(features, sounds), exams, clinical, sounds)
        for model in models
    ]
    return sum(tables) / len(tables)


def score_exams(
    model: SavedModel,
    coughs: Array,
    exams: Array,
    clinical: pd.DataFrame,
    sounds: Array | None = None,
) -> pd.DataFrame:
    """Return each exam's `audio` score and, with fusion, its `clinical` and `fused` ones.

    `coughs` is inner models x clips of scores. `exams` has each clip's exam id, and `sounds` its
    kind of sound. `clinical` has a row for each exam.
    """
    ids, exam_numbers = np.unique(exams, return_inverse=True)
    audio = exam_scores(coughs, exam_numbers, model.aggregate, sounds, model.sound_weights).mean(
        axis=0
    )
    scores = pd.DataFrame({"audio": audio}, ids)
    for kind, table_model in model.tables.items():
        scores[kind] = table_model.predict(clinical.loc[ids].assign(**{AUDIO: audio}))
    if model.calibration:
        primary = primary_score(model)
        scores[primary] = model.calibration(scores[primary].to_numpy())
    return scores


def with_answers(table: pd.DataFrame, thresholds: Mapping[str, float]) -> pd.DataFrame:
    """Add the column `answer` to a table of scores, if the model was made with `conformal`."""
    if LOW not in thresholds:
        return table
    return table.assign(
        answer=answers(table["score"].to_numpy(), thresholds[LOW], thresholds[HIGH])
    )
