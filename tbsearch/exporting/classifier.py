"""A run's classifiers as one graph: from a person's clips to their score and decision.

Scores are passed along as log-odds, which `odds` is short for, and are combined in this order:

1. For each clip and inner fold, the members of a model's ensemble are blended.
2. The clips of each kind of sound are pooled, and then the kinds are averaged.
3. The inner folds are averaged, and the result is fused with clinical columns and calibrated.
4. The models, of which each is one outer fold's winner, are averaged.

Where a dict is keyed by kind of sound, a model without several kinds has the one key None. A clip's
*number* is its row in the input `audio`, and `clip_at` gives the samples of a number.
"""

import json
from collections.abc import Callable

import numpy as np

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.limits import NO_DECISION, Limits
from tbsearch.data.tables.clinical_checks import OTHER
from tbsearch.exporting import frontends
from tbsearch.exporting.graph import FLOAT, INT64, Graph, Value
from tbsearch.exporting.log_odds import clear_of_ties, limited, mean_score, probability
from tbsearch.exporting.members import audio_inputs, input_rate, member_log_odds
from tbsearch.exporting.unfamiliar import (
    UsableClips,
    at_least_one_row,
    usable_clips,
    usable_count,
    warning_code,
)
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol import ensemble
from tbsearch.protocol.fusion import AUDIO, TableModel
from tbsearch.results.saved_model import Member, SavedModel, embeddings_read
from tbsearch.stats import calibration
from tbsearch.stats.conformal import HIGH, LOW

UNKNOWN_CATEGORY = -1
"""The value of a categorical column's input for a category that the models do not know."""
SOUNDS_INPUT = "soundKinds"
"""The name of the input that gives each clip's kind of sound, as an index.

No clinical column has this name, as headers are read in lower case.
"""


def classifier_graph(graph: Graph, models: list[SavedModel]) -> dict[str, str]:
    """Build what `predict` computes with these models, and return the file's metadata."""
    _, lengths, clip_at = audio_inputs(graph)
    limits = Limits.of(models)
    # The threshold is kept off the scores at which people tie. Only the first model's are listed.
    repeated_scores = _repeated_scores(models[0])
    threshold = clear_of_ties(threshold_of(models), repeated_scores)
    kinds = list(limits.by_sound)
    usable = {
        sound: usable_clips(numbers, clip_at, limits.by_sound[sound])
        for sound, numbers in _clips_by_sound(lengths, kinds).items()
    }
    embeddings = {
        name: graph.input(FLOAT, ["clips", len(profile.columns)], embedding_input(name))
        for name, profile in embeddings_read(models).items()
    }
    # By kind of sound, and then by the model's index in `models`: log-odds for each inner fold.
    by_sound = {
        sound: _pooled(models, sound, usable[sound].numbers, clip_at, embeddings) for sound in kinds
    }
    columns = {
        name: _column(graph, name, categories) for name, categories in limits.categories.items()
    }
    by_model = []
    for index, model in enumerate(models):
        pooled = {sound: odds[index] for sound, odds in by_sound.items() if index in odds}
        audio_odds = mean_score(_across_sounds(model, pooled, usable))
        by_model.append(_fused_and_calibrated(model, audio_odds, columns, limits.categories))
    model_odds = graph.join([odds.expand(0) for odds in by_model])

    undecided = _is_undecided(model_odds, usable, embeddings, columns, limits)
    score = probability(model_odds).reduce("Mean")
    decision = undecided.op("Where", NO_DECISION, (score >= threshold).to(INT64))
    graph.output(undecided.op("Where", np.nan, score), FLOAT, [], "score")
    graph.output(decision, INT64, [], "decision")
    graph.output(warning_code(limits, usable, columns, undecided), INT64, [], "warning")
    return _metadata(models, limits, threshold, repeated_scores)


def _is_undecided(
    model_odds: Value,
    usable: dict[str | None, UsableClips],
    embeddings: dict[str, Value],
    columns: dict[str, Value],
    limits: Limits,
) -> Value:
    """Return whether there is no score: no clip is usable, or a value is not finite."""
    # The log-odds and the inputs are tested, and not the score. `probability` clips its argument,
    # which would hide a NaN or an infinite input.
    undecided = model_odds.reduce("Sum").op("IsNaN")
    undecided |= usable_count(usable) < 1
    for clips in usable.values():
        undecided |= clips.corrupt
    for values in embeddings.values():
        # x - x is 0 for a finite x, and NaN for any other.
        undecided |= (values - values).reshape(-1).reduce("Sum").op("IsNaN")
    for name, categories in limits.categories.items():
        if categories is None:
            undecided |= columns[name].op("IsInf")
    return undecided


