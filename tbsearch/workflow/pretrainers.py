"""Checks a search's pre-training keys, and finds where its pre-trained weights come from.

They are either ready-made (`pretrain.weights`), or trained during the search on a corpus of clips.
Either way, they must not have seen a fold's test patients. That is checked with each clip's
`Source`, which holds digests of its patient and its audio.
"""

import math
from itertools import chain, compress, product
from pathlib import Path
from typing import Any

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
from tbsearch.spaces.space import Branch, Domain, Space
from tbsearch.workflow.inputs import RunInputs
from trainables.catalogue import import_class, is_network


def make_pretrainer(inputs: RunInputs, scratch: Path, listener: Listener) -> Pretrainer | None:
    """Return the source of a search's pre-trained weights, or None if no trial uses any."""
    pretrain = inputs.settings.pretrain
    branches = [branch for branch in inputs.configuration.space.branches if _may_pretrain(branch)]
    if not branches:
        if pretrain.data or pretrain.weights:
            raise InputError(
                "Pre-training is set up, but no network would use it. Add train.pretrained=true, "
                "or train.pretrained=true,false to search both."
            )
        return None
    test_clips = _test_clips(inputs)
    if not pretrain.weights:
        return _corpus_pretrainer(inputs, branches, test_clips, scratch, listener)

    if pretrain.data:
        raise InputError("Give pretrain.data or pretrain.weights, not both")
    # A near copy is the same audio encoded anew.
    finds_near_copies = inputs.settings.data.near_copies == "find"
    weights = PretrainedWeights(pretrain.weights, test_clips, finds_near_copies)
    audio_rates = {development.audio_rate for development in inputs.developments}
    for candidate in architectures(Space(tuple(branches)), audio_rates):
        weights.require(candidate)
    return weights


def _may_pretrain(branch: Branch) -> bool:
    """Return whether `train.pretrained` can be true in a branch."""
    domain = branch.domains.get("train.pretrained")
    return domain is not None and True in domain.boundary_values


def _corpus_pretrainer(
    inputs: RunInputs,
    branches: list[Branch],
    test_clips: list[dict[str, list[Source]]],
    scratch: Path,
    listener: Listener,
) -> CorpusPretrainer:
    """Return a pretrainer that trains during the search, without each fold's test clips."""
    pretrain = inputs.settings.pretrain
    check_pretraining_task(pretrain, branches)
    datasets: list[Dataset] = []
    if pretrain.task == "masked":  # It needs no labels, so the study's own audio serves too.
        datasets.append(inputs.dataset)
    # The corpus has a manifest of its own, to which the study's column names and labels do not
    # apply. It shares only how strictly ids and files are read.
    corpus_options = DataSettings(**inputs.settings.data.model_dump(include={"ids", "strict"}))
    if pretrain.data:
        datasets.append(load_corpus(pretrain.data, pretrain, inputs.cache, corpus_options))
    if not datasets:
        raise InputError(
            "train.pretrained=true needs pretrain.data=MANIFEST (label 1 for a cough, 0 for any "
            "other sound) or pretrain.weights=DIR"
        )
    excluded = [list(chain.from_iterable(by_patient.values())) for by_patient in test_clips]
    pretrainer = CorpusPretrainer(
        Corpus(datasets),
        excluded,
        inputs.settings,
        inputs.published,
        inputs.cache,
        scratch,
        put=ObjectReference,
        withheld=_withheld_audio(inputs),
    )
    clip_counts = ", ".join(f"{len(fold.positions):,}" for fold in pretrainer.folds)
    listener.note(
        f"Pre-training on {clip_counts} of {len(pretrainer.clips):,} clips, fold by fold; "
        "the rest share a patient or audio with that fold's test set"
    )
    return pretrainer


def load_corpus(
    path: Path, pretrain: PretrainSettings, cache: ArrayCache, options: DataSettings
) -> Dataset:
    """Read the pre-training clips. Only the `cough` task needs their labels."""
    labelled = pretrain.task == "cough"
    # Here a label says whether a clip is a cough, so one person's clips may have both labels. No
    # figure is tested on these clips, so copies among them are allowed.
    manifest = read_manifest(path, labelled, label_per_patient=False, options=options)
    return load_dataset(manifest, cache, is_synthetic(path), allow_copies=True, options=options)


def check_pretraining_task(pretrain: PretrainSettings, branches: list[Branch]) -> None:
    """Raise `InputError` if a branch's model cannot be pre-trained on `pretrain.task`."""
    for name in {branch.fixed("model.name") for branch in branches}:
        if not is_network(name):
            raise InputError(f"Only networks can be pre-trained, and {name} is not one")
        # Masked frames are rebuilt from a network's output for each frame, which `encode` gives.
        if pretrain.task == "masked" and not hasattr(import_class(name), "encode"):
            raise InputError(
                f"pretrain.task=masked needs a model such as ssl_transformer, not {name}"
            )


def architectures(space: Space, audio_rates: set[int]) -> list[Candidate]:
    """Return one candidate for each set of weights that the space could need.

    An architecture is all that must be equal for weights to fit: the model, its features and their
    scaling. `audio_rates` are the rates that `features.sample_rate=auto` can stand for.
    """
    by_architecture: dict[str, Candidate] = {}
    for branch in space.branches:
        values = {key: _values_to_cover(key, domain) for key, domain in branch.domains.items()}
        for rate, *point in product(sorted(audio_rates), *values.values()):
            params = dict(zip(values, point, strict=True))
            candidate = Candidate.from_params(params, rate)
            by_architecture.setdefault(digest(architecture(candidate)), candidate)
    return list(by_architecture.values())


def _values_to_cover(key: str, domain: Domain) -> list[Any]:
    """Return all values of a key that can change which weights fit, and one value of any other."""
    affects_weights = key.startswith(("features.", "model.", "train.scale"))
    if not affects_weights or key == "model.dropout":  # Dropout has no weights.
        return list(domain.boundary_values[:1])
    if domain.size == math.inf:
        raise InputError(f"{key} is a continuous range: weights cannot be ready for all of it")
    return [domain.value(pick) for pick in domain.all_picks()]


def _withheld_audio(inputs: RunInputs) -> list[set[str]]:
    """Return, for each fold, the digests of the audio from the site or device that it tests.

    Under `folds.kind=site` or `device`, the fold must not learn from that audio, whoever's it is.
    Under other kinds, the sets are empty.
    """
    clip_sources = sources(inputs.dataset)
    withheld = []
    for fold in inputs.folds:
        unseen = compress(clip_sources, fold.is_unseen(inputs.dataset))
        withheld.append({audio for source in unseen for audio in source.sounds})
    return withheld


def _test_clips(inputs: RunInputs) -> list[dict[str, list[Source]]]:
    """Return the sources of each fold's test clips, by patient."""
    dataset = inputs.dataset
    by_patient: dict[str, list[Source]] = {}
    for patient, source in zip(dataset.rows["patient"], sources(dataset), strict=True):
        by_patient.setdefault(patient, []).append(source)
    return [{patient: by_patient[patient] for patient in fold.test} for fold in inputs.folds]
