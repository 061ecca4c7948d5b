"""Pre-trained weights for each fold and architecture, made without the fold's test patients.

A network is pre-trained on a corpus of other clips, either to tell coughs from other sounds
(`pretrain.task=cough`) or to rebuild hidden frames (`masked`). Trials then start from its weights.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from tbsearch.base.files import digest
from tbsearch.config.settings import Settings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import Augmentation
from tbsearch.features.extraction import Extractor, request_digest
from tbsearch.features.sample_rate import common_rate
from tbsearch.protocol.candidate import Candidate, Params
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.objectives import clip_accuracy, reconstruction_error
from tbsearch.protocol.overlap import Source, allowed, hold_out, sources
from tbsearch.protocol.partition import Development
from tbsearch.results.weights import read_state, write_state
from tbsearch.search.training.feature_store import FeatureStore
from tbsearch.search.training.jobs import Job, TrainingSpec
from tbsearch.search.training.published import PublishedWeights
from tbsearch.search.training.references import Put
from trainables.catalogue import arguments, source_code
from trainables.examples import State, section
from trainables.recipe import Recipe

_LONGEST_FRAMES = 600
"""A longer clip is cut to its loudest window of this many frames, after Frost (2023), 6.2."""
_NOT_ARCHITECTURE = ("freeze", "dropout", "blueprint")
"""The arguments of a network that may differ between candidates which share weights.

The first two affect only training. A blueprint holds the sizes of a published network, which follow
from the other arguments.
"""


class Pretrainer(Protocol):
    """Supplies the pre-trained weights for each fold and candidate."""

    fingerprint: str
    """A digest of the pre-training data, by which a resumed run checks that it is unchanged."""

    def job(self, fold: int, candidate: Candidate) -> Job | None:
        """Return the job that makes the weights, or None once they exist."""

    def keep(self, name: str, weights: State) -> None:
        """Store the weights that such a job made."""

    def weights(self, fold: int, candidate: Candidate) -> State:
        """Return the weights. Call it only once `job` returns None."""


def architecture(candidate: Candidate) -> Params:
    """Return the parameters that must be equal for pre-trained weights to fit a candidate."""
    model = candidate.model
    # Defaults are written out, so that leaving a key out equals giving its default.
    defaults = {
        name: argument.default
        for name, argument in arguments(model.name).items()
        if argument.default is not argument.empty
    }
    params = {k: v for k, v in (defaults | model.params).items() if k not in _NOT_ARCHITECTURE}
    return {
        "model": {"name": model.name, **params},
        "features": candidate.features.identity() | {"subset": list(model.columns)},
        "train": {"scale": model.recipe.scale},
    }


@dataclass(frozen=True)
class Corpus:
    """Pre-training clips, from one manifest or several."""

    datasets: Sequence[Dataset]

    @cached_property
    def sources(self) -> list[Source]:
        """The digests of each clip's patient and audio, dataset after dataset."""
        return [source for dataset in self.datasets for source in sources(dataset)]

    def development(
        self, tested: list[Source], settings: Settings, withheld: Collection[str] = ()
    ) -> Development:
        """Return the clips that share no patient or audio with `tested`, with some held out.

        `tested` are a fold's test clips. The held-out clips are those on which the best epoch is
        chosen. `withheld` are the digests of further audio to leave out, such as that of a device
        on which the fold is tested. Raise `InputError` if too few clips are left.
        """
        finds_near_copies = settings.data.near_copies == "find"
        positions = allowed(self.sources, tested, finds_near_copies)
        not_withheld = np.array([source.sounds.isdisjoint(withheld) for source in self.sources])
        positions = positions[not_withheld[positions]]
        patient_digests = [self.sources[position].patient for position in positions]
        _, patients = np.unique(patient_digests, return_inverse=True)  # Numbers them from 0.
        labels_by_dataset = [dataset.rows["label"].to_numpy(np.int64) for dataset in self.datasets]
        labels = np.concatenate(labels_by_dataset)[positions]
        if settings.pretrain.task == "masked":  # This task uses no labels, even for the split.
            labels = np.zeros_like(labels)
        inner_fold = hold_out(patients, labels, settings.seed)  # 0 if held out, and otherwise -1.
        training_labels = labels[inner_fold < 0]
        lacks_a_class = settings.pretrain.task == "cough" and len(set(training_labels)) < 2
        nothing_held_out = 0 not in inner_fold
        if lacks_a_class or nothing_held_out:
            # The last dataset is `pretrain.data`, if that was given. `source` is its path.
            raise InputError(
                f"{self.datasets[-1].source} is too small to pre-train on: {len(positions)} clips "
                "are left without the test patients. It needs several people, and for "
                "pretrain.task=cough both labels."
            )
        rates = [clip.sample_rate for dataset in self.datasets for clip in dataset.clips]
        return Development(
            positions,
            DevelopmentRows(labels, patients, inner_fold),
            common_rate([rates[position] for position in positions]),
        )


