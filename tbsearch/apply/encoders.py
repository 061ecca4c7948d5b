"""Finds the encoders that a saved model was trained with, and refuses other weights."""

from dataclasses import replace
from pathlib import Path

from tbsearch.errors import InputError
from tbsearch.features.encoders.interface import AS_GIVEN
from tbsearch.features.encoders.loading import encoder_key, is_class_name, load_encoder
from tbsearch.results.saved_model import EncoderRecord, Member, SavedModel


def with_checked_encoders(model: SavedModel, moved: Path | None = None) -> SavedModel:
    """Return the model with each encoder named by where its very weights are.

    That is `moved` if it is given, or else the recorded revision of a hub id.
    """
    sources = {m.params["features.encoder"] for m in model.members if _has_encoder(m)}
    if moved and len(sources) > 1:
        raise InputError(f"encoder={moved} could be any of: {', '.join(sorted(sources))}")
    members = [_checked(m, model.encoders, moved) if _has_encoder(m) else m for m in model.members]
    return replace(model, members=members)


def _has_encoder(member: Member) -> bool:
    return member.candidate.features.kind == "embedding"


def _checked(member: Member, records: list[EncoderRecord], moved: Path | None) -> Member:
    key = source, pad = encoder_key(member.candidate.features)
    record = next((each for each in records if (each.source, each.pad) == key), None)
    if record is None:
        if moved:
            raise InputError(
                f"encoder={moved} cannot be checked: this model is from a release that recorded "
                f"no digest of {source}"
            )
        if is_class_name(source):
            return replace(member, params=member.params | {"features.encoder": source + AS_GIVEN})
        return member
    if moved:
        source = str(moved)
    elif record.revision:
        source = f"{source.partition('@')[0]}@{record.revision}"
    remedy = "Give encoder=PATH with the weights that it was trained with"
    if record.revision:
        remedy += f" (revision {record.revision} of {record.source})"
    try:
        found = load_encoder(source, pad).weights_digest
    except InputError as error:
        raise InputError(f"The model's encoder is missing. {error}\n{remedy}.") from None
    if found != record.digest:
        raise InputError(
            f"{source} has other weights than the model was trained with (digest {found[:12]}, "
            f"not {record.digest[:12]}), which would change every score. {remedy}."
        )
    return replace(member, params=member.params | {"features.encoder": source})
