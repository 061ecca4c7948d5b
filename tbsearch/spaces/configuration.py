"""Joins a space file and the user's keys into a checked configuration."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from tbsearch.base.files import digest
from tbsearch.config.options import build, resolve_paths, unknown_key
from tbsearch.config.settings import Settings, setting_keys
from tbsearch.data.synthetic import synthetic_keys
from tbsearch.errors import InputError
from tbsearch.results.config import BranchRecord, RunConfig
from tbsearch.results.folder import RunFolder
from tbsearch.spaces.availability import Available, missing_encoder, missing_gpu, unsuited_keys
from tbsearch.spaces.embeddings import with_sources
from tbsearch.spaces.extending import changed_keys, import_paths, joined, read_with_bases
from tbsearch.spaces.idle_keys import check_given_keys
from tbsearch.spaces.keys import COMMON_KEYS, task_of_branch, validate_branch
from tbsearch.spaces.overrides import comma_hint, comma_warnings, with_keys
from tbsearch.spaces.space import Branch, Choice, Space
from tbsearch.spaces.space_file import (
    SpaceFile,
    dotted_keys,
    is_searchable,
    parse_domain,
)
from tbsearch.tasks.interface import Task
from tbsearch.tasks.registry import DEFAULT_TASK
from trainables.catalogue import extend_import_path


@dataclass(frozen=True)
class Configuration:
    """A run's checked settings and search space."""

    name: str
    """The space's name, which is its file's without the suffix."""
    settings: Settings
    space: Space
    import_paths: tuple[str, ...] = ()
    """Where a user's own classes are looked for, besides the installed packages."""
    pinned: dict[str, Any] = field(default_factory=dict)
    """Training keys that replace those of the winners from which a forward search starts."""
    notes: tuple[str, ...] = ()
    """Warnings of how keys were read, and of what was left out of the space on this machine."""
    begun_in_format: int = RunConfig.FORMAT
    """The stored files' format when the run began. A resumed run trains as it did then."""
    left_out: tuple[str, ...] = ()
    """Warnings of left-out branches, shown only if the search goes on past its portfolio.

    The portfolio is the fixed list of configurations that a space tries first.
    """

    @property
    def task(self) -> Task:
        """Classification or detection. All branches have the same task."""
        return task_of_branch(self.space.branches[0])

    @cached_property
    def models(self) -> set[str]:
        """Every `model.name` that a trial can have."""
        if start := self.settings.sfs.start:  # The models are then those of an earlier run.
            winners = RunFolder(start).last_finished.read_all_winners().values()
            return {winner.params["model.name"] for winner in winners}
        return {branch.fixed("model.name") for branch in self.space.branches}

    def within_reach(self, has_gpu: Callable[[], bool]) -> "Configuration":
        """Return the configuration without the branches that need a GPU, if there is none.

        If that would leave no branch, all of them stay, with a warning.
        """
        if all(branch.needs_gpu for branch in self.space.branches) and not has_gpu():
            note = "Every branch needs a GPU, and there is none. They are trained on the CPU."
            return replace(self, notes=(note, *self.notes))
        available = Available(list(self.space.branches))
        # With `cache`, the machines are asked once, and not for each branch.
        available = available.without(partial(missing_gpu, has_gpu=cache(has_gpu)))
        return self.keeping(available)

    def keeping(self, available: Available) -> "Configuration":
        """Return the configuration with only these branches, and with warnings of the others.

        A warning goes to `notes` if any run would have tried the branch, and else to `left_out`.
        """
        space = replace(self.space, branches=tuple(available.branches))
        shown_always = [
            reason for branch, reason in available.left_out if self.space.is_always_tried(branch)
        ]
        beyond_portfolio = [
            reason for _, reason in available.left_out if reason not in shown_always
        ]
        # Several branches may go for one reason, so `dict.fromkeys` drops the repeats.
        return replace(
            self,
            space=space,
            notes=tuple(dict.fromkeys([*shown_always, *self.notes])),
            left_out=tuple(dict.fromkeys([*self.left_out, *beyond_portfolio])),
        )

    def config_fields(self) -> dict[str, Any]:
        """Return the fields of `RunConfig` that hold this configuration."""
        branches = [
            BranchRecord(
                path=[list(step) for step in branch.path],
                keys={key: domain.to_yaml() for key, domain in branch.domains.items()},
                in_portfolio=branch.in_portfolio,
                requested=branch.requested,
            )
            for branch in self.space.branches
        ]
        return {
            "space": self.name,
            # A run folder does not record its own path, so that it can be moved.
            "settings": self.settings.model_dump(mode="json", exclude={"out"}),
            "branches": branches,
            "start": list(self.space.start),
            "import_paths": list(self.import_paths),
            "pinned": self.pinned,
            "notes": list(self.notes),
            "left_out": list(self.left_out),
            "begun_in_format": self.begun_in_format,
        }

    @staticmethod
    def from_config(config: RunConfig) -> "Configuration":
        """Return a run's stored configuration, and make its user's classes importable."""
        branches = tuple(
            Branch(
                domains={key: parse_domain(key, value) for key, value in branch.keys.items()},
                path=tuple((str(name), int(index)) for name, index in branch.path),
                in_portfolio=branch.in_portfolio,
                requested=branch.requested,
            )
            for branch in config.branches
        )
        paths = tuple(dict.fromkeys([*config.import_paths, str(Path.cwd())]))
        extend_import_path(paths)
        return Configuration(
            name=config.space,
            settings=config.parsed_settings,
            space=Space(branches, tuple(config.start)),
            import_paths=paths,
            pinned=config.pinned,
            notes=tuple(config.notes),
            begun_in_format=config.begun_in_format,
            left_out=tuple(config.left_out),
        )


