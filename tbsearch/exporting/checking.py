"""Runs an exported model beside the code of `predict` and `segment`, to compare their scores."""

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
"""How many calls are timed. Their median is reported, so that a slow first call does not count."""
_LOG_ERRORS_ONLY = 3
"""The level of onnxruntime's log at which its warnings are not printed."""


class Session:
    """An exported model in onnxruntime, on one core."""

    def __init__(self, content: bytes, models: Sequence[SavedModel]) -> None:
        """`content` is the ONNX file. The `models` that it was made from say what inputs it has."""
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.log_severity_level = _LOG_ERRORS_ONLY
        self.session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        self.clinical = clinical_inputs(models)
        self.sounds = list(Limits.of(models).sounds)

    def __call__(self, person: Person) -> list[Array]:
        """Return the score and the decision."""
        lengths = lengths_of(person.clips)
        inputs = {"audio": _padded_rows(person.clips), "lengths": lengths}
        inputs |= {embedding_input(name): values for name, values in person.embeddings.items()}
        if len(self.sounds) > 1:  # With one kind of sound or none, the graph has no such input.
            kinds = [self.sounds.index(sound) for sound in person.sounds]
            inputs[SOUNDS_INPUT] = np.array(kinds, np.int64)
        for name, categories in self.clinical.items():
            inputs[input_name(name)] = _clinical_input(person.clinical[name], categories)
        return list(self.session.run(["score", "decision"], inputs))

    def largest_difference(self, people: Sequence[Person], expected: Sequence[Array]) -> float:
        """Return how far any score is from what is expected; NaN if one is not a number."""
        differences = []
        for person, expected_scores in zip(people, expected, strict=True):
            scores, _ = self(person)
            differences.append(np.abs(scores - expected_scores).max())
        return float(np.max(differences))

    def milliseconds(self, person: Person) -> float:
        """Return the median time that it takes to score a person."""

        def seconds_of_one_call() -> float:
            began = time.perf_counter()
            self(person)
            return time.perf_counter() - began

        return 1000 * statistics.median(seconds_of_one_call() for _ in range(_TIMED_CALLS))


def _padded_rows(rows: Sequence[Array]) -> Array:
    """Return rows of different lengths as one array, with zeros after the shorter ones."""
    longest = max((len(row) for row in rows), default=0)
    return np.array([np.pad(row, (0, longest - len(row))) for row in rows])


def _clinical_input(cell: str, categories: list[str] | None) -> Array:
    """Return a clinical cell as the graph takes it: a number, or the index of its category."""
    if categories is None:
        number = as_numbers(pd.Series([cell]))[0]
        return np.array(number, np.float32)
    place = categories.index(cell) if cell in categories else UNKNOWN_CATEGORY
    return np.array(place, np.int64)


def predicted_scores(models: Sequence[SavedModel], people: Sequence[Person]) -> list[Array]:
    """Return each person's score as `predict` gives it. All clips must be `with_signal`."""
    members = [member for model in models for member in model.members]
    configs = list(dict.fromkeys(member.candidate.features for member in members))
    # A configuration with a `source` reads the user's embeddings of that name, and not the audio.
    audio_configs = [config for config in configs if not config.source]
    requests = [(config, ORIGINAL) for config in audio_configs]
    rate = input_rate(models)
    clips = [clip for person in people for clip in person.clips]
    by_clip = [compute(Audio(clip, rate), requests) for clip in clips]
    # Turn clips x configurations into configurations x clips.
    by_config = zip(*by_clip, strict=True)
    features = dict(zip(audio_configs, by_config, strict=True))
    for config in configs:
        if config.source:
            rows = np.concatenate([person.embeddings[config.source] for person in people])
            features[config] = tuple(rows[:, None])  # Each clip has its embedding as one frame.
    # `owners` has the number of each clip's person, which serves as the id of an exam.
    owners = np.repeat(np.arange(len(people)), [len(person.clips) for person in people])
    clinical = pd.DataFrame([person.clinical for person in people], index=range(len(people)))
    sounds = np.concatenate([person.sounds for person in people]) if people[0].sounds else None
    scores = mean_scores(models, features.__getitem__, owners, clinical, sounds)
    return list(scores[primary_score(models[0])].to_numpy())


def with_signal(models: Sequence[SavedModel], person: Person) -> Person:
    """Return the person without the silent and muted clips, which a classifier does not score."""
    rate = input_rate(models)
    limits = Limits.of(models)
    measures = pd.DataFrame([measure_clip(clip, rate) for clip in person.clips], columns=MEASURES)
    muted = is_muted(measures, limits, np.array(person.sounds))
    silent = np.array([has_no_signal(clip) for clip in person.clips])
    return person.take(~muted & ~silent)


def segmented_scores(models: Sequence[SavedModel], people: Sequence[Person]) -> list[Array]:
    """Return each person's clips x frames as `segment` scores them, with zeros after each clip."""
    segmenter = ModelSegmenter(models)
    rate = input_rate(models)
    results = []
    for person in people:
        rows = [segmenter(Audio(clip, rate)).scores for clip in person.clips]
        results.append(_padded_rows(rows))
    return results
