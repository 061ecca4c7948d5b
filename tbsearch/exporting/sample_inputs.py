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
"""Limits on the study's people who are compared, on their clips and on a clip's length. They keep
the check short."""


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

    The made-up clips are cut from the study's audio if there is any. That is because a model's
    scaling magnifies the features of sounds that are unlike the study's, and so their rounding
    errors too.
    """
    rng = np.random.default_rng(0)
    rate = input_rate(models)
    real_people = [_shortened(person, rate) for person in study[:_MOST_PEOPLE]]
    real_clips = [clip for person in real_people for clip in person.clips]
    audio = np.concatenate(real_clips or [_bursts(rate, rng)])
    # The kinds of sound, if there are any, are dealt to the clips in turn.
    kinds = cycle(Limits.of(models).sounds)
    made_up_people = []
    for number, lengths in enumerate(_SECONDS):
        clips = [_fading_clip(audio, round(seconds * rate)) for seconds in lengths]
        clinical = _made_up_cells(models, number)
        embeddings = _made_up_embeddings(models, len(clips), rng)
        sounds = list(islice(kinds, len(clips)))
        made_up_people.append(Person(clips, clinical, sounds, embeddings))
    return made_up_people + real_people


def _shortened(person: Person, rate: int) -> Person:
    """Return the person with at most `_MOST_CLIPS` clips, each of at most `_MOST_SECONDS`."""
    person = person.take(np.arange(len(person.clips)) < _MOST_CLIPS)
    return replace(person, clips=[clip[: _MOST_SECONDS * rate] for clip in person.clips])


def _fading_clip(audio: Array, size: int) -> Array:
    """Return `size` samples of the audio, which is repeated if it is too short."""
    # The clip fades a little. Otherwise the repeats would tie as its loudest part.
    fade = np.linspace(1, 0.7, size, dtype=np.float32)
    return np.resize(audio, size) * fade


def _made_up_cells(models: Sequence[SavedModel], number: int) -> dict[str, str]:
    """Return the clinical cells of the made-up person with this number.

    The values need not be realistic. They vary so that several paths through the graph are checked.
    """
    cells = {}
    for name, categories in clinical_inputs(models).items():
        if categories:
            cells[name] = categories[number % len(categories)]
        else:
            # Every other person's numbers are missing.
            cells[name] = "" if number % 2 == 0 else "1"
    return cells


def _made_up_embeddings(
    models: Sequence[SavedModel], clip_count: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Return random embeddings with the means and deviations of the study's."""
    embeddings: dict[str, Array] = {}
    for name, profile in embeddings_read(models).items():
        shape = (clip_count, len(profile.means))
        embeddings[name] = rng.normal(profile.means, profile.deviations, shape).astype(np.float32)
    return embeddings


def read_test_patients(
    run: Result, moved: DataSettings, fold: int, models: Sequence[SavedModel]
) -> dict[str, Person]:
    """Return a fold's test exams by id. Raise `InputError` if the data is gone or has changed.

    `moved` says where the run's files are now, if they are no longer where the run read them.
    Decoded audio goes to the cache that the run used or, if that cannot be written, to a temporary
    one. So no copy of it is left anywhere new.
    """
    config = run.folder.read_config()
    task = TASKS[run.record.task]
    rate = input_rate(models)
    settings = config.parsed_settings
    source = moved.manifest or Path(config.data.manifest)
    new_paths = {
        key: getattr(moved, key) for key in ("labels", "embeddings") if getattr(moved, key)
    }
    # The manifest keeps these settings, so loading the dataset finds the files at their new paths.
    data_settings = settings.data.model_copy(update=new_paths)
    manifest = read_manifest(source, task.labels_required, task.label_per_patient, data_settings)
    with tempfile.TemporaryDirectory() as temporary:
        is_writable = os.access(settings.cache.dir, os.W_OK)
        cache_dir = settings.cache.dir if is_writable else Path(temporary)
        cache = open_cache(settings.cache.model_copy(update={"dir": cache_dir}))
        dataset = task.load_dataset(manifest, cache, settings.data)
        refuse_changed_data(run.folder, dataset)
        if settings.data.embeddings:
            # `config.inputs` has a digest of each of the run's inputs. Only the embeddings are to
            # be checked here, so the other digests are passed on as they were recorded.
            other_digests = {
                name: digest
                for name, digest in config.inputs.items()
                if not name.startswith("embeddings ")
            }
            refuse_changed_inputs(run.folder, other_digests | embedding_digests(dataset))
        columns = clinical_inputs(models)
        numeric = [name for name, categories in columns.items() if categories is None]
        clinical = read_clinical(
            dataset, list(columns), numeric=numeric, decimal=settings.data.decimal
        )
        test_exams = exam_ids(run.predictions.query(f"outer_fold == {fold}"))
        is_tested = dataset.exam_of_clip.isin(test_exams)
        if dataset.sounds is not None:
            # The study may have had kinds of sound that no member of these models reads.
            is_tested &= np.isin(dataset.sounds, list(Limits.of(models).sounds))
        tested = dataset.take(is_tested.to_numpy())
        cells = for_exams(clinical.table, tested.exams.index)
        people = {}
        # The index of `measures` is each clip's exam, so this gives each exam's clips.
        for exam, positions in tested.measures.groupby(level=0).indices.items():
            people[exam] = Person(
                clips=[_samples(tested.clips[position], cache, rate) for position in positions],
                clinical=cells.loc[exam].to_dict(),
                sounds=[] if tested.sounds is None else tested.sounds[positions].tolist(),
                embeddings={
                    name: tested.embeddings[name].to_numpy()[positions]
                    for name in embeddings_read(models)
                },
            )
        return people


def _samples(clip: Clip, cache: ArrayCache, rate: int) -> Array:
    """Return a clip's samples at the sample rate `rate`."""
    # Without the copy, the clip would keep its whole recording in memory.
    samples = load_recording(clip.recording, cache).samples[clip.first : clip.stop].copy()
    return samples if clip.sample_rate == rate else soxr.resample(samples, clip.sample_rate, rate)


def _bursts(rate: int, rng: np.random.Generator) -> Array:
    """Return noise and a tone that start suddenly and fade, over a quiet background.

    This takes the place of coughs if the study's audio cannot be read. The numbers below only
    make a sound that is roughly like coughing.
    """
    times = np.arange(_MOST_SECONDS * rate) / rate
    # The decaying kernel weakens the noise's high frequencies. The tone is of 150 to 600 Hz.
    noise = np.convolve(rng.normal(size=len(times)), 0.7 ** np.arange(16))[: len(times)]
    sound = noise + np.sin(2 * np.pi * rng.uniform(150, 600) * times)
    # A burst begins every 1.3 s. The sine makes the bursts differ in loudness, and 0.01 is the
    # background. The last factor keeps the samples within full scale.
    envelope = np.exp(-12 * (times % 1.3)) * (1 + 0.5 * np.sin(times)) + 0.01
    return np.asarray(0.08 * envelope * sound, np.float32)