def configure(space: str | Path, keys: dict[str, Any], demo: bool = True) -> Configuration:
    """Return the checked configuration of a space file and the user's keys.

    Later sources win: the file, its `paper` section under `recipe=paper`, its `demo` section if
    there is no data, then `keys`. `demo=False` is for a job that never falls back on the synthetic
    cohort, so that no keys for that cohort apply.
    """
    files = read_with_bases(space)
    user_keys = resolve_paths(Settings, dotted_keys(keys), Path.cwd())
    paths = import_paths(files)
    file = joined(files)
    user_keys = _with_lifted_keys(user_keys)
    layers = _layers(file, user_keys, demo)

    available = _checked_branches(file, layers, user_keys)
    settings = _layered_settings(file, layers, user_keys, demo)
    _refuse_mixed_tasks(available.branches)
    branches = with_sources(available.branches, settings.data.embeddings)
    available = replace(available, branches=_distinct(branches))
    if "features.encoder" not in user_keys:  # An encoder that the user asked for is not optional.
        available = available.without(partial(missing_encoder, tried={}))

    searched = Space(tuple(available.branches), file.start)
    notes = [note for layer in layers for note in comma_warnings(available.branches, layer)]
    # The keys that the user's own file changes in its base are checked as if they had been typed.
    given_keys = changed_keys(files[0]) | user_keys
    notes += check_given_keys(given_keys, searched, settings.search)
    configuration = Configuration(file.path.stem, settings, searched, paths, notes=tuple(notes))
    configuration = configuration.keeping(available)  # This adds the warnings of left-out branches.
    if settings.sfs.start:
        return _starting_from_earlier_run(configuration, user_keys)
    return configuration


def _checked_branches(
    file: SpaceFile, layers: list[dict[str, Any]], user_keys: dict[str, Any]
) -> Available:
    """Apply the searchable keys of `_layers` to the file's branches, and validate the result."""
    branches = file.branches
    try:
        for layer in layers:
            branches = with_keys(branches, layer)
        available = Available(branches).without(unsuited_keys)
        branches = [validate_branch(branch) for branch in available.branches]
    except InputError as error:
        prefix = f"{file.path}: " if _is_fault_of_file(file.branches, error) else ""
        raise InputError(f"{prefix}{error}{comma_hint(str(error), user_keys)}") from None
    return replace(available, branches=branches)


def _layered_settings(
    file: SpaceFile, layers: list[dict[str, Any]], user_keys: dict[str, Any], demo: bool
) -> Settings:
    """Return the settings that the layers' other keys, which are not searchable, give together."""
    merged: dict[str, Any] = {}
    for layer in layers:
        merged |= {key: value for key, value in layer.items() if not is_searchable(key)}
    settings = _settings(merged, file.path, set(user_keys))
    if demo and not settings.data.manifest:
        # The `data.*` keys that read the synthetic cohort depend on the `synthetic.*` keys, so
        # the settings are built a second time.
        merged = synthetic_keys(settings.synthetic) | merged
        settings = _settings(merged, file.path, set(user_keys))
    return settings


