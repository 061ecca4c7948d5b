"""Checks a search's pre-training keys, and finds where its pre-trained weights come from."""

from itertools import compress, product
from pathlib import Path

from tbsearch.base.files import digest
from tbsearch.base.progress import Listener
from tbsearch.config.settings import DataSettings, PretrainSettings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, load_dataset
from tbsearch.data.synthetic import is_synthetic
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.errors import InputError
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.overlap import Source, sources
from tbsearch.search.execution.object_store import ObjectReference
from tbsearch.search.training.pretrained_weights import PretrainedWeights
from tbsearch.search.training.pretraining import Corpus, CorpusPretrainer, Pretrainer, architecture
from tbsearch.spaces.space import Branch, Space
from tbsearch.workflow.inputs import RunInputs
from trainables.catalogue import import_class, is_network


def make_pretrainer(inputs: RunInputs, scratch: Path, listener: Listener) -> Pretrainer | None:
    """Return the source of a search's pre-trained weights, or None if no trial uses any."""
    pretrain = inputs.settings.pretrain
    branches = [
        branch
        for branch in inputs.configuration.space.branches
        if "train.pretrained" in branch.domains
        and True in branch.domains["train.pretrained"].boundary_values
    ]
    if not branches:
        if pretrain.data or pretrain.weights:
            raise InputError(
                "Pre-training is set up, but no network would use it. Add train.pretrained=true, "
                "or train.pretrained=true,false to search both."
            )
        return None
    tested = _test_clips(inputs)
    if pretrain.weights:
        if pretrain.data:
            raise InputError("Give pretrain.data or pretrain.weights, not both")
        weights = PretrainedWeights(
            pretrain.weights, tested, inputs.settings.data.near_copies == "find"
        )
        for candidate in architectures(
            Space(tuple(branches)), {fold.audio_rate for fold in inputs.developments}
        ):
            weights.require(candidate)
        return weights

    check_pretraining_task(pretrain, branches)
    datasets = [inputs.dataset] if pretrain.task == "masked" else []
    reading = DataSettings(**inputs.settings.data.model_dump(include={"ids", "strict"}))
    datasets += (
        [load_corpus(pretrain.data, pretrain, inputs.cache, reading)] if pretrain.data else []
    )
    if not datasets:
        raise InputError(
            "train.pretrained=true needs pretrain.data=MANIFEST (label 1 for a cough, 0 for any "
            "other sound) or pretrain.weights=DIR"
        )
    excluded = [[clip for clips in fold.values() for clip in clips] for fold in tested]
    pretrainer = CorpusPretrainer(
        Corpus(datasets),
        excluded,
        inputs.settings,
        inputs.published,
        inputs.cache,
        scratch,
        ObjectReference,
        _withheld_audio(inputs),
    )
    used = ", ".join(f"{len(fold.positions):,}" for fold in pretrainer.folds)
    listener.note(
        f"Pre-training on {used} of {len(pretrainer.clips):,} clips, fold by fold; the rest share "
        "a patient or audio with that fold's test set"
    )
    return pretrainer


def load_corpus(
    path: Path, pretrain: PretrainSettings, cache: ArrayCache, options: DataSettings
) -> Dataset:
    manifest = read_manifest(path, pretrain.task == "cough", False, options)
    return load_dataset(manifest, cache, is_synthetic(path), allow_copies=True, options=options)


def check_pretraining_task(pretrain: PretrainSettings, branches: list[Branch]) -> None:
    """Raise `InputError` if a branch's model cannot be pre-trained on `pretrain.task`."""
    for name in {branch.fixed("model.name") for branch in branches}:
        if not is_network(name):
            raise InputError(f"Only networks can be pre-trained, and {name} is not one")
        if pretrain.task == "masked" and not hasattr(import_class(name), "encode"):
            raise InputError(
                f"pretrain.task=masked needs a model such as ssl_transformer, not {name}"
            )


def architectures(space: Space, audio_rates: set[int]) -> list[Candidate]:
    """Return one candidate for each set of weights that the space could need."""
    found: dict[str, Candidate] = {}
    for branch in space.branches:
        values = {}
        for key, domain in branch.domains.items():
            shapes = (
                key.startswith(("features.", "model.", "train.scale")) and key != "model.dropout"
            )
            if shapes and domain.size == float("inf"):
                raise InputError(
                    f"{key} is a continuous range: weights cannot be ready for all of it"
                )
            values[key] = (
                list(map(domain.value, domain.all_picks()))
                if shapes
                else domain.boundary_values[:1]
            )
        for rate, *point in product(sorted(audio_rates), *values.values()):
            candidate = Candidate.from_params(dict(zip(values, point, strict=True)), rate)
            found.setdefault(digest(architecture(candidate)), candidate)
    return list(found.values())


def _withheld_audio(inputs: RunInputs) -> list[set[str]]:
    """Return the digests of each fold's audio from the device or site that it must not train on."""
    dataset = inputs.dataset
    every = sources(inputs.dataset)
    return [
        {sound for clip in compress(every, fold.is_unseen(dataset)) for sound in clip.sounds}
        for fold in inputs.folds
    ]


def _test_clips(inputs: RunInputs) -> list[dict[str, list[Source]]]:
    by_patient: dict[str, list[Source]] = {}
    for patient, source in zip(
        inputs.dataset.rows["patient"], sources(inputs.dataset), strict=True
    ):
        by_patient.setdefault(patient, []).append(source)
    return [{patient: by_patient[patient] for patient in fold.test} for fold in inputs.folds]