class CorpusPretrainer:
    """Trains on a corpus as the search needs it, and keeps the weights in the cache.

    `tested` and `withheld` have an entry for each outer fold, as `Corpus.development` takes them.
    `scratch` is the run's folder for files that it needs only until the search ends.
    """

    def __init__(
        self,
        corpus: Corpus,
        tested: Sequence[list[Source]],
        settings: Settings,
        published: PublishedWeights,
        cache: ArrayCache,
        scratch: Path,
        put: Put,
        withheld: Sequence[Collection[str]] = (),
    ) -> None:
        self.settings = settings
        self.published = published
        self.put = put
        self.cache = cache
        self.scratch = scratch
        self.clips = [clip for dataset in corpus.datasets for clip in dataset.clips]
        self.folds = [
            corpus.development(test_clips, settings, withheld[number] if withheld else ())
            for number, test_clips in enumerate(tested)
        ]
        """For each outer fold: the clips of the corpus that it may pre-train on."""
        self.data_digests = [self._data_digest(fold) for fold in self.folds]
        self.fingerprint = digest(self.data_digests)

    @cached_property
    def features(self) -> FeatureStore:
        return FeatureStore(
            Extractor(self.clips, self.cache), len(self.clips), self.folds, self.put
        )

    def has(self, fold: int, candidate: Candidate) -> bool:
        """Return whether the weights exist, copying them from the cache if they are there."""
        name = self.name(fold, candidate)
        path = self._path(name)
        if not path.exists():
            cached = self.cache.get("pretrained", name)
            if cached:
                write_state(path, cached)
        return path.exists()

    def job(self, fold: int, candidate: Candidate) -> Job | None:
        return None if self.has(fold, candidate) else self.make_job(fold, candidate)

    def make_job(self, fold: int, candidate: Candidate) -> Job:
        """Return the job that makes the weights, whether or not they exist."""
        name = self.name(fold, candidate)
        pretrained = self._as_pretrained(candidate)
        spec = TrainingSpec(
            pretrained.model,
            pretrained.augment,
            (self.settings.seed,),  # The seed leaves out the fold, since folds may share the job.
            reconstruction_error if pretrained.model.masked else clip_accuracy,
        )
        initial = self.published.reference(pretrained, self.put)
        return Job(name, spec, self.features.view(fold, pretrained), initial)

    def keep(self, name: str, weights: State) -> None:
        # A job names its models `member0`, `member1` and so on, and a pre-training has only one.
        # The run holds its own copy, since the cache may drop an entry at any time.
        write_state(self._path(name), section("member0", weights))
        self.cache.put("pretrained", name, section("member0", weights))

    def weights(self, fold: int, candidate: Candidate) -> State:
        return read_state(self._path(self.name(fold, candidate)))

    def name(self, fold: int, candidate: Candidate) -> str:
        """Return the pre-training job's name, a digest of all that decides its weights.

        Folds that may use the same clips get the same name, and share one job.
        """
        pretrained = self._as_pretrained(candidate)
        return digest(
            architecture(pretrained),
            request_digest((pretrained.features, ORIGINAL)),
            pretrained.model.recipe.model_dump(),
            self.published.digest(pretrained),
            source_code(pretrained.model.name),
            [self.settings.pretrain.task, self.settings.seed, self.data_digests[fold]],
        )

    def _data_digest(self, fold: Development) -> str:
        """Return a digest of a fold's pre-training clips, with their labels and their split."""
        clips = [self.clips[position] for position in fold.positions]
        rows = fold.rows
        return digest(
            [(clip.sound, clip.sample_rate) for clip in clips],
            [rows.labels.tolist(), rows.patients.tolist(), rows.inner_fold.tolist()],
        )

    def _path(self, name: str) -> Path:
        return self.scratch / "pretrained" / f"{name}.safetensors"

    def _as_pretrained(self, candidate: Candidate) -> Candidate:
        """Return the candidate as it is pre-trained: unfrozen, unaugmented, on a decaying rate.

        Its recipe comes from the `pretrain.*` keys, with four of its own `train.*` keys, and its
        dropout is the network's default. Candidates that differ only in their dropout or in other
        `train.*` keys therefore share one pre-training.
        """
        model = candidate.model
        pretrain = self.settings.pretrain
        features = candidate.features
        recipe = Recipe(
            **pretrain.model_dump(exclude={"task", "data", "weights"}),
            **model.recipe.model_dump(include={"scale", "optimizer", "sweep_max", "precision"}),
            schedule="linear",
        )
        params = {k: v for k, v in model.params.items() if k != "dropout"}
        if "freeze" in arguments(model.name):
            params["freeze"] = "none"
        # Clips are cut unless the features already limit their length. For `waveform` and
        # `embedding`, `loudest` counts samples, so a number of frames would not suit them.
        if not (features.loudest or features.seconds or features.kind in ("waveform", "embedding")):
            features = features.model_copy(update={"loudest": _LONGEST_FRAMES})
        masked = pretrain.task == "masked"
        spec = replace(model, params=params, recipe=recipe, specaugment=False, masked=masked)
        return Candidate(features, Augmentation(), spec)
