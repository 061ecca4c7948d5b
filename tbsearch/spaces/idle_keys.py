"""Refuses, or warns of, a key that would change nothing in the trials of this run."""

from collections.abc import Sequence
from typing import Any

from tbsearch.config.settings import SearchSettings
from tbsearch.errors import InputError
from tbsearch.features.config import PRECOMPUTED
from tbsearch.spaces.keys import METHODS_OF_ESTIMATORS
from tbsearch.spaces.space import Branch, Space
from tbsearch.spaces.space_file import is_searchable

_METHODS_OF_NETWORKS = ("train.pretrained", "train.identity_loss", "augment.specaugment")
"""The keys that turn on a training method that only networks have.

A run without networks may ignore a key such as `train.epochs`. It refuses these, since the user
would believe that the method had been used.
"""
_KEYS_OF_AUDIO = ("features.", "augment.", "train.pretrained")
"""The beginnings of the keys that need a clip's samples."""
_OFF = ("false", "none", "0", "0.0")
"""The values, as lower-case text, that leave a method turned off."""


def check_given_keys(user_keys: dict[str, Any], space: Space, search: SearchSettings) -> list[str]:
    """Return warnings of keys for models that the search's trials or time do not reach.

    Raise `InputError` instead if a key turns on a method that no branch has, or a method of
    networks that only unreached branches have. The branches of `space` must have been through
    `validate_branch`, which drops the keys that each one ignores.
    """
    reached = _reached_branches(space, search)
    reads_audio = space.values("features.kind") != {PRECOMPUTED}
    warnings = []
    for key in filter(is_searchable, user_keys):
        is_on = str(user_keys[key]).lower() not in _OFF
        if _any_has_key(reached, key):
            continue
        if _any_has_key(space.branches, key):
            cause = (
                f"{key} applies only to models that this run does not reach. It stops after its "
                "portfolio, unless it is given search.time or more search.trials"
            )
            if key in _METHODS_OF_NETWORKS and is_on:
                raise InputError(cause)
            warnings.append(f"{cause}.")
        # From here on, no branch at all uses the key.
        elif key == "features.source":
            raise InputError(f"{key} applies only to features.kind={PRECOMPUTED}")
        elif is_on and not reads_audio and key.startswith(_KEYS_OF_AUDIO):
            raise InputError(f"{key} works on audio, and this search reads only data.embeddings")
        elif key in _METHODS_OF_NETWORKS and is_on:
            raise InputError(f"{key} applies to networks, and this space has none")
        elif key in METHODS_OF_ESTIMATORS and is_on:
            raise InputError(f"{key} applies to estimators, and this space has none")
    return warnings


def _reached_branches(space: Space, search: SearchSettings) -> Sequence[Branch]:
    """Return the branches that a search with this budget can get to."""
    if search.trials:
        if search.trials > len(space.portfolio):
            return space.branches
        # The trials end within the portfolio, which is tried first.
        return space.of_portfolio.branches
    if search.time:
        return space.branches
    return [branch for branch in space.branches if space.is_always_tried(branch)]


def _any_has_key(branches: Sequence[Branch], key: str) -> bool:
    return any(key in branch.domains for branch in branches)