def _metadata(
    models: list[SavedModel], limits: Limits, threshold: float, repeated_scores: list[float]
) -> dict[str, str]:
    """Return what an app needs to fill the inputs and to read the outputs, as text by key."""
    metadata = {
        "threshold": str(threshold),
        "warnings": json.dumps({limit.code: limit.text for limit in limits.all}),
    }
    # A model that was made with `conformal` answers "unsure" between these two thresholds.
    for name in {LOW, HIGH} & set(models[0].thresholds):
        metadata[name] = str(clear_of_ties(threshold_of(models, name), repeated_scores))
    categories_by_input = {
        input_name(column): categories
        for column, categories in limits.categories.items()
        if categories
    }
    if categories_by_input:
        metadata["categories"] = json.dumps(categories_by_input)
    if limits.sounds:
        metadata["sounds"] = json.dumps(list(limits.sounds))
    return dict(sorted(metadata.items()))


def _clips_by_sound(lengths: Value, kinds: list[str | None]) -> dict[str | None, Value]:
    """Return the numbers of each kind's clips. If there are several kinds, add their input."""
    numbers = lengths.graph.range(lengths.size())
    if kinds == [None]:
        return {None: numbers}
    # Taking one kind for each clip makes it an error if the input is too short.
    sounds = lengths.graph.input(INT64, ["clips"], SOUNDS_INPUT).take(numbers)
    # `Compress` keeps the elements at which a mask is true.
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
    """Return each inner fold's log-odds for the clips with these `numbers` together.

    The keys are indices in `models`. A model that does not read this kind of sound is left out.
    """
    readers = {index: model for index, model in enumerate(models) if _members(model, sound)}
    configs: list[FeatureConfig] = []
    for model in readers.values():
        configs += [member.candidate.features for member in _members(model, sound)]

    def score_clip(place: Value) -> list[Value]:
        """Return 1 x inner folds for each reader, for the clip at this place in `numbers`."""
        body = place.graph
        clip_number = body.here(numbers).take(place)
        # A configuration with a `source` reads the embeddings of that name, as a single frame.
        audio_configs = [config for config in configs if not config.source]
        features = frontends.compute(clip_at(clip_number), input_rate(models), audio_configs)
        for config in configs:
            if config.source:
                embedding = body.here(embeddings[config.source]).take(clip_number)
                features[config] = embedding.expand(0)
        return [_blended(model, sound, features).expand(0) for model in readers.values()]

    # A member has one state for each inner fold.
    empty = [np.empty((0, len(model.members[0].states))) for model in readers.values()]
    by_clip = numbers.graph.loop(numbers.size(), score_clip, empty)
    pooled = {}
    for (index, model), clip_odds in zip(readers.items(), by_clip, strict=True):
        pooled[index] = _aggregated(clip_odds, model.aggregate)
    return pooled


def _aggregated(clip_odds: Value, aggregate: str) -> Value:
    """Return the log-odds of the clips' mean score, median or, for `vote`, upper median.

    `clip_odds` is clips x inner folds, and `aggregate` is the key `protocol.aggregate`. The upper
    median reaches a threshold exactly if at least half of the clips do, which makes it a vote.
    """
    clip_odds = at_least_one_row(clip_odds)
    if aggregate == "mean":
        return mean_score(clip_odds)
    upper = clip_odds.size() // 2
    lower = (clip_odds.size() - 1) // 2
    middle = [upper] if aggregate == "vote" else [lower, upper]
    ordered = clip_odds.sorted()
    return mean_score(ordered.take(clip_odds.graph.vector(*middle)))


def _across_sounds(
    model: SavedModel, pooled: dict[str | None, Value], usable: dict[str | None, UsableClips]
) -> Value:
    """Return the log-odds of the weighted mean score of the kinds of sound that have clips."""
    if None in pooled:
        return pooled[None]
    graph = next(iter(pooled.values())).graph
    # The log-odds are the log of the ratio of two weighted sums, of p and of 1 - p, so the weights
    # need not add up to 1. Both sums start at one tiny value, which gives 0 if no kind has clips.
    tiny = graph.constant(1e-30)
    positive = tiny
    negative = tiny
    for sound, odds in pooled.items():
        has_clips = usable[sound].numbers.size() > 0
        weight = has_clips.to(FLOAT) * model.sound_weights[str(sound)]
        positive += weight * probability(odds)
        negative += weight * probability(odds.op("Neg"))
    return positive.op("Log") - negative.op("Log")


def _members(model: SavedModel, sound: str | None) -> list[Member]:
    """Return the members that read a kind of sound, or all members if `sound` is None."""
    return [member for member in model.members if sound in (None, member.sound)]


def _repeated_scores(model: SavedModel) -> list[float]:
    """Return the scores that several held-out patients share, as new patients will.

    A threshold may lie exactly on such a score, so `clear_of_ties` needs to know them.
    """
    if not model.held_out:
        return []
    scores, counts = np.unique(model.held_out.scores, return_counts=True)
    repeated = scores[counts > 1]
    if model.calibration:
        repeated = model.calibration(repeated)
    return list(repeated.tolist())


