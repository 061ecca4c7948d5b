"""Refuses, or warns of, a key that would change nothing in the trials of this run."""

from typing import Any

from tbsearch.config.settings import SearchSettings
from tbsearch.errors import InputError
from tbsearch.features.config import PRECOMPUTED
from tbsearch.spaces.keys import METHODS_OF_ESTIMATORS
from tbsearch.spaces.space import Branch, Space
from tbsearch.spaces.space_file import is_searchable

_METHODS_OF_NETWORKS = ("train.pretrained", "train.identity_loss", "augment.specaugment")
"""Estimators may ignore an epoch count, but not a request for a whole method."""
_OFF = ("false", "none", "0", "0.0")


def check_given_keys(given: dict[str, Any], space: Space, search: SearchSettings) -> list[str]:
    """Return warnings of keys for models that the budget does not reach.

    Raise `InputError` if a whole method is asked for, and no trial would use it.
    """
    goes_on = search.trials > len(space.portfolio) if search.trials else bool(search.time)
    reached = [branch for branch in space.branches if goes_on or space.is_always_tried(branch)]
    if search.trials and not goes_on:
        reached = list(space.fixed.branches)
    reads_audio = space.values("features.kind") != {PRECOMPUTED}
    warnings = []
    for key in filter(is_searchable, given):
        is_on = str(given[key]).lower() not in _OFF
        if _has(reached, key):
            continue
        if _has(list(space.branches), key):
            cause = (
                f"{key} applies only to models that this run does not reach. It stops after its "
                "portfolio, unless it is given search.time or more search.trials"
            )
            if key in _METHODS_OF_NETWORKS and is_on:
                raise InputError(cause)
            warnings.append(f"{cause}.")
        elif key == "features.source":
            raise InputError(f"{key} applies only to features.kind={PRECOMPUTED}")
        elif is_on and not reads_audio and key.startswith(("features.", "augment.", "train.pre")):
            raise InputError(f"{key} works on audio, and this search reads only data.embeddings")
        elif key in _METHODS_OF_NETWORKS:
            raise InputError(f"{key} applies to networks, and this space has none")
        elif key in METHODS_OF_ESTIMATORS and is_on:
            raise InputError(f"{key} applies to estimators, and this space has none")
    return warnings


def _has(branches: list[Branch], key: str) -> bool:
    return any(key in branch.domains for branch in branches)
