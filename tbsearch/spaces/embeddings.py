"""Gives the branches of `features.kind=precomputed` their files, and then those files' widths.

Such a branch reads features that the user computed elsewhere. Each file of them has a name in
`data.embeddings`, and the branch's `features.source` is one of those names.
"""

from collections.abc import Collection
from dataclasses import replace

from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError, suggest
from tbsearch.features.config import PRECOMPUTED
from tbsearch.spaces.space import Branch, Choice, Space

_SOURCE = "features.source"


def with_sources(branches: list[Branch], names: Collection[str]) -> list[Branch]:
    """Split each branch of precomputed features into one branch for each file that it reads.

    `names` are those of `data.embeddings`. A branch without `features.source` reads them all, and
    so is dropped if there are none. Raise `InputError` for a file that no branch reads.
    """
    result = []
    for branch in branches:
        if branch.fixed("features.kind") != PRECOMPUTED:
            result.append(branch)
            continue
        sources = branch.domains.get(_SOURCE, Choice(tuple(names))).boundary_values
        for index, source in enumerate(sources):
            if source not in names:
                hint = suggest(source, names) if names else f"Add data.embeddings={source}=FILE."
                raise InputError(f"{_SOURCE}={source} is not among data.embeddings. {hint}")
            domains = branch.domains | {_SOURCE: Choice((source,))}
            # The files are a new fork on the branch's path. Its name lists them, because forks of
            # one name are one decision to the sampler, and must have the same options.
            path = (*branch.path, (f"{_SOURCE} of {sources}", index))
            result.append(replace(branch, domains=domains, path=path))
    if not result:  # Every branch is of precomputed features, and there is no file.
        raise InputError(f"features.kind={PRECOMPUTED} needs a file: data.embeddings=FILE")
    used = {branch.fixed(_SOURCE) for branch in result}
    if unread := [name for name in names if name not in used]:
        raise InputError(
            f"data.embeddings: no branch of this search reads {' or '.join(unread)}. Use "
            f"space=auto, or add features.kind={PRECOMPUTED}."
        )
    return result


def with_widths(space: Space, dataset: Dataset) -> Space:
    """Return the space in which `features.size` is the number of features in each branch's file."""
    branches = []
    for branch in space.branches:
        if source := branch.fixed(_SOURCE):
            # A resumed run keeps its stored space, while `data.embeddings` may be given anew.
            if source not in dataset.embeddings:
                raise InputError(
                    f"This run reads the embeddings {source}: data.embeddings={source}=FILE"
                )
            width = Choice((dataset.embeddings[source].shape[1],))
            branch = replace(branch, domains=branch.domains | {"features.size": width})
        branches.append(branch)
    return replace(space, branches=tuple(branches))
