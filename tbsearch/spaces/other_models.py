"""Puts a model that a space lacks in the place of those of its own sort."""

from dataclasses import replace

from tbsearch.spaces.keys import model_keys, model_of
from tbsearch.spaces.space import Branch, Choice
from trainables.catalogue import import_class, is_network

_POOLING_KEYS = ("features.pool", "features.segments")


def with_models(branches: list[Branch], names: tuple[str, ...]) -> list[Branch]:
    """Return the branches of the named models, which are then wanted whatever the machine has."""
    present = {branch.fixed("model.name") for branch in branches}
    named = [branch for branch in branches if branch.fixed("model.name") in names]
    for name in (name for name in names if name not in present):
        named += branches_for(name, branches)
    # A branch and its copies have the same path, and need a fork to tell them apart.
    forks = len(names) > 1 and not present >= set(names)
    required = {branch.fixed("model.name") for branch in named if not branch.optional}
    wanted = []
    for branch in named:
        name = branch.fixed("model.name")
        path = branch.path
        if forks:
            path += ((f"model.name of {names}", names.index(name)),)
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
    if not all("model.name" in branch.domains for branch in branches):
        return [
            replace(branch, domains=branch.domains | {"model.name": model}) for branch in branches
        ]
    accepted = model_keys(Branch({"model.name": model}))
    alike = [branch for branch in branches if is_network(model_of(branch)) == is_network(name)]
    donors = [branch for branch in alike if not _dictates_features(branch)] or alike or branches
    copies = []
    for donor in donors:
        # It takes over keys of the same name only if it replaces every model of its sort.
        inherited = accepted if len(donors) == len(alike or branches) else []
        dropped = [k for k in donor.domains if k.startswith("model.") and k not in inherited]
        if is_network(name) and not alike:
            dropped += _POOLING_KEYS
        kept = {key: domain for key, domain in donor.domains.items() if key not in dropped}
        copies.append(replace(donor, domains=kept | {"model.name": model}))
    return copies


def _dictates_features(branch: Branch) -> bool:
    return "features.kind" in getattr(import_class(model_of(branch)), "expects", {})
