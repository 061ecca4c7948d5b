"""A run's classifiers as one graph: from a person's clips to their score and decision."""

import json

import numpy as np

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.limits import NO_DECISION, Limits
from tbsearch.data.tables.clinical_checks import OTHER
from tbsearch.exporting import frontends
from tbsearch.exporting.graph import FLOAT, INT64, Graph, Value
from tbsearch.exporting.log_odds import clear_of_ties, limited, mean_score, probability
from tbsearch.exporting.members import audio_inputs, input_rate, member_log_odds
from tbsearch.exporting.unfamiliar import at_least_one_row, usable_clips, warning_code
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol import ensemble
from tbsearch.protocol.fusion import AUDIO, TableModel
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats import calibration
from tbsearch.stats.conformal import HIGH, LOW

UNKNOWN_CATEGORY = -1


def classifier_graph(graph: Graph, models: list[SavedModel]) -> dict[str, str]:
    """Build what `predict` computes with these models, and return the file's metadata."""
    _, lengths, clip_at = audio_inputs(graph)
    limits, repeated = Limits.of(models), _repeated_scores(models[0])
    threshold = clear_of_ties(threshold_of(models), repeated)
    usable = usable_clips(lengths, clip_at, limits)
    configs = [member.candidate.features for model in models for member in model.members]
    counts = [len(model.members[0].states) for model in models]

    def score_clip(place: Value) -> list[Value]:
        samples = clip_at(place.graph.here(usable.numbers).take(place))
        features = frontends.compute(samples, input_rate(models), configs)
        return [_blended(model, features).expand(0) for model in models]

    by_fold = graph.loop(usable.numbers.size(), score_clip, [np.empty((0, n)) for n in counts])
    columns = {name: _column(graph, name, known) for name, known in limits.categories.items()}
    odds = [
        _person(model, at_least_one_row(clips), columns, limits.categories)
        for model, clips in zip(models, by_fold, strict=True)
    ]
    each_model = graph.join([each.expand(0) for each in odds])
    # The logistic function is clipped, which would hide a NaN or an infinite input.
    undecided = (usable.numbers.size() < 1) | each_model.reduce("Sum").op("IsNaN")
    for name, known in limits.categories.items():
        if known is None:
            undecided |= columns[name].op("IsInf")
    score = probability(each_model).reduce("Mean")
    decision = undecided.op("Where", NO_DECISION, (score >= threshold).to(INT64))
    graph.output(undecided.op("Where", np.nan, score), FLOAT, [], "score")
    graph.output(decision, INT64, [], "decision")
    graph.output(warning_code(limits, usable, columns, undecided), INT64, [], "warning")

    facts = {
        "threshold": str(threshold),
        "warnings": json.dumps({limit.code: limit.text for limit in limits.all}),
    }
    for name in {LOW, HIGH} & set(models[0].thresholds):
        facts[name] = str(clear_of_ties(threshold_of(models, name), repeated))
    if listed := {input_name(n): known for n, known in limits.categories.items() if known}:
        facts["categories"] = json.dumps(listed)
    return dict(sorted(facts.items()))


def _repeated_scores(model: SavedModel) -> list[float]:
    """Return the scores that several held-out patients share, as new patients will."""
    values, counts = np.unique(model.held_out.scores if model.held_out else [], return_counts=True)
    repeated = values[counts > 1]
    return list((model.calibration(repeated) if model.calibration else repeated).tolist())


def _column(graph: Graph, name: str, categories: list[str] | None) -> Value:
    """Add a clinical column's input. A place that is not in its categories counts as unknown."""
    if categories is None:
        return graph.input(FLOAT, [], input_name(name))
    place = graph.input(INT64, [], input_name(name))
    return ((place >= 0) & (place < len(categories))).op("Where", place, UNKNOWN_CATEGORY)


def input_name(column: str) -> str:
    """Return the name of a clinical column's input: its own, unless the graph uses that."""
    own = ("audio", "lengths", "score", "decision", "warning")
    taken = column in own or column.startswith("_")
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
    model: SavedModel, clips: Value, columns: dict[str, Value], listed: dict[str, list[str] | None]
) -> Value:
    """Return a person's log-odds, from those of clips x inner folds."""
    if model.aggregate != "mean":
        upper, lower = clips.size() // 2, (clips.size() - 1) // 2
        middle = [upper] if model.aggregate == "vote" else [lower, upper]
        clips = clips.sorted().take(clips.graph.vector(*middle))
    odds = mean_score(mean_score(clips))
    if model.tables:
        audio = {AUDIO: limited(odds, ensemble.NEAREST_TO_CERTAIN)}
        odds = _fused(model.tables["fused"], columns | audio, listed)
    if platt := model.calibration:
        odds = limited(odds, calibration.NEAREST_TO_CERTAIN) * platt.slope + platt.intercept
    return odds


def _fused(
    table: TableModel, columns: dict[str, Value], listed: dict[str, list[str] | None]
) -> Value:
    """Return the log-odds of the logistic regression on clinical columns and the audio score."""
    weights = iter(table.pipeline[1].coef_[0].tolist())
    total = columns[AUDIO].graph.constant(table.pipeline[1].intercept_[0])
    for name, (median, mean, deviation) in table.scaling.items():
        if listed.get(name):  # Another fold has categories where this one had only empty cells.
            total += (median - mean) * next(weights) / deviation
            continue
        known = columns[name].op("IsNaN").op("Where", float(median), columns[name])
        total += (known - mean) * (next(weights) / deviation)
    for name, categories in table.categories.items():
        own = {category: next(weights) for category in categories}
        # The last entry is the one that `UNKNOWN_CATEGORY` picks.
        other = own.get(OTHER, 0.0)
        by_index = [*(own.get(category, other) for category in listed[name] or ()), other]
        total += total.graph.constant(by_index).take(columns[name])
    return total
