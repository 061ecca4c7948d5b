"""Applies a saved classifier to patients' clips, to score each exam: one visit on one device."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tbsearch.protocol.ensemble import exam_scores
from tbsearch.protocol.fusion import AUDIO
from tbsearch.results.saved_model import Features, SavedModel
from tbsearch.stats.conformal import HIGH, LOW, answers
from trainables.examples import Array


def primary_score(model: SavedModel) -> str:
    """Return the kind of score on which the model decides, and which a run's headline measures.

    `model.tables` are its regressions on clinical columns, which it has only with clinical fusion.
    """
    return "fused" if model.tables else "audio"


def mean_scores(
    models: Sequence[SavedModel],
    features: Features,
    exams: Array,
    clinical: pd.DataFrame,
    sounds: Array | None = None,
) -> pd.DataFrame:
    """Score the clips with each model, and return the mean of their tables from `score_exams`."""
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
    kind of sound. `clinical` has a row for each exam, under its id. The result is in order of id,
    and only its primary score is ever calibrated.
    """
    ids, exam_numbers = np.unique(exams, return_inverse=True)
    # Each inner model's scores are pooled by exam first, and the models are then averaged.
    audio = exam_scores(coughs, exam_numbers, model.aggregate, sounds, model.sound_weights).mean(
        axis=0
    )
    scores = pd.DataFrame({"audio": audio}, ids)
    # Both regressions are given the audio score, but only the fused one has a column for it.
    for kind, table_model in model.tables.items():
        scores[kind] = table_model.predict(clinical.loc[ids].assign(**{AUDIO: audio}))
    if model.calibration:
        primary = primary_score(model)
        scores[primary] = model.calibration(scores[primary].to_numpy())
    return scores


def with_answers(table: pd.DataFrame, thresholds: Mapping[str, float]) -> pd.DataFrame:
    """Add the column `answer` to a table of scores: `negative`, `unsure` or `positive`.

    `LOW` and `HIGH` name the thresholds between the three. Only a model that was made with
    `conformal` has them, and for any other the table is returned as it is.
    """
    if LOW not in thresholds:
        return table
    return table.assign(
        answer=answers(table["score"].to_numpy(), thresholds[LOW], thresholds[HIGH])
    )
