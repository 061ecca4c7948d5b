"""The audio on which an exported model is checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import soxr

from tbsearch.data.cache import ArrayCache
from tbsearch.data.clinical import clinical_table
from tbsearch.data.dataset import Dataset
from tbsearch.data.recordings import load_recording
from tbsearch.exporting.classifier import clinical_inputs
from tbsearch.results.saved_model import SavedModel
from trainables.examples import Array

_GENERATED_SECONDS = ((0.5,), (0.04, 0.31), (0.2, 0.97, 2.3), (20.0,))
"""The lengths of each generated person's clips. The first is the cough that is timed."""


@dataclass(frozen=True)
class Person:
    """One person's clips at the model's sample rate, and their clinical cells as text."""

    clips: list[Array]
    clinical: dict[str, str]


def generated_people(models: Sequence[SavedModel], rate: int) -> list[Person]:
    """Return people whose clips are bursts of noise. Some of their clinical cells are missing."""
    rng, people = np.random.default_rng(0), []
    for number, lengths in enumerate(_GENERATED_SECONDS):
        clinical = {
            name: known[number % len(known)] if known else str(number) * (number % 2)
            for name, known in clinical_inputs(models).items()
        }
        people.append(Person([_bursts(seconds, rate, rng) for seconds in lengths], clinical))
    return people


def study_people(
    dataset: Dataset,
    patients: Sequence[str],
    cache: ArrayCache,
    models: Sequence[SavedModel],
    rate: int,
) -> list[Person]:
    """Return these patients of a dataset, with their audio resampled as `predict` does it."""
    table, people = clinical_table(dataset, models[0].clinical_columns), []
    for patient in patients:
        clips = []
        for clip in (dataset.clips[position] for position in dataset.positions([patient])):
            samples = load_recording(clip.recording, cache).samples[clip.first : clip.stop]
            same = clip.sample_rate == rate
            clips.append(samples if same else soxr.resample(samples, clip.sample_rate, rate))
        people.append(Person(clips, table.loc[patient].to_dict()))
    return people


def _bursts(seconds: float, rate: int, rng: np.random.Generator) -> Array:
    """Return noise and a tone that start suddenly and fade, over a quiet background."""
    times = np.arange(round(seconds * rate)) / rate
    noise = np.convolve(rng.normal(size=len(times)), 0.7 ** np.arange(16))[: len(times)]
    sound = noise + np.sin(2 * np.pi * rng.uniform(150, 600) * times)
    envelope = np.exp(-12 * (times % 1.3)) * (1 + 0.5 * np.sin(times)) + 0.01
    return np.asarray(0.08 * envelope * sound, np.float32)
