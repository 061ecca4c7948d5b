"""Leaves out the branches that say they need a GPU or are optional, if they cannot be run."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from tbsearch.features.encoders.loading import MissingEncoderError, load_encoder
from tbsearch.spaces.keys import model_of, unsuited
from tbsearch.spaces.space import Branch


@dataclass(frozen=True)
class Available:
    """The branches that stay, and each of the others with a sentence that says why it went."""

    branches: list[Branch]
    left_out: tuple[tuple[Branch, str], ...] = ()

    def without(self, why: Callable[[Branch], str | None]) -> "Available":
        """Leave out each branch for which `why` returns a reason.

        If none would stay, all do, so that a later step reports the obstacle or copes with it.
        """
        reasons = [(branch, why(branch)) for branch in self.branches]
        kept = [branch for branch, reason in reasons if not reason]
        if not kept:
            return self
        dropped = tuple((branch, reason) for branch, reason in reasons if reason)
        return replace(self, branches=kept, left_out=self.left_out + dropped)


def unsuited_keys(branch: Branch) -> str | None:
    """Say why an optional branch goes, if its model cannot work with the keys that it was given."""
    if branch.optional and (reason := unsuited(branch)):
        return f"The search goes on without an optional model. {reason}."
    return None


def missing_encoder(branch: Branch, tried: dict[str, str | None]) -> str | None:
    """Say why an optional branch goes, if its encoder cannot be had.

    `tried` keeps the answers by encoder, so that each is loaded or downloaded only once.
    """
    domain = branch.domains.get("features.encoder")
    if not (branch.optional and domain and branch.fixed("features.kind") == "embedding"):
        return None
    for source in map(str, domain.boundary_values):
        if source not in tried:
            tried[source] = _why_missing(source, branch.fixed("features.pad", default=True))
        if tried[source]:
            return tried[source]
    return None


def missing_gpu(branch: Branch, has_gpu: Callable[[], bool]) -> str | None:
    """Say why a branch goes, if it needs a GPU and there is none."""
    if branch.needs_gpu and not has_gpu():
        return (
            f"The search goes on without {model_of(branch)}, whose branch needs a GPU. To train it "
            "on the CPU, name it in model.name."
        )
    return None


def _why_missing(source: str, pad: bool) -> str | None:
    """Say why an encoder cannot be had, if so. `source` and `pad` are its `features.*` values."""
    try:
        load_encoder(source, pad)
    except MissingEncoderError as error:
        reason = f"The search goes on without an encoder. {error}."
        if "/" in source:  # An id on Hugging Face, such as openai/whisper-base, has a slash.
            reason += " To use it without a network, give features.encoder=FOLDER."
        return reason
    return None
