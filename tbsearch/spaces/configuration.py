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
    settings: Settings
    space: Space
    import_paths: tuple[str, ...] = ()
    """Where a user's own classes are looked for, besides the installed packages."""
    pinned: dict[str, Any] = field(default_factory=dict)
    """Training keys that replace those of the winners from which a forward search starts."""
    notes: tuple[str, ...] = ()
    """Warnings of how keys were read, and of what was left out of the space on this machine."""
    begun_in_format: int = RunConfig.FORMAT
    left_out: tuple[str, ...] = ()
    """Warnings of missing branches that only a budget beyond the portfolio would reach."""

    @property
    def task(self) -> Task:
        return task_of_branch(self.space.branches[0])

    @cached_property
    def models(self) -> set[str]:
        """Every `model.name` that a trial can have."""
        if start := self.settings.sfs.start:
            winners = RunFolder(start).last_finished.read_all_winners().values()
            return {winner.params["model.name"] for winner in winners}
        return {branch.fixed("model.name") for branch in self.space.branches}

    def within_reach(self, has_gpu: Callable[[], bool]) -> "Configuration":
        """Return the configuration without the branches that need a GPU, if there is none."""
        if all(branch.needs_gpu for branch in self.space.branches) and not has_gpu():
            note = "Every branch needs a GPU, and there is none. They are trained on the CPU."
            return replace(self, notes=(note, *self.notes))
        available = Available(list(self.space.branches))
        return self.keeping(available.without(partial(missing_gpu, has_gpu=cache(has_gpu))))

    def keeping(self, available: Available) -> "Configuration":
        """Return the configuration with only these branches, and with warnings of the others."""
        space = replace(self.space, branches=tuple(available.branches))
        now = [why for branch, why in available.left_out if self.space.is_always_tried(branch)]
        later = [why for _, why in available.left_out if why not in now]
        return replace(
            self,
            space=space,
            notes=tuple(dict.fromkeys([*now, *self.notes])),
            left_out=tuple(dict.fromkeys([*self.left_out, *later])),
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
        branches = tuple(
            Branch(
                {key: parse_domain(key, value) for key, value in branch.keys.items()},
                tuple((str(name), int(index)) for name, index in branch.path),
                branch.in_portfolio,
                branch.requested,
            )
            for branch in config.branches
        )
        paths = tuple(dict.fromkeys([*config.import_paths, str(Path.cwd())]))
        extend_import_path(paths)
        return Configuration(
            config.space,
            config.parsed_settings,
            Space(branches, tuple(config.start)),
            paths,
            config.pinned,
            tuple(config.notes),
            config.begun_in_format,
            tuple(config.left_out),
        )


def configure(space: str | Path, keys: dict[str, Any], demo: bool = True) -> Configuration:
    """Return the checked configuration of a space file and the user's keys.

    Later sources win: the file, its `paper` section under `recipe=paper`, its `demo` section if
    there is no data, then `keys`.
    """
    files = read_with_bases(space)
    given = resolve_paths(Settings, dotted_keys(keys), Path.cwd())
    paths = import_paths(files)
    file = joined(files)
    layers = _layers(file, given, demo)

    branches = file.branches
    try:
        for layer in layers:
            branches = with_keys(branches, layer)
        available = Available(branches).without(unsuited_keys)
        branches = [validate_branch(branch) for branch in available.branches]
    except InputError as error:
        blamed = f"{file.path}: " if _is_fault_of_file(file.branches, error) else ""
        raise InputError(f"{blamed}{error}{comma_hint(str(error), given)}") from None
    merged = {k: v for layer in layers for k, v in layer.items() if not is_searchable(k)}
    settings = _settings(merged, file.path, set(given))
    if demo and not settings.data.manifest:
        settings = _settings(synthetic_keys(settings.synthetic) | merged, file.path, set(given))
    _refuse_mixed_tasks(branches)
    branches = with_sources(branches, settings.data.embeddings)
    available = replace(available, branches=_distinct(branches))
    if "features.encoder" not in given:  # One that the user asked for is not optional.
        available = available.without(partial(missing_encoder, tried={}))
    searched = Space(tuple(available.branches), file.start)
    notes = [note for layer in layers for note in comma_warnings(available.branches, layer)]
    notes += check_given_keys(changed_keys(files[0]) | given, searched, settings.search)
    configuration = Configuration(file.path.stem, settings, searched, paths, notes=tuple(notes))
    configuration = configuration.keeping(available)
    return _continuing(configuration, given) if settings.sfs.start else configuration


def _distinct(branches: list[Branch]) -> list[Branch]:
    by_content = {
        digest(b.in_portfolio, {k: d.to_yaml() for k, d in b.domains.items()}): b for b in branches
    }
    return list(by_content.values())


def _layers(file: SpaceFile, given: dict[str, Any], demo: bool) -> list[dict[str, Any]]:
    """Return the sets of keys that apply, the weakest first."""
    stated = dict(file.settings)
    paper = file.paper
    small = file.demo
    # A key that the user gives lifts the space's own key that would override it.
    if given.get("search.sampler") == "grid":
        given.setdefault("search.trials", None)
    if "search.grace" in given:
        given.setdefault("search.grace_steps", None)
    if paper and isinstance(weights := (stated | given).get("pretrain.weights"), Path):
        stated.setdefault("recipe", _recipe_of(RunFolder(weights)))
    chosen = stated | given
    return [
        stated,
        paper if chosen.get("recipe") == "paper" else {},
        small if demo and not chosen.get("data.manifest") else {},
        given,
    ]


def _recipe_of(weights: RunFolder) -> str:
    """Return the recipe that pre-trained weights fit. In format 1, every space was the paper's."""
    if not weights.config.is_file():
        return "default"
    return str(weights.read_config().settings.get("recipe", "paper"))


def _refuse_mixed_tasks(branches: list[Branch]) -> None:
    domains = [branch.domains.get("train.task", Choice((DEFAULT_TASK,))) for branch in branches]
    if len({task for domain in domains for task in domain.boundary_values}) > 1:
        raise InputError("train.task must be the same throughout a space")


def _continuing(configuration: Configuration, given: dict[str, Any]) -> Configuration:
    """Return the configuration of a forward search that starts from an earlier run.

    That run decides the models, features and splits. Other searchable keys are pinned.
    """
    assert configuration.settings.sfs.start
    earlier = RunFolder(configuration.settings.sfs.start).last_finished
    pinned = {}
    earlier.read_winners()
    for key in given:
        if key.startswith(("model.", "features.", "folds.")) and key != "folds.file":
            raise InputError(f"{key} cannot be set with sfs.start, which takes it from that run")
        if is_searchable(key):
            domain = configuration.space.branches[0].domains.get(key)
            if domain is None or domain.size > 1:
                raise InputError(f"With sfs.start, {key} needs one value and a space that has it")
            pinned[key] = domain.boundary_values[0]
    paths = (*configuration.import_paths, *earlier.read_config().import_paths)
    extend_import_path(paths)
    return replace(configuration, import_paths=paths, pinned=pinned)


def _settings(keys: dict[str, Any], file: Path, given: set[str]) -> Settings:
    known = setting_keys()
    for key in (key for key in keys if key not in known):
        message = unknown_key(key, {*known, *COMMON_KEYS, "data", "model.name", "description"})
        raise InputError(message if key in given else f"{file}: {message}")
    return build(Settings, keys)


def _is_fault_of_file(branches: list[Branch], error: InputError) -> bool:
    """Return whether the file alone gives the same error."""
    try:
        for branch in branches:
            validate_branch(branch)
    except InputError as own:
        return str(own) == str(error)
    return False
