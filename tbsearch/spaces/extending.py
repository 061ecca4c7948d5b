"""Joins a space file that says `extends` to the space that it names."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tbsearch.config.options import resolve_paths
from tbsearch.config.settings import Settings
from tbsearch.errors import InputError
from tbsearch.features.config import PRECOMPUTED
from tbsearch.spaces.other_models import branches_for
from tbsearch.spaces.overrides import override, with_absolute_paths
from tbsearch.spaces.shipped import shipped_spaces
from tbsearch.spaces.space import Branch, Choice, Domain
from tbsearch.spaces.space_file import FORKING_KEYS, SpaceFile, check_start, read_space
from trainables.catalogue import extend_import_path


def read_with_bases(name: str | Path) -> list[SpaceFile]:
    """Return a space's file and then each one that it extends, all with absolute paths."""
    files = [_located(read_space(name))]
    while base := files[-1].extends:
        path = shipped_spaces().get(base) or files[-1].path.parent / Path(base).expanduser()
        if not path.is_file():
            raise InputError(
                f"{files[-1].path}: extends names {base}, which is neither a shipped space nor a "
                "file beside this one"
            )
        if any(path.samefile(file.path) for file in files):
            raise InputError(f"{files[-1].path}: extends leads in a circle, back to {base}")
        files.append(_located(read_space(path)))
    return files


def import_paths(files: list[SpaceFile]) -> tuple[str, ...]:
    """Make the user's own classes importable, and return the folders in which they may lie."""
    own = [file for file in files if file.path not in shipped_spaces().values()]
    paths = (*(str(file.path.absolute().parent) for file in own), str(Path.cwd()))
    extend_import_path(paths)
    return paths


def joined(files: list[SpaceFile]) -> SpaceFile:
    """Return the first file, with all that it takes from the others."""
    file, *bases = files
    if not bases:
        return file
    base = joined(bases)
    try:
        branches = _joined_branches(base.branches, file.branches, f"extends {len(bases)}")
        check_start(file.start, branches)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    return SpaceFile(
        file.path,
        branches,
        base.settings | file.settings,
        base.demo | file.demo,
        base.paper | file.paper,
        file.start + base.start,
    )


def _located(file: SpaceFile) -> SpaceFile:
    home = file.path.absolute().parent
    return replace(
        file,
        branches=[with_absolute_paths(branch, home) for branch in file.branches],
        settings=resolve_paths(Settings, file.settings, home),
        demo=resolve_paths(Settings, file.demo, home),
        paper=resolve_paths(Settings, file.paper, home),
    )


def changed_keys(file: SpaceFile) -> dict[str, Any]:
    """Return the keys of its base that a file changes, as if they had been typed."""
    if not file.extends:
        return {}
    return {key: domain.to_yaml() for key, domain in _changes(file.branches).items()}


def _is_added(branch: Branch) -> bool:
    return bool(branch.in_portfolio or branch.path or set(FORKING_KEYS) & set(branch.domains))


def _changes(own: list[Branch]) -> dict[str, Domain]:
    return next((branch.domains for branch in own if not _is_added(branch)), {})


def _joined_branches(base: list[Branch], own: list[Branch], fork: str) -> list[Branch]:
    added = [each for branch in own if _is_added(branch) for each in _completed(branch, base)]
    branches = base
    if added:
        branches = [
            replace(branch, path=((fork, side), *branch.path))
            for side, group in enumerate((base, added))
            for branch in group
        ]
    for key, domain in _changes(own).items():
        branches = override(branches, key, domain)
    return branches


def _completed(branch: Branch, base: list[Branch]) -> list[Branch]:
    """Return an added branch with the keys that it leaves out, taken from the base's like it."""
    if "model.name" in branch.domains:
        name = branch.fixed("model.name")
        donors = [each for each in base if each.fixed("model.name") == name]
        donors = donors or branches_for(name, base)
    else:
        donors = [each for each in base if each.in_portfolio == branch.in_portfolio] or base
    if "features.kind" in branch.domains:
        donors = [_for_new_features(donors, base)]
    if not all("model.name" in each.domains | branch.domains for each in donors):
        raise InputError(
            "an added branch needs a model.name. To give the portfolio's model more features, "
            "put them under portfolio:"
        )
    return [
        replace(
            branch,
            domains=donor.domains | branch.domains,
            # Both files may call a fork one_of, and a path needs a name for each.
            path=branch.path + tuple((f"{name} of the base", n) for name, n in donor.path),
            requested=True,
            needs_gpu=branch.needs_gpu or (donor.needs_gpu and "model.name" not in branch.domains),
            optional=branch.optional or donor.optional,
        )
        for donor in donors
    ]


def _for_new_features(donors: list[Branch], base: list[Branch]) -> Branch:
    """Return the donors' shared keys. Of features, only those that the whole base shares count."""
    everywhere = _shared(base)
    domains = {
        key: domain
        for key, domain in _shared(donors).items()
        if key in everywhere or not key.startswith("features.")
    }
    of_audio = [donor for donor in donors if donor.fixed("features.kind") != PRECOMPUTED]
    if all(donor.fixed("features.pool", "none") != "none" for donor in of_audio):
        domains.setdefault("features.pool", Choice(("mean",)))
    return Branch(domains)


def _shared(branches: list[Branch]) -> dict[str, Domain]:
    first, *others = branches
    return {
        key: domain
        for key, domain in first.domains.items()
        if all(other.domains.get(key) == domain for other in others)
    }
