"""Finds the encoders that a saved model was trained with, and refuses other weights.

A saved model does not hold its frozen encoder. It records a digest of the weights, and their
*source*: the value of `features.encoder`, such as a path, a Hugging Face id or a class's name.
"""

from dataclasses import replace
from pathlib import Path

from tbsearch.errors import InputError
from tbsearch.features.encoders.interface import AS_GIVEN
from tbsearch.features.encoders.loading import encoder_key, is_class_name, load_encoder
from tbsearch.results.saved_model import EncoderRecord, Member, SavedModel


def with_checked_encoders(model: SavedModel, moved: Path | None = None) -> SavedModel:
    """Return the model with each encoder named by the source of the weights it was trained with.

    `moved` is the path of the weights, if they are no longer at the recorded source. Otherwise a
    Hugging Face id is pinned to the revision that was used in training. Raise `InputError` if the
    weights are missing or have changed.
    """
    sources = {m.params["features.encoder"] for m in model.members if _has_encoder(m)}
    if moved and len(sources) > 1:
        raise InputError(f"encoder={moved} could be any of: {', '.join(sorted(sources))}")
    members = [_checked(member, model.encoders, moved) for member in model.members]
    return replace(model, members=members)


def _has_encoder(member: Member) -> bool:
    return member.candidate.features.kind == "embedding"


def _checked(member: Member, records: list[EncoderRecord], moved: Path | None) -> Member:
    """Return the member with its encoder, if it has one, checked against the recorded digest."""
    if not _has_encoder(member):
        return member
    source, pad = encoder_key(member.candidate.features)
    record = _record_of(source, pad, records)
    if record is None:
        # An early release recorded no digest, so there is nothing to check the weights against.
        if moved:
            raise InputError(
                f"encoder={moved} cannot be checked: this model is from a release that recorded "
                f"no digest of {source}"
            )
        if is_class_name(source):
            # That release gave a user's own torch module its audio uncut and unresampled. The
            # suffix `AS_GIVEN` asks for the same treatment, so that the scores stay the same.
            return replace(member, params=member.params | {"features.encoder": source + AS_GIVEN})
        return member
    if moved:
        source = str(moved)
    elif record.revision:
        # The form is ID@REVISION. Any revision that the user gave is replaced by the recorded one.
        source = f"{source.partition('@')[0]}@{record.revision}"
    remedy = "Give encoder=PATH with the weights that it was trained with"
    if record.revision:
        remedy += f" (revision {record.revision} of {record.source})"
    try:
        digest = load_encoder(source, pad).weights_digest
    except InputError as error:
        raise InputError(f"The model's encoder is missing. {error}\n{remedy}.") from None
    if digest != record.digest:
        raise InputError(
            f"{source} has other weights than the model was trained with (digest {digest[:12]}, "
            f"not {record.digest[:12]}), which would change every score. {remedy}."
        )
    return replace(member, params=member.params | {"features.encoder": source})


def _record_of(source: str, pad: bool, records: list[EncoderRecord]) -> EncoderRecord | None:
    """Return the record for these values of `features.encoder` and `features.pad`, if any."""
    for record in records:
        if record.source == source and record.pad == pad:
            return record
    return None
