"""Makes the kind of sound one more choice of every candidate, once the data has been read."""

from dataclasses import replace

import numpy as np

from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.ids import patient_key
from tbsearch.errors import InputError, suggest
from tbsearch.protocol.candidate import SOUND_KEY
from tbsearch.spaces.space import Branch, Choice, Space


def with_sounds(space: Space, dataset: Dataset) -> Space:
    """Return the space in which each branch chooses among kinds of sound, such as cough or breath.

    Those are all the study's kinds, unless the branch names some in `features.sound`.
    """
    if dataset.sounds is None:
        if space.values(SOUND_KEY):
            raise InputError(
                f"{SOUND_KEY} needs the column that names each clip's: data.sound=NAME"
            )
        return space
    kinds = np.unique(dataset.sounds).tolist()
    return replace(space, branches=tuple(_with_kinds(branch, kinds) for branch in space.branches))


def _with_kinds(branch: Branch, kinds: list[str]) -> Branch:
    """Return the branch with a choice of kinds of sound, spelt as in the data's `kinds`."""
    domains = dict(branch.domains)
    # Kinds are matched as patients' ids are, whatever their case and spacing.
    spellings = {patient_key(kind): kind for kind in kinds}
    chosen = []
    requested = domains.pop(SOUND_KEY, Choice(tuple(kinds)))
    for name in requested.boundary_values:
        if patient_key(name) not in spellings:
            raise InputError(f"{SOUND_KEY}: no clip is of the kind {name}. {suggest(name, kinds)}")
        chosen.append(spellings[patient_key(name)])
    # The key was popped so that it now comes last. The last key varies fastest in a grid, so even
    # a search that is cut short tries every kind.
    domains[SOUND_KEY] = Choice(tuple(dict.fromkeys(chosen)))
    return replace(branch, domains=domains)
