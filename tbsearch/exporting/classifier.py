"""A run's classifiers as one graph: from a person's clips to their score and decision."""

import json
from collections.abc import Sequence

import numpy as np

from tbsearch.apply.scoring import threshold_of
from tbsearch.exporting import frontends
from tbsearch.exporting.graph import FLOAT, INT64, Graph, Value
from tbsearch.exporting.log_odds import clear_of_ties, limited, mean_score, probability
from tbsearch.exporting.members import audio_inputs, input_rate, member_log_odds
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol import ensemble
from tbsearch.protocol.fusion import AUDIO, TableModel
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats import calibration
from tbsearch.stats.conformal import HIGH, LOW

UNKNOWN_CATEGORY = -1


def classifier_graph(graph: Graph, models: Sequence[SavedModel]) -> dict[str, str]:
    """Build what `predict` computes with these folds' winners, and return the file's metadata."""
    _, lengths, clip_at = audio_inputs(graph)
    configs = [member.candidate.features for model in models for member in model.members]
    counts = [len(model.members[0].states) for model in models]

    def score_clip(number: Value) -> list[Value]:
        features = frontends.compute(clip_at(number), input_rate(models), configs)
        return [_blended(model, features).expand(0) for model in models]

    by_fold = graph.loop(lengths.size(), score_clip, [np.empty((0, count)) for count in counts])
    columns = {
        name: graph.input(FLOAT if known is None else INT64, [], input_name(name))
        for name, known in clinical_inputs(models).items()
    }
    odds = [_person(m, clips, columns, models) for m, clips in zip(models, by_fold, strict=True)]
    score = probability(graph.join([each.expand(0) for each in odds])).reduce("Mean")
    graph.output(score, FLOAT, [], "score")
    graph.output((score >= clear_of_ties(threshold_of(models))).to(INT64), INT64, [], "decision")
    cuts = {
        name: str(clear_of_ties(threshold_of(models, name)))
        for name in (LOW, HIGH)
        if name in models[0].thresholds
    }
    categories = {input_name(n): v for n, v in clinical_inputs(models).items() if v is not None}
    listed = {"categories": json.dumps(categories)} if categories else {}
    return {"threshold": str(clear_of_ties(threshold_of(models)))} | cuts | listed


def clinical_inputs(models: Sequence[SavedModel]) -> dict[str, list[str] | None]:
    """Return each clinical column with its categories, or with None if it is a number."""
    tables = [table for model in models for table in model.tables.values()]
    return {
        name: sorted({value for table in tables for value in table.categories.get(name, ())})
        or None
        for name in models[0].clinical_columns
    }


def input_name(column: str) -> str:
    """Return the name of a clinical column's input: its own, unless the graph uses that."""
    taken = column in ("audio", "lengths", "score", "decision") or column.startswith("_")
    return f"clinical_{column}" if taken else column


def _blended(model: SavedModel, features: dict[FeatureConfig, Value]) -> Value:
    """Return a clip's log-odds from each inner fold's members together."""
    members = []
    for member in model.members:
        rows = member_log_odds(member, features[member.candidate.features])
        members.append(mean_score(rows, axis=1))
    if len(members) == 1:
        return members[0]
    blends = [member.blend for member in model.members]
    centre = sum(blend.weight * blend.centre for blend in blends)
    spread = sum(blend.weight * blend.spread for blend in blends)
    total = members[0].graph.constant(centre)
    for odds, blend in zip(members, blends, strict=True):
        standardised = (limited(odds, ensemble.NEAREST_TO_CERTAIN) - blend.centre) / blend.spread
        total += standardised * (spread * blend.weight)
    return total


def _person(
    model: SavedModel, clips: Value, columns: dict[str, Value], models: Sequence[SavedModel]
) -> Value:
    """Return a person's log-odds, from those of clips x inner folds."""
    vote = model.aggregate == "vote"
    odds = mean_score(clips.sorted().take(clips.size() // 2) if vote else mean_score(clips))
    if model.tables:
        audio = {AUDIO: limited(odds, ensemble.NEAREST_TO_CERTAIN)}
        odds = _fused(model.tables["fused"], columns | audio, clinical_inputs(models))
    if platt := model.calibration:
        odds = limited(odds, calibration.NEAREST_TO_CERTAIN) * platt.slope + platt.intercept
    return odds


def _fused(
    table: TableModel, columns: dict[str, Value], listed: dict[str, list[str] | None]
) -> Value:
    """Return the log-odds of the logistic regression on clinical columns and the audio score."""
    imputer, scaler = table.pipeline[0].named_transformers_["pipeline"]
    weights = iter(table.pipeline[1].coef_[0].tolist())
    total = columns[AUDIO].graph.constant(table.pipeline[1].intercept_[0])
    statistics = (each.tolist() for each in (imputer.statistics_, scaler.mean_, scaler.scale_))
    for name, median, mean, deviation in zip(table.numeric, *statistics, strict=True):
        if listed.get(name):  # Another fold has categories where this one had only empty cells.
            total += (median - mean) * next(weights) / deviation
            continue
        known = columns[name].op("IsNaN").op("Where", float(median), columns[name])
        total += (known - mean) * (next(weights) / deviation)
    for name, categories in table.categories.items():
        own = {category: next(weights) for category in categories}
        # The last entry is the one that `UNKNOWN_CATEGORY` picks.
        by_index = [*(own.get(category, 0.0) for category in listed[name] or ()), 0.0]
        total += total.graph.constant(by_index).take(columns[name])
    return total
