"""Leaves out the optional parts of a space that this machine cannot run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tbsearch.features.encoders.loading import (
    YAMNET,
    MissingEncoderError,
    is_whisper,
    load_encoder,
)
from tbsearch.spaces.space import Branch, Choice, Space
from trainables.catalogue import import_class

TUNED_ENCODER = "whisper"
_OPTIONAL_ENCODERS = {
    "openai/whisper-base": "To use it without a network, give features.encoder=FOLDER.",
    YAMNET: "",
}


def without_missing_encoders(
    branches: list[Branch], given: dict[str, Any]
) -> tuple[list[Branch], tuple[str, ...]]:
    """Drop a portfolio's encoder if its weights cannot be had, and return notes that say so.

    One that the user asked for by its key stays, and is then an error.
    """
    notes = []
    for source, remedy in () if "features.encoder" in given else _OPTIONAL_ENCODERS.items():
        kept = [branch for branch in branches if branch.fixed("features.encoder") != source]
        first = next((b for b in branches if b.in_portfolio and b not in kept), None)
        if first and kept:
            try:
                load_encoder(source, first.fixed("features.pad", True))
            except MissingEncoderError as error:
                notes.append(f"The search goes on without an encoder. {error}. {remedy}".strip())
                branches = kept
    return branches, tuple(notes)


def with_tuned_encoders(branches: list[Branch]) -> list[Branch]:
    """Give the network that fine-tunes Whisper the weights of its features' encoder.

    Beside other models, it is dropped if the user's keys have given it features that it cannot use.
    """
    others = any(branch.fixed("model.name") != TUNED_ENCODER for branch in branches)
    kept = []
    for branch in branches:
        if branch.fixed("model.name") == TUNED_ENCODER and "features.encoder" in branch.domains:
            if others and not _can_be_tuned(branch):
                continue
            weights = {"model.weights": branch.domains["features.encoder"]}
            branch = replace(branch, domains=weights | branch.domains)
        kept.append(branch)
    return kept


def within_reach(space: Space, has_gpu: Callable[[], bool]) -> Space:
    """Without a GPU, drop the fine-tuning of Whisper, unless the space has nothing else."""
    kept = tuple(branch for branch in space.branches if branch.fixed("model.name") != TUNED_ENCODER)
    if len(kept) in (0, len(space.branches)) or has_gpu():
        return space
    return replace(space, branches=kept)


def _can_be_tuned(branch: Branch) -> bool:
    needed = import_class(TUNED_ENCODER).expects
    if any(branch.domains.get(key) != Choice((value,)) for key, value in needed.items()):
        return False
    sources = branch.domains["features.encoder"].boundary_values
    try:
        return len(sources) == 1 and is_whisper(str(sources[0]))
    except (OSError, ValueError):  # Loading the encoder will say what is wrong.
        return False
