"""Puts a model that a space lacks in the place of the space's networks, or of its estimators.

Networks and estimators are the two sorts of model. A donor is a branch whose features and training
keys the new model takes over.
"""

from dataclasses import replace

from tbsearch.spaces.keys import model_keys, model_of
from tbsearch.spaces.space import Branch, Choice
from trainables.catalogue import import_class, is_network

_POOLING_KEYS = ("features.pool", "features.segments")
"""The keys that summarise a clip's frames over time, which a network does for itself."""


def with_models(branches: list[Branch], names: tuple[str, ...]) -> list[Branch]:
    """Return the branches of the models that the user named in `model.name`.

    They are marked as requested, so that they are tried, and are kept even if there is no GPU.
    """
    present = {branch.fixed("model.name") for branch in branches}
    named = [branch for branch in branches if branch.fixed("model.name") in names]
    absent = [name for name in names if name not in present]
    for name in absent:
        named += branches_for(name, branches)
    # A donor and its copies have the same path, so a sampler needs a fork to tell them apart.
    needs_fork = len(names) > 1 and bool(absent)
    required = {branch.fixed("model.name") for branch in named if not branch.optional}
    wanted = []
    for branch in named:
        name = branch.fixed("model.name")
        path = branch.path
        if needs_fork:
            path += ((f"model.name of {names}", names.index(name)),)
        # A named model must be tried. So a branch stays optional only if the same model has
        # another branch that is not.
        optional = branch.optional and name in required
        wanted.append(
            replace(branch, path=path, requested=True, needs_gpu=False, optional=optional)
        )
    return wanted


def branches_for(name: str, branches: list[Branch]) -> list[Branch]:
    """Return copies of the branches whose features and training suit this model, with it in them.

    Networks read frames and estimators mostly pooled features, so each replaces its own sort.
    """
    model = Choice((name,))
    # A space that leaves the model open has no sorts to go by, so every branch gets the model.
    if not all("model.name" in branch.domains for branch in branches):
        return [
            replace(branch, domains=branch.domains | {"model.name": model}) for branch in branches
        ]
    accepted = model_keys(Branch({"model.name": model}))
    same_sort = [branch for branch in branches if is_network(model_of(branch)) == is_network(name)]
    replaceable = same_sort or branches
    # Features that one model dictates, such as Whisper's, are passed on only for lack of others.
    donors = [branch for branch in same_sort if not _dictates_features(branch)] or replaceable
    # Only a model that replaces all of its sort takes over their `model.*` keys, as far as it
    # accepts them. Otherwise it uses its own defaults.
    replaces_all = len(donors) == len(replaceable)
    inherited = accepted if replaces_all else []
    copies = []
    for donor in donors:
        dropped = [
            key for key in donor.domains if key.startswith("model.") and key not in inherited
        ]
        if is_network(name) and not same_sort:
            dropped += _POOLING_KEYS
        kept = {key: domain for key, domain in donor.domains.items() if key not in dropped}
        copies.append(replace(donor, domains=kept | {"model.name": model}))
    return copies


def _dictates_features(branch: Branch) -> bool:
    """Return whether a branch's model works with only one kind of features."""
    return "features.kind" in getattr(import_class(model_of(branch)), "expects", {})