def _distinct(branches: list[Branch]) -> list[Branch]:
    """Return the branches without repeats, which overriding a key can create.

    A branch in the portfolio is no repeat of one outside it.
    """
    by_content: dict[str, Branch] = {}
    for branch in branches:
        domains = {key: domain.to_yaml() for key, domain in branch.domains.items()}
        by_content[digest(branch.in_portfolio, domains)] = branch
    return list(by_content.values())


def _with_lifted_keys(user_keys: dict[str, Any]) -> dict[str, Any]:
    """Return the user's keys, with a null for each key of a space file that would defeat one.

    The file's `search.trials` would cut a grid short, and its `search.grace_steps` would be used
    in place of the user's `search.grace`.
    """
    keys = dict(user_keys)
    if keys.get("search.sampler") == "grid":
        keys.setdefault("search.trials", None)
    if "search.grace" in keys:
        keys.setdefault("search.grace_steps", None)
    return keys


def _layers(file: SpaceFile, user_keys: dict[str, Any], demo: bool) -> list[dict[str, Any]]:
    """Return the sets of keys that apply. Each overrides those before it."""
    file_keys = dict(file.settings)
    weights = (file_keys | user_keys).get("pretrain.weights")
    # Pre-trained weights fit only the features and scaling that they were trained with, so the
    # recipe of their pre-training becomes the default.
    if file.paper and isinstance(weights, Path):
        file_keys.setdefault("recipe", _recipe_of(RunFolder(weights)))
    combined = file_keys | user_keys
    layers = [file_keys]
    if combined.get("recipe") == "paper":
        layers.append(file.paper)
    if demo and not combined.get("data.manifest"):
        layers.append(file.demo)
    layers.append(user_keys)
    return layers


def _recipe_of(weights: RunFolder) -> str:
    """Return the recipe that pre-trained weights fit, or the default if they have no record."""
    if not weights.config.is_file():
        return "default"
    # Format 1 stored no recipe, and every space was then the paper's.
    return str(weights.read_config().settings.get("recipe", "paper"))


def _refuse_mixed_tasks(branches: list[Branch]) -> None:
    domains = [branch.domains.get("train.task", Choice((DEFAULT_TASK,))) for branch in branches]
    if len({task for domain in domains for task in domain.boundary_values}) > 1:
        raise InputError("train.task must be the same throughout a space")


def _starting_from_earlier_run(
    configuration: Configuration, user_keys: dict[str, Any]
) -> Configuration:
    """Return the configuration of a forward search that starts from an earlier run.

    That run decides the models, features and splits. The user's other searchable keys go into
    `pinned`. `folds.file` is let through, and its splits are later checked to be that run's.
    """
    assert configuration.settings.sfs.start
    earlier = RunFolder(configuration.settings.sfs.start).last_finished
    earlier.read_winners()  # This raises an error if that run has no winners.
    pinned = {}
    for key in user_keys:
        if key.startswith(("model.", "features.", "folds.")) and key != "folds.file":
            raise InputError(f"{key} cannot be set with sfs.start, which takes it from that run")
        if is_searchable(key):
            # The branches hold the user's value, parsed and checked. The first stands for all.
            domain = configuration.space.branches[0].domains.get(key)
            if domain is None or domain.size > 1:
                raise InputError(f"With sfs.start, {key} needs one value and a space that has it")
            pinned[key] = domain.boundary_values[0]
    paths = (*configuration.import_paths, *earlier.read_config().import_paths)
    extend_import_path(paths)
    return replace(configuration, import_paths=paths, pinned=pinned)


def _settings(keys: dict[str, Any], file: Path, from_user: set[str]) -> Settings:
    """Build the settings. An unknown key is blamed on the file, unless it is `from_user`."""
    known = setting_keys()
    for key in keys:
        if key not in known:
            # A misspelt key may have been meant as any key of a file, and not only as a setting.
            message = unknown_key(key, {*known, *COMMON_KEYS, "data", "model.name", "description"})
            raise InputError(message if key in from_user else f"{file}: {message}")
    return build(Settings, keys)


def _is_fault_of_file(branches: list[Branch], error: InputError) -> bool:
    """Return whether the file's own branches give the same error, without any key applied."""
    try:
        for branch in branches:
            validate_branch(branch)
    except InputError as file_error:
        return str(file_error) == str(error)
    return False
