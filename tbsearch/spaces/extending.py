"""Joins a space file that says `extends` to the space that it names, which is called its base.

The extending file can add branches to the base, and can change keys throughout it.
"""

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
    """Return a space's file, its base, that one's base and so on, with absolute paths in them."""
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
    user_files = [file for file in files if file.path not in shipped_spaces().values()]
    folders = [str(file.path.absolute().parent) for file in user_files]
    paths = (*folders, str(Path.cwd()))
    extend_import_path(paths)
    return paths


def joined(files: list[SpaceFile]) -> SpaceFile:
    """Return the files of `read_with_bases` as one space, in which each overrides its base."""
    file, *bases = files
    if not bases:
        return file
    base = joined(bases)
    try:
        # The count of bases gives each file's fork between old and added branches its own name.
        branches = _joined_branches(base.branches, file.branches, f"extends {len(bases)}")
        check_start(file.start, branches)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    return SpaceFile(
        path=file.path,
        branches=branches,
        settings=base.settings | file.settings,
        demo=base.demo | file.demo,
        paper=base.paper | file.paper,
        start=file.start + base.start,
    )


def _located(file: SpaceFile) -> SpaceFile:
    """Return the file with its relative paths resolved against its own folder."""
    folder = file.path.absolute().parent
    return replace(
        file,
        branches=[with_absolute_paths(branch, folder) for branch in file.branches],
        settings=resolve_paths(Settings, file.settings, folder),
        demo=resolve_paths(Settings, file.demo, folder),
        paper=resolve_paths(Settings, file.paper, folder),
    )


def changed_keys(file: SpaceFile) -> dict[str, Any]:
    """Return the keys of its base that a file changes, as if they had been typed."""
    if not file.extends:
        return {}
    return {key: domain.to_yaml() for key, domain in _changes(file.branches).items()}


def _is_added(branch: Branch) -> bool:
    """Return whether a branch of an extending file is a new one, and not a change to the base.

    It is new if it is in the portfolio, is an option of a `one_of` and so has a path, or names a
    model or a kind of features.
    """
    has_forking_key = any(key in branch.domains for key in FORKING_KEYS)
    return branch.in_portfolio or bool(branch.path) or has_forking_key


def _changes(branches: list[Branch]) -> dict[str, Domain]:
    """Return the domains that an extending file's branches set throughout its base.

    At most one branch holds such changes, since a file without `one_of` has only one to sample.
    """
    for branch in branches:
        if not _is_added(branch):
            return branch.domains
    return {}


def _joined_branches(base: list[Branch], extending: list[Branch], fork_name: str) -> list[Branch]:
    """Return the base's branches and the added ones, with the extending file's changes applied."""
    added: list[Branch] = []
    for branch in extending:
        if _is_added(branch):
            added += _completed(branch, base)
    branches = base
    if added:
        branches = _under_fork(base, fork_name, option=0) + _under_fork(added, fork_name, option=1)
    for key, domain in _changes(extending).items():
        branches = override(branches, key, domain)
    return branches


def _under_fork(branches: list[Branch], fork_name: str, option: int) -> list[Branch]:
    """Return the branches as one option of a new outermost fork."""
    return [replace(branch, path=((fork_name, option), *branch.path)) for branch in branches]


def _completed(branch: Branch, base: list[Branch]) -> list[Branch]:
    """Fill in the keys that an added branch leaves out, from similar branches of the base.

    Those similar branches are its donors, and the result has a branch for each. If it names a kind
    of features, the donors are merged into one.
    """
    donors = _similar_branches(branch, base)
    if "features.kind" in branch.domains:
        donors = [_for_new_features(donors, base)]
    names_model = "model.name" in branch.domains
    if not names_model and not all("model.name" in donor.domains for donor in donors):
        raise InputError(
            "an added branch needs a model.name. To give the portfolio's model more features, "
            "put them under portfolio:"
        )
    completed = []
    for donor in donors:
        # Both files may have a fork called one_of, and the forks of a path need distinct names.
        donor_path = tuple((f"{fork} of the base", option) for fork, option in donor.path)
        completed.append(
            replace(
                branch,
                domains=donor.domains | branch.domains,
                path=branch.path + donor_path,
                requested=True,
                # As with `model.name` on the command line, a named model is trained without a GPU.
                needs_gpu=branch.needs_gpu or (donor.needs_gpu and not names_model),
                optional=branch.optional or donor.optional,
            )
        )
    return completed


def _similar_branches(branch: Branch, base: list[Branch]) -> list[Branch]:
    """Return the branches of the base that are most like an added one.

    If it names a model, they are those of that model, or else those that the model can take over.
    Otherwise they are those on its side of the portfolio (in it, or outside it), or else all.
    """
    if "model.name" in branch.domains:
        name = branch.fixed("model.name")
        same_model = [other for other in base if other.fixed("model.name") == name]
        return same_model or branches_for(name, base)
    same_side = [other for other in base if other.in_portfolio == branch.in_portfolio]
    return same_side or base


def _for_new_features(donors: list[Branch], base: list[Branch]) -> Branch:
    """Return one donor for a new kind of features, with the keys that all `donors` share.

    A `features.*` key may suit only the donors' own kind. So it is kept only if the whole base
    shares it, as it may share a sample rate.
    """
    shared_by_base = _shared(base)
    domains = {
        key: domain
        for key, domain in _shared(donors).items()
        if key in shared_by_base or not key.startswith("features.")
    }
    # If every donor that reads audio summarises its frames over time, the model expects one row
    # for each clip. The new features then need a summary too.
    audio_donors = [donor for donor in donors if donor.fixed("features.kind") != PRECOMPUTED]
    if all(donor.fixed("features.pool", "none") != "none" for donor in audio_donors):
        domains.setdefault("features.pool", Choice(("mean",)))
    return Branch(domains)


def _shared(branches: list[Branch]) -> dict[str, Domain]:
    """Return the keys that have the same domain in all of these branches."""
    first, *others = branches
    return {
        key: domain
        for key, domain in first.domains.items()
        if all(other.domains.get(key) == domain for other in others)
    }
