"""A run's classifiers as one graph: from a person's clips to their score and decision."""

import json
from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.limits import NO_DECISION, Limits
from tbsearch.data.tables.clinical_checks import OTHER
from tbsearch.exporting import frontends
from tbsearch.exporting.graph import FLOAT, INT64, Graph, Value
from tbsearch.exporting.log_odds import clear_of_ties, limited, mean_score, probability
from tbsearch.exporting.members import audio_inputs, input_rate, member_log_odds
from tbsearch.exporting.unfamiliar import UsableClips, at_least_one_row, usable_clips, warning_code
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol import ensemble
from tbsearch.protocol.fusion import AUDIO, TableModel
from tbsearch.results.saved_model import Member, SavedModel, embeddings_read
from tbsearch.stats import calibration
from tbsearch.stats.conformal import HIGH, LOW

UNKNOWN_CATEGORY = -1
SOUNDS_INPUT = "soundKinds"
"""No clinical column has this name, as headers are read in lower case."""


def classifier_graph(graph: Graph, models: list[SavedModel]) -> dict[str, str]:
    """Build what `predict` computes with these models, and return the file's metadata."""
    _, lengths, clip_at = audio_inputs(graph)
    limits = Limits.of(models)
    repeated = _repeated_scores(models[0])
    threshold = clear_of_ties(threshold_of(models), repeated)
    kinds = list(limits.by_sound)
    usable = {
        sound: usable_clips(numbers, clip_at, limits.by_sound[sound])
        for sound, numbers in _clips_by_sound(lengths, kinds).items()
    }
    embeddings = {
        name: graph.input(FLOAT, ["clips", len(profile.columns)], embedding_input(name))
        for name, profile in embeddings_read(models).items()
    }
    by_sound = {
        sound: _pooled(models, sound, usable[sound].numbers, clip_at, embeddings) for sound in kinds
    }
    columns = {name: _column(graph, name, known) for name, known in limits.categories.items()}
    odds = []
    for number, model in enumerate(models):
        pooled = {sound: each[number] for sound, each in by_sound.items() if number in each}
        audio = mean_score(_across_sounds(model, pooled, usable))
        odds.append(_fused_and_calibrated(model, audio, columns, limits.categories))
    each_model = graph.join([each.expand(0) for each in odds])
    # The logistic function is clipped, which would hide a NaN or an infinite input.
    undecided = each_model.reduce("Sum").op("IsNaN")
    undecided |= reduce(add, (clips.numbers.size() for clips in usable.values())) < 1
    for clips in usable.values():
        undecided |= clips.corrupt
    for values in embeddings.values():
        undecided |= (values - values).reshape(-1).reduce("Sum").op("IsNaN")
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
    if limits.sounds:
        facts["sounds"] = json.dumps(list(limits.sounds))
    return dict(sorted(facts.items()))


def _clips_by_sound(lengths: Value, kinds: list[str | None]) -> dict[str | None, Value]:
    """Return the numbers of each kind's clips. If there are several kinds, add their input."""
    numbers = lengths.graph.range(lengths.size())
    if kinds == [None]:
        return {None: numbers}
    sounds = lengths.graph.input(INT64, ["clips"], SOUNDS_INPUT).take(numbers)
    return {
        sound: numbers.op("Compress", sounds.op("Equal", place), axis=0)
        for place, sound in enumerate(kinds)
    }


def _pooled(
    models: list[SavedModel],
    sound: str | None,
    numbers: Value,
    clip_at: Callable[[Value], Value],
    embeddings: dict[str, Value],
) -> dict[int, Value]:
    """Return each inner fold's log-odds for these clips together, by the number of the model.

    A model that does not read this kind of sound is left out.
    """
    readers = {n: model for n, model in enumerate(models) if _members(model, sound)}
    configs = [m.candidate.features for model in readers.values() for m in _members(model, sound)]

    def score_clip(place: Value) -> list[Value]:
        number = place.graph.here(numbers).take(place)
        of_audio = [config for config in configs if not config.source]
        features = frontends.compute(clip_at(number), input_rate(models), of_audio)
        for config in configs:
            if config.source:
                features[config] = (
                    place.graph.here(embeddings[config.source]).take(number).expand(0)
                )
        return [_blended(model, sound, features).expand(0) for model in readers.values()]

    empty = [np.empty((0, len(model.members[0].states))) for model in readers.values()]
    by_clip = numbers.graph.loop(numbers.size(), score_clip, empty)
    pooled = {}
    for (number, model), clips in zip(readers.items(), by_clip, strict=True):
        clips = at_least_one_row(clips)
        if model.aggregate != "mean":
            upper = clips.size() // 2
            lower = (clips.size() - 1) // 2
            middle = [upper] if model.aggregate == "vote" else [lower, upper]
            clips = clips.sorted().take(clips.graph.vector(*middle))
        pooled[number] = mean_score(clips)
    return pooled


def _across_sounds(
    model: SavedModel, pooled: dict[str | None, Value], usable: dict[str | None, UsableClips]
) -> Value:
    """Return the log-odds of the weighted mean score of the kinds of sound that have clips."""
    if None in pooled:
        return pooled[None]
    # With no such kind, these leave the neutral score.
    positive = negative = next(iter(pooled.values())).graph.constant(1e-30)
    for sound, odds in pooled.items():
        weight = (usable[sound].numbers.size() > 0).to(FLOAT) * model.sound_weights[str(sound)]
        positive += weight * probability(odds)
        negative += weight * probability(odds.op("Neg"))
    return positive.op("Log") - negative.op("Log")


def _members(model: SavedModel, sound: str | None) -> list[Member]:
    return [member for member in model.members if sound in (None, member.sound)]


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


def embedding_input(name: str) -> str:
    """Return the name of the input for one file of `data.embeddings`. No column has a capital."""
    return f"Embeddings_{name}"


def input_name(column: str) -> str:
    """Return the name of a clinical column's input: its own, unless the graph uses that."""
    own = ("audio", "lengths", "score", "decision", "warning")
    taken = column in own or column.startswith("_")
    return f"clinical_{column}" if taken else column


def _blended(model: SavedModel, sound: str | None, features: dict[FeatureConfig, Value]) -> Value:
    """Return a clip's log-odds from each inner fold's members for its kind of sound together."""
    members = _members(model, sound)
    scores = []
    for member in members:
        rows = member_log_odds(member, features[member.candidate.features])
        scores.append(mean_score(rows, axis=1))
    if len(model.members) == 1:
        return scores[0]
    centre = sum(member.blend.weight * member.blend.centre for member in model.members)
    spread = sum(member.blend.weight * member.blend.spread for member in model.members)
    weight_of_kind = sum(member.blend.weight for member in members)
    total = scores[0].graph.constant(centre)
    for odds, member in zip(scores, members, strict=True):
        blend = member.blend
        standardised = (limited(odds, ensemble.NEAREST_TO_CERTAIN) - blend.centre) / blend.spread
        total += standardised * (spread * blend.weight / weight_of_kind)
    return total


def _fused_and_calibrated(
    model: SavedModel, odds: Value, columns: dict[str, Value], listed: dict[str, list[str] | None]
) -> Value:
    """Return an exam's log-odds, from those of its audio."""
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
