"""Reads space files into branches and settings."""

import math
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from tbsearch.base.files import read_start, read_text
from tbsearch.config.options import flatten, takes_text
from tbsearch.config.settings import Settings, setting_keys
from tbsearch.config.validation import NUMBERS
from tbsearch.errors import InputError, suggest
from tbsearch.protocol.candidate import SOUND_KEY
from tbsearch.spaces.shipped import find_space
from tbsearch.spaces.space import Branch, Choice, Domain, Range
from tbsearch.spaces.yaml_reader import LONGEST, parse_yaml

SECTIONS = ("features", "augment", "model", "train")
"""The sections that can be searched. Any other section of a file holds settings."""
FORKING_KEYS = ("model.name", "features.kind")
"""Each value of these is a branch of its own, since it decides which other keys make sense."""
PATH_KEYS = ("model.weights", "features.encoder")
"""Each names a local path if there is one, and otherwise a model on the hub."""
_CONDITIONS = ("needs", "optional")
_MOST_BRANCHES = 5_000
_ONCE_OPTIONAL = ("openai/whisper-base", "yamnet")
"""Before a branch could say so, these encoders were optional in any portfolio."""


@dataclass(frozen=True)
class SpaceFile:
    """A parsed space file, before the user's keys are applied and its values are checked."""

    path: Path
    branches: list[Branch]
    settings: dict[str, Any]
    demo: dict[str, Any]
    """Keys that shrink the search when it runs on the synthetic cohort."""
    paper: dict[str, Any]
    """Keys that restore the source paper's recipe, under `recipe=paper`."""
    start: tuple[dict[str, Any], ...]
    extends: str | None = None
    """The name or path of the space that this one adds to."""


def read_space(name: str | Path) -> SpaceFile:
    path = find_space(name)
    read_start(path, 4 * LONGEST)
    content = parse_yaml(read_text(path), path, is_text)
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold sections such as model: and features:")
    content.pop("description", None)
    try:
        demo = dotted_keys(content.pop("demo", None) or {})
        paper = dotted_keys(content.pop("paper", None) or {})
        start = _start(content.pop("start", None) or [])
        portfolio = content.pop("portfolio", None)
        extends = content.pop("extends", None)
        if not isinstance(extends, str | None):
            raise InputError(f"extends takes the name or the path of one space, not {extends}")
        first = expand(portfolio, place="portfolio.") if portfolio else []
        searched = {
            k: v for k, v in content.items() if _section(k) in (*SECTIONS, *_CONDITIONS, "one_of")
        }
        settings = dotted_keys({k: v for k, v in content.items() if k not in searched})
        first = [replace(branch, in_portfolio=True) for branch in first]
        rest = expand(searched) if _holds_keys(searched) or not (first or extends) else []
        branches = [b for branch in first + rest for b in fork(branch)]
        if not extends:
            branches = _as_in_earlier_releases(branches, "optional" in str(portfolio))
            check_start(start, branches)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path} refers to itself, or is nested too deeply") from None
    return SpaceFile(path, branches, settings, demo, paper, start, extends)


def _as_in_earlier_releases(branches: list[Branch], says_optional: bool) -> list[Branch]:
    """Let a copy of an earlier `auto`, which cannot say what is optional, go on as it did."""
    in_portfolio = [b.fixed("features.encoder") for b in branches if b.in_portfolio]
    encoders = [] if says_optional else [each for each in _ONCE_OPTIONAL if each in in_portfolio]
    result = []
    for branch in branches:
        if branch.fixed("features.encoder") in encoders:
            is_fine_tuned = branch.fixed("model.name") == "whisper"
            branch = replace(branch, optional=True, needs_gpu=branch.needs_gpu or is_fine_tuned)
        result.append(branch)
    return result


def _holds_keys(sections: dict[str, Any]) -> bool:
    return any(value is not None or is_searchable(key) for key, value in sections.items())


def _start(entries: Any) -> tuple[dict[str, Any], ...]:
    if not isinstance(entries, list):
        raise InputError("start must be a list of configurations")
    return tuple(map(dotted_keys, entries))


def check_start(start: tuple[dict[str, Any], ...], branches: list[Branch]) -> None:
    """Raise `InputError` unless each entry is a point of the space that is sampled."""
    for number, entry in enumerate(start, 1):
        fitting = [branch for branch in branches if not branch.in_portfolio]
        for key, value in entry.items():
            fitting = [branch for branch in fitting if branch.has({key: value})]
            if not fitting:
                raise InputError(
                    f"entry {number} of start has {key}={value}, which the space lacks"
                )


def dotted_keys(tree: Any) -> dict[str, Any]:
    """Return a run's keys as dotted ones. A section with nothing in it is left out."""
    empty = {*SECTIONS, *(key.partition(".")[0] for key in setting_keys() if "." in key)}
    return {k: v for k, v in flatten(tree).items() if not (v is None and k in empty)}


