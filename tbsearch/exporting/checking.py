"""Runs an exported model beside the code that `predict` and `segment` use."""

import statistics
import time
from collections.abc import Sequence

import numpy as np
import onnxruntime
import pandas as pd

from tbsearch.apply.limits import Limits, clinical_inputs
from tbsearch.apply.segmenters import ModelSegmenter
from tbsearch.apply.unfamiliar import is_muted
from tbsearch.data.audio.decoding import Audio, has_no_signal
from tbsearch.data.audio.measures import MEASURES, measure_clip
from tbsearch.data.tables.clinical import as_numbers
from tbsearch.exporting.classifier import (
    SOUNDS_INPUT,
    UNKNOWN_CATEGORY,
    embedding_input,
    input_name,
)
from tbsearch.exporting.members import input_rate
from tbsearch.exporting.sample_inputs import Person
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.frontends import compute
from tbsearch.results.saved_model import SavedModel
from tbsearch.tasks.classification.scoring import mean_scores, primary_score
from trainables.examples import Array, lengths_of

_TIMED_CALLS = 7


class Session:
    """An exported model in onnxruntime, on one core."""

    def __init__(self, content: bytes, models: Sequence[SavedModel]) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.log_severity_level = 3
        self.session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        self.clinical = clinical_inputs(models)
        self.sounds = list(Limits.of(models).sounds)

    def __call__(self, person: Person) -> list[Array]:
        """Return the score and the decision."""
        lengths = lengths_of(person.clips)
        audio = np.array([np.pad(clip, (0, lengths.max() - len(clip))) for clip in person.clips])
        inputs = {"audio": audio, "lengths": lengths}
        inputs |= {embedding_input(name): values for name, values in person.embeddings.items()}
        if len(self.sounds) > 1:
            inputs[SOUNDS_INPUT] = np.array(list(map(self.sounds.index, person.sounds)), np.int64)
        for name, known in self.clinical.items():
            cell = person.clinical[name]
            if known is None:
                inputs[input_name(name)] = np.array(as_numbers(pd.Series([cell]))[0], np.float32)
            else:
                place = known.index(cell) if cell in known else UNKNOWN_CATEGORY
                inputs[input_name(name)] = np.array(place, np.int64)
        return list(self.session.run(["score", "decision"], inputs))

    def largest_difference(self, people: Sequence[Person], expected: Sequence[Array]) -> float:
        """Return how far any score is from what is expected; NaN if one is not a number."""
        pairs = zip(people, expected, strict=True)
        return float(np.max([np.abs(self(person)[0] - scores).max() for person, scores in pairs]))

    def milliseconds(self, person: Person) -> float:
        def once() -> float:
            began = time.perf_counter()
            self(person)
            return time.perf_counter() - began

        return 1000 * statistics.median(once() for _ in range(_TIMED_CALLS))


def predicted_scores(models: Sequence[SavedModel], people: Sequence[Person]) -> list[Array]:
    """Return each person's score as `predict` gives it."""
    every = list({m.candidate.features: None for model in models for m in model.members})
    configs = [config for config in every if not config.source]
    requests = [(config, ORIGINAL) for config in configs]
    rate = input_rate(models)
    by_clip = [compute(Audio(clip, rate), requests) for person in people for clip in person.clips]
    features = dict(zip(configs, zip(*by_clip, strict=True), strict=True))
    for config in every:
        if config.source:
            rows = np.concatenate([person.embeddings[config.source] for person in people])
            features[config] = tuple(rows[:, None])
    owners = np.repeat(np.arange(len(people)), [len(person.clips) for person in people])
    clinical = pd.DataFrame([person.clinical for person in people], index=range(len(people)))
    sounds = np.concatenate([person.sounds for person in people]) if people[0].sounds else None
    scores = mean_scores(models, features.__getitem__, owners, clinical, sounds)
    return list(scores[primary_score(models[0])].to_numpy())


def with_signal(models: Sequence[SavedModel], person: Person) -> Person:
    """Return the person with only the clips that a classifier scores."""
    rate = input_rate(models)
    limits = Limits.of(models)
    measures = pd.DataFrame([measure_clip(clip, rate) for clip in person.clips], columns=MEASURES)
    muted = is_muted(measures, limits, np.array(person.sounds))
    kept = ~muted & ~np.array(list(map(has_no_signal, person.clips)))
    return person.take(kept)


def segmented_scores(models: Sequence[SavedModel], people: Sequence[Person]) -> list[Array]:
    """Return each person's clips x frames as `segment` scores them, with zeros after each clip."""
    segmenter = ModelSegmenter(models)
    rate = input_rate(models)
    results = []
    for person in people:
        rows = [segmenter(Audio(clip, rate)).scores for clip in person.clips]
        results.append(np.array([np.pad(r, (0, max(map(len, rows)) - len(r))) for r in rows]))
    return results
