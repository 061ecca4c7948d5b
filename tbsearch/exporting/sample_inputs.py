"""The inputs on which an exported model is compared with the saved one."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, cycle, islice
from pathlib import Path

import numpy as np
import soxr

from tbsearch.apply.limits import Limits, clinical_inputs
from tbsearch.config.settings import DataSettings
from tbsearch.data.audio.clips import Clip
from tbsearch.data.audio.recordings import load_recording
from tbsearch.data.cache import ArrayCache, open_cache
from tbsearch.data.levels import exam_ids, for_exams
from tbsearch.data.tables.clinical import read_clinical
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.exporting.members import input_rate
from tbsearch.protocol.embeddings import embedding_digests
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel, embeddings_read
from tbsearch.tasks.registry import TASKS
from tbsearch.workflow.run_config import refuse_changed_data, refuse_changed_inputs
from trainables.examples import Array

_SECONDS = ((0.5,), (0.04, 0.31), (0.2, 0.97, 2.3), (20.0,))
"""The lengths of each made-up person's clips. The first is the cough that is timed."""
_MOST_PEOPLE = 5
_MOST_CLIPS = 10
_MOST_SECONDS = 40


@dataclass(frozen=True)
class Person:
    """One exam's clips at the model's sample rate, and their clinical cells as text."""

    clips: list[Array]
    clinical: dict[str, str]
    sounds: list[str] = field(default_factory=list)
    """Each clip's kind, if the model has kinds of sound."""
    embeddings: dict[str, Array] = field(default_factory=dict)
    """Clips x features, for each file of `data.embeddings` that the model reads."""

    def take(self, kept: Array) -> "Person":
        """Return the person with only the clips at which `kept` is true."""
        return replace(
            self,
            clips=list(compress(self.clips, kept)),
            sounds=list(compress(self.sounds, kept)),
            embeddings={name: values[kept] for name, values in self.embeddings.items()},
        )


def sample_people(models: Sequence[SavedModel], study: Sequence[Person]) -> list[Person]:
    """Return made-up people with clips of several lengths, and then a few of the study's.

    The clips are cut from the study's audio if there is any. Scaling magnifies the features of
    quite different sounds, and their rounding errors with them.
    """
    rng = np.random.default_rng(0)
    rate = input_rate(models)
    people = []
    own = [
        person.take(np.arange(len(person.clips)) < _MOST_CLIPS) for person in study[:_MOST_PEOPLE]
    ]
    own = [replace(p, clips=[clip[: _MOST_SECONDS * rate] for clip in p.clips]) for p in own]
    sound = np.concatenate(
        [clip for person in own for clip in person.clips] or [_bursts(rate, rng)]
    )
    kinds = cycle(Limits.of(models).sounds)
    for number, lengths in enumerate(_SECONDS):
        # Repeats fade a little, or they would tie as the loudest part.
        sizes = (round(seconds * rate) for seconds in lengths)
        clips = [np.resize(sound, n) * np.linspace(1, 0.7, n, dtype=np.float32) for n in sizes]
        clinical = {  # Every other person's numbers are missing.
            name: known[number % len(known)] if known else ("", "1")[number % 2]
            for name, known in clinical_inputs(models).items()
        }
        embeddings = {
            name: rng.normal(usual.means, usual.deviations, (len(clips), len(usual.means))).astype(
                np.float32
            )
            for name, usual in embeddings_read(models).items()
        }
        people.append(Person(clips, clinical, list(islice(kinds, len(clips))), embeddings))
    return people + own


def read_test_patients(
    run: Result, moved: DataSettings, fold: int, models: Sequence[SavedModel]
) -> dict[str, Person]:
    """Return a fold's test exams by id. Raise `InputError` if the data is gone or has changed.

    The audio is kept in no cache but the run's own.
    """
    config = run.folder.read_config()
    task = TASKS[run.record.task]
    rate = input_rate(models)
    settings = config.parsed_settings
    source = moved.manifest or Path(config.data.manifest)
    places = {key: getattr(moved, key) for key in ("labels", "embeddings") if getattr(moved, key)}
    reading = settings.data.model_copy(update=places)
    rows = read_manifest(source, task.labels_required, task.label_per_patient, reading)
    with tempfile.TemporaryDirectory() as spare:
        folder = settings.cache.dir if os.access(settings.cache.dir, os.W_OK) else Path(spare)
        cache = open_cache(settings.cache.model_copy(update={"dir": folder}))
        dataset = task.load_dataset(rows, cache, settings.data)
        refuse_changed_data(run.folder, dataset)
        if settings.data.embeddings:
            others = {k: v for k, v in config.inputs.items() if not k.startswith("embeddings ")}
            refuse_changed_inputs(run.folder, others | embedding_digests(dataset))
        columns = clinical_inputs(models)
        numeric = [name for name, known in columns.items() if known is None]
        table = read_clinical(
            dataset, list(columns), numeric=numeric, decimal=settings.data.decimal
        ).table
        is_tested = dataset.exam_of_clip.isin(
            exam_ids(run.predictions.query(f"outer_fold == {fold}"))
        )
        if dataset.sounds is not None:
            is_tested &= np.isin(dataset.sounds, list(Limits.of(models).sounds))
        tested = dataset.take(is_tested.to_numpy())
        table = for_exams(table, tested.exams.index)
        return {
            exam: Person(
                [_samples(tested.clips[position], cache, rate) for position in positions],
                table.loc[exam].to_dict(),
                [] if tested.sounds is None else tested.sounds[positions].tolist(),
                {n: tested.embeddings[n].to_numpy()[positions] for n in embeddings_read(models)},
            )
            for exam, positions in tested.measures.groupby(level=0).indices.items()
        }


def _samples(clip: Clip, cache: ArrayCache, rate: int) -> Array:
    samples = load_recording(clip.recording, cache).samples[clip.first : clip.stop].copy()
    return samples if clip.sample_rate == rate else soxr.resample(samples, clip.sample_rate, rate)


def _bursts(rate: int, rng: np.random.Generator) -> Array:
    """Return noise and a tone that start suddenly and fade, over a quiet background."""
    times = np.arange(_MOST_SECONDS * rate) / rate
    noise = np.convolve(rng.normal(size=len(times)), 0.7 ** np.arange(16))[: len(times)]
    sound = noise + np.sin(2 * np.pi * rng.uniform(150, 600) * times)
    envelope = np.exp(-12 * (times % 1.3)) * (1 + 0.5 * np.sin(times)) + 0.01
    return np.asarray(0.08 * envelope * sound, np.float32)