def is_text(key: str) -> bool:
    """Return whether a key's values are names or paths, even where they look like numbers."""
    return key in (
        *PATH_KEYS,
        SOUND_KEY,
        "features.source",
        "description",
        "extends",
    ) or takes_text(Settings, key)


def is_searchable(key: str) -> bool:
    return _section(key) in SECTIONS and "." in key


def expand(tree: Any, prefix: str = "", place: str = "") -> list[Branch]:
    """Return a branch for every combination of `one_of` options.

    An option's values replace those beside it.
    """
    if not isinstance(tree, dict):
        raise InputError(
            f"{prefix.rstrip('.') or 'one_of'} must hold key: value pairs, not {tree!r}"
        )
    alternatives: list[list[Branch]] = []
    given: set[str] = set()
    for name, value in sorted(tree.items(), key=lambda item: item[0] == "one_of"):
        key = f"{prefix}{name}"
        if name == "one_of" and value is None:
            continue
        if name == "one_of":
            if not isinstance(value, list) or not value:
                raise InputError(f"{key} must be a list of options")
            options = [
                replace(branch, path=((f"{place}{key}", index), *branch.path))
                for index, option in enumerate(value)
                for branch in expand(option, prefix, f"{place}{key}[{index}].")
            ]
            alternatives.append(options)
        elif name in _CONDITIONS and prefix != "model.":  # A model may have keys of these names.
            alternatives.append([_condition(name, value)])
        elif key in SECTIONS:
            alternatives.append(expand({} if value is None else value, f"{key}.", place))
        elif is_searchable(key):
            alternatives.append([Branch({key: parse_domain(key, value)})])
        else:
            raise InputError(f"{key} cannot be searched. {suggest(key, (*SECTIONS, *_CONDITIONS))}")
        if name != "one_of":
            keys = {each for branch in alternatives[-1] for each in branch.domains}
            if repeated := sorted(keys & given):
                raise InputError(f"{repeated[0]} is given twice, nested and dotted")
            given |= keys
        if math.prod(map(len, alternatives)) > _MOST_BRANCHES:
            raise InputError(f"the space has more than {_MOST_BRANCHES:,} branches")
    return [
        Branch(
            {key: domain for part in parts for key, domain in part.domains.items()},
            tuple(step for part in parts for step in part.path),
            needs_gpu=any(part.needs_gpu for part in parts),
            optional=any(part.optional for part in parts),
        )
        for parts in product(*alternatives)
    ]


def _condition(name: str, value: Any) -> Branch:
    """Return a branch without keys that says `needs: gpu` or `optional: true`."""
    if name == "needs":
        if value != "gpu":
            raise InputError(f"needs: {value} is unknown. A branch can say needs: gpu")
        return Branch({}, needs_gpu=True)
    if not isinstance(value, bool):
        raise InputError(f"optional is true or false, not {value}")
    return Branch({}, optional=value)


def fork(branch: Branch) -> list[Branch]:
    """Split a branch into one for each combination of the values of `FORKING_KEYS`."""
    branches = [branch]
    for key in FORKING_KEYS:
        if key in branch.domains and branch.domains[key].size > 1:
            values = branch.domains[key].boundary_values
            branches = [
                replace(
                    b,
                    domains=b.domains | {key: Choice((value,))},
                    path=(*b.path, (f"{key} of {values}", index)),
                )
                for b in branches
                for index, value in enumerate(values)
            ]
    return branches


def parse_domain(key: str, value: Any) -> Domain:
    """Parse a fixed value, `{choice: [...]}` or `{low, high, log}` into a domain."""
    if not isinstance(value, dict):
        return Choice((value,))
    for name in value:
        if isinstance(name, int):  # As from {low: 0,01, high: 1}.
            raise InputError(f"{key}: a comma has split a number. {NUMBERS}.")
        if name not in ("choice", "low", "high", "log"):
            raise InputError(
                f"{key}: unknown key {name}. {suggest(name, ['choice', 'low', 'high', 'log'])}"
            )
    if "choice" in value:
        if len(value) > 1 or not isinstance(value["choice"], list) or not value["choice"]:
            raise InputError(f"{key}: write a choice as {{choice: [a, b]}}, not {value}")
        return Choice(tuple({repr(option): option for option in value["choice"]}.values()))
    low = value.get("low")
    high = value.get("high")
    log = value.get("log", False)
    if not (
        isinstance(low, int | float) and isinstance(high, int | float) and low < high < math.inf
    ):
        raise InputError(f"{key}: a range needs two numbers with low < high, got {value}")
    if not isinstance(log, bool) or (log and low <= 0):
        raise InputError(f"{key}: log is true or false, and needs low above 0; got {value}")
    return Range(low, high, log)


def _section(key: object) -> str:
    return str(key).partition(".")[0]