def _column(graph: Graph, name: str, categories: list[str] | None) -> Value:
    """Add a clinical column's input: a number or, if it has `categories`, an index into those.

    An index that is out of range becomes `UNKNOWN_CATEGORY`.
    """
    if categories is None:
        return graph.input(FLOAT, [], input_name(name))
    place = graph.input(INT64, [], input_name(name))
    is_known = (place >= 0) & (place < len(categories))
    return is_known.op("Where", place, UNKNOWN_CATEGORY)


def embedding_input(name: str) -> str:
    """Return the name of the input for one file of `data.embeddings`.

    Its capital letter keeps it apart from the clinical columns, whose names are in lower case.
    """
    return f"Embeddings_{name}"


def input_name(column: str) -> str:
    """Return the name of a clinical column's input: the column's, unless that name is taken."""
    reserved = ("audio", "lengths", "score", "decision", "warning")
    # The graph's inner tensors have names that start with an underscore.
    is_taken = column in reserved or column.startswith("_")
    return f"clinical_{column}" if is_taken else column


def _blended(model: SavedModel, sound: str | None, features: dict[FeatureConfig, Value]) -> Value:
    """Return a clip's log-odds for each inner fold, from the members that read its kind of sound.

    As in `protocol.ensemble.blended`, each member's log-odds are standardised by the centre and the
    spread that they had on held-out clips. Their weighted mean is then put back on the average
    scale of all the model's members.
    """
    members = _members(model, sound)
    by_member = []
    for member in members:
        # This is inner folds x rows, since an estimator scores each row of the features apart.
        rows = member_log_odds(member, features[member.candidate.features])
        by_member.append(mean_score(rows, axis=1))
    if len(model.members) == 1:
        return by_member[0]
    centre = sum(member.blend.weight * member.blend.centre for member in model.members)
    spread = sum(member.blend.weight * member.blend.spread for member in model.members)
    weight_of_kind = sum(member.blend.weight for member in members)
    total = by_member[0].graph.constant(centre)
    for odds, member in zip(by_member, members, strict=True):
        blend = member.blend
        standardised = (limited(odds, ensemble.NEAREST_TO_CERTAIN) - blend.centre) / blend.spread
        total += standardised * (spread * blend.weight / weight_of_kind)
    return total


def _fused_and_calibrated(
    model: SavedModel,
    odds: Value,
    columns: dict[str, Value],
    input_categories: dict[str, list[str] | None],
) -> Value:
    """Return an exam's log-odds, from those of its audio."""
    # `tables` holds the logistic regressions of clinical fusion. Both steps below limit their input
    # as they do outside the graph.
    if model.tables:
        audio = {AUDIO: limited(odds, ensemble.NEAREST_TO_CERTAIN)}
        odds = _fused(model.tables["fused"], columns | audio, input_categories)
    if platt := model.calibration:  # Platt's calibration is a straight line in the log-odds.
        odds = limited(odds, calibration.NEAREST_TO_CERTAIN) * platt.slope + platt.intercept
    return odds


def _fused(
    table: TableModel, columns: dict[str, Value], input_categories: dict[str, list[str] | None]
) -> Value:
    """Return the log-odds of the logistic regression on clinical columns and the audio score.

    A categorical input is an index into that column's `input_categories`. Those are the categories
    of all the graph's models together, of which this `table` may know only some.
    """
    regression = table.pipeline[1]  # Step 0 imputes, standardises and one-hot encodes.
    # There is a weight for each numeric column, and then one for each category of each other one.
    weights = iter(regression.coef_[0].tolist())
    total = columns[AUDIO].graph.constant(regression.intercept_[0])
    for name, (median, mean, deviation) in table.scaling.items():
        if input_categories.get(name):
            # This fold had only empty cells here, and took the column for a number. Another fold
            # has categories, so the input is a category. To this fold, the number is missing.
            total += (median - mean) * next(weights) / deviation
            continue
        imputed = columns[name].op("IsNaN").op("Where", float(median), columns[name])
        total += (imputed - mean) * (next(weights) / deviation)
    for name, categories in table.categories.items():
        weight_of = {category: next(weights) for category in categories}
        # An unknown category counts as `OTHER`, the pool of rare ones, or as nothing without that.
        other_weight = weight_of.get(OTHER, 0.0)
        numbered = input_categories[name] or []
        by_index = [weight_of.get(category, other_weight) for category in numbered]
        by_index.append(other_weight)  # The index `UNKNOWN_CATEGORY`, -1, picks this last entry.
        total += total.graph.constant(by_index).take(columns[name])
    return total
