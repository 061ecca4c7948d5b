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
"""The keys whose value is a local path if that exists, and otherwise a model on Hugging Face."""
_TEXT_KEYS = (*PATH_KEYS, SOUND_KEY, "features.source", "description", "extends")
"""The keys, other than settings, whose values are text even if they look like numbers."""
_CONDITIONS = ("needs", "optional")
"""The entries of a branch that say when a search may leave it out."""
_MOST_BRANCHES = 5_000
"""The limit on a file's branches, whose number multiplies with each `one_of`."""
_ONCE_OPTIONAL = ("openai/whisper-base", "yamnet")
"""Before space files had the key `optional`, these encoders were optional in any portfolio."""
_MOST_BYTES_PER_CHARACTER = 4
"""UTF-8's longest character, which turns a limit on characters into one on a file's size."""


@dataclass(frozen=True)
class SpaceFile:
    """A parsed space file, before the user's keys are applied and its values are checked."""

    path: Path
    branches: list[Branch]
    settings: dict[str, Any]
    """The keys that are not searched, in dotted form."""
    demo: dict[str, Any]
    """Keys that shrink the search when it runs on the synthetic cohort."""
    paper: dict[str, Any]
    """Keys that restore the source paper's recipe, under `recipe=paper`."""
    start: tuple[dict[str, Any], ...]
    """Configurations that are known to be good, with which sampling begins."""
    extends: str | None = None
    """The name or path of the space that this one adds to."""


def read_space(name: str | Path) -> SpaceFile:
    """Read one space file, without the space that it may extend."""
    path = find_space(name)
    read_start(path, _MOST_BYTES_PER_CHARACTER * LONGEST)  # This refuses a file that is too large.
    content = parse_yaml(read_text(path), path, is_text)
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold sections such as model: and features:")
    content.pop("description", None)  # It is only for the list that `tbsearch spaces` prints.
    try:
        demo = dotted_keys(content.pop("demo", None) or {})
        paper = dotted_keys(content.pop("paper", None) or {})
        start = _starting_entries(content.pop("start", None) or [])
        portfolio = content.pop("portfolio", None)
        extends = content.pop("extends", None)
        if not isinstance(extends, str | None):
            raise InputError(f"extends takes the name or the path of one space, not {extends}")
        branches = _portfolio_branches(portfolio)
        searched = {key: value for key, value in content.items() if _describes_branches(key)}
        settings = dotted_keys(
            {key: value for key, value in content.items() if key not in searched}
        )
        # A file with only a portfolio, or only a base, gets no further branch. A file with nothing
        # at all gets an empty one, which the user's keys can fill.
        if _holds_keys(searched) or not (branches or extends):
            branches += expand(searched)
        branches = [forked for branch in branches for forked in fork(branch)]
        # Earlier releases had neither key, so only a file without them can come from one.
        if not extends and not _has_key(portfolio, "optional"):
            branches = _as_in_earlier_releases(branches)
        if not extends:  # An extending file's `start` is checked once it is joined to its base.
            check_start(start, branches)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path} refers to itself, or is nested too deeply") from None
    return SpaceFile(path, branches, settings, demo, paper, start, extends)


def _portfolio_branches(portfolio: Any) -> list[Branch]:
    """Return the branches of the section `portfolio`, whose configurations are all tried first."""
    if not portfolio:
        return []
    return [replace(branch, in_portfolio=True) for branch in expand(portfolio, place="portfolio.")]


def _describes_branches(key: str) -> bool:
    """Return whether a top-level key of a file belongs to its branches, and not to its settings."""
    return _section(key) in (*SECTIONS, *_CONDITIONS, "one_of")


def _as_in_earlier_releases(branches: list[Branch]) -> list[Branch]:
    """Make optional each branch whose encoder is in both `_ONCE_OPTIONAL` and the portfolio.

    If such a branch fine-tunes Whisper, it also needs a GPU. A user's copy of an earlier `auto`
    space says neither of these things, and must go on working as it did.
    """
    in_portfolio = [branch.fixed("features.encoder") for branch in branches if branch.in_portfolio]
    encoders = [encoder for encoder in _ONCE_OPTIONAL if encoder in in_portfolio]
    result = []
    for branch in branches:
        if branch.fixed("features.encoder") in encoders:
            is_fine_tuned = branch.fixed("model.name") == "whisper"
            branch = replace(branch, optional=True, needs_gpu=branch.needs_gpu or is_fine_tuned)
        result.append(branch)
    return result


def _has_key(content: Any, key: str) -> bool:
    """Return whether a part of a YAML file has this key, at any depth."""
    if isinstance(content, dict):
        return key in content or _has_key(list(content.values()), key)
    if isinstance(content, list):
        return any(_has_key(item, key) for item in content)
    return False


def _holds_keys(sections: dict[str, Any]) -> bool:
    """Return whether these top-level entries of a file set anything.

    A null `model:` is an empty section, but a null `model.max_depth:` gives that key a value.
    """
    return any(value is not None or is_searchable(key) for key, value in sections.items())


def _starting_entries(entries: Any) -> tuple[dict[str, Any], ...]:
    if not isinstance(entries, list):
        raise InputError("start must be a list of configurations")
    return tuple(map(dotted_keys, entries))


def check_start(start: tuple[dict[str, Any], ...], branches: list[Branch]) -> None:
    """Raise `InputError` unless each entry of `start` fits a branch outside the portfolio."""
    for number, entry in enumerate(start, 1):
        fitting = [branch for branch in branches if not branch.in_portfolio]
        for key, value in entry.items():
            fitting = [branch for branch in fitting if branch.has({key: value})]
            if not fitting:
                raise InputError(
                    f"entry {number} of start has {key}={value}, which the space lacks"
                )


def dotted_keys(tree: Any) -> dict[str, Any]:
    """Return nested keys in dotted form, such as `search.trials`, without empty sections."""
    sections = set(SECTIONS) | {_section(key) for key in setting_keys() if "." in key}
    return {
        key: value
        for key, value in flatten(tree).items()
        if not (key in sections and value is None)
    }


def is_text(key: str) -> bool:
    """Return whether a key's values are names or paths, even where they look like numbers."""
    return key in _TEXT_KEYS or takes_text(Settings, key)


def is_searchable(key: str) -> bool:
    """Return whether a dotted key is in one of `SECTIONS`, and so belongs to the branches."""
    return _section(key) in SECTIONS and "." in key


def expand(tree: Any, prefix: str = "", place: str = "") -> list[Branch]:
    """Return a branch for every combination of `one_of` options.

    An option's values replace those that stand beside its `one_of`. `prefix` is the section that
    `tree` is in, such as `model.`. `place` is where it is in the file, which names its forks.
    """
    if not isinstance(tree, dict):
        raise InputError(
            f"{prefix.rstrip('.') or 'one_of'} must hold key: value pairs, not {tree!r}"
        )
    # Each entry of the tree gives a list of alternatives. A branch takes one from every list.
    alternatives: list[list[Branch]] = []
    seen_keys: set[str] = set()
    # `one_of` comes last, so that its values replace the others.
    for name, value in sorted(tree.items(), key=lambda item: item[0] == "one_of"):
        if name == "one_of":
            if value is None:  # An empty `one_of:` is ignored, like an empty section.
                continue
            alternatives.append(_expand_options(value, prefix, place))
        else:
            branches = _expand_entry(name, value, prefix, place)
            keys = {key for branch in branches for key in branch.domains}
            if repeated := sorted(keys & seen_keys):
                raise InputError(f"{repeated[0]} is given twice, nested and dotted")
            seen_keys |= keys
            alternatives.append(branches)
        if math.prod(map(len, alternatives)) > _MOST_BRANCHES:
            raise InputError(f"the space has more than {_MOST_BRANCHES:,} branches")
    return [_merged(parts) for parts in product(*alternatives)]


def _expand_options(options: Any, prefix: str, place: str) -> list[Branch]:
    """Return the branches of all options of a `one_of`, each with its option first in its path."""
    key = f"{prefix}one_of"
    if not isinstance(options, list) or not options:
        raise InputError(f"{key} must be a list of options")
    fork_name = f"{place}{key}"
    branches = []
    for index, option in enumerate(options):
        for branch in expand(option, prefix, f"{fork_name}[{index}]."):
            branches.append(replace(branch, path=((fork_name, index), *branch.path)))
    return branches


def _expand_entry(name: Any, value: Any, prefix: str, place: str) -> list[Branch]:
    """Return the branches of a condition, a section or a single key."""
    key = f"{prefix}{name}"
    if name in _CONDITIONS and prefix != "model.":  # A model may have keys of these names.
        return [_condition(name, value)]
    if key in SECTIONS:
        return expand({} if value is None else value, f"{key}.", place)
    if is_searchable(key):
        return [Branch({key: parse_domain(key, value)})]
    raise InputError(f"{key} cannot be searched. {suggest(key, (*SECTIONS, *_CONDITIONS))}")


def _merged(parts: tuple[Branch, ...]) -> Branch:
    """Return one branch with the keys, paths and conditions of all parts. Later keys win."""
    return Branch(
        domains={key: domain for part in parts for key, domain in part.domains.items()},
        path=tuple(step for part in parts for step in part.path),
        needs_gpu=any(part.needs_gpu for part in parts),
        optional=any(part.optional for part in parts),
    )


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
            branches = [child for parent in branches for child in _split(parent, key, values)]
    return branches


def _split(branch: Branch, key: str, values: tuple[Any, ...]) -> list[Branch]:
    """Return a copy of the branch for each of these values of a key, under a new fork."""
    copies = []
    for index, value in enumerate(values):
        domains = branch.domains | {key: Choice((value,))}
        path = (*branch.path, (f"{key} of {values}", index))
        copies.append(replace(branch, domains=domains, path=path))
    return copies


def parse_domain(key: str, value: Any) -> Domain:
    """Parse a fixed value, `{choice: [...]}` or `{low, high, log}` into a domain."""
    if not isinstance(value, dict):
        return Choice((value,))
    for name in value:
        if isinstance(name, int):  # YAML reads the 01 of {low: 0,01, high: 1} as a key.
            raise InputError(f"{key}: a comma has split a number. {NUMBERS}.")
        if name not in ("choice", "low", "high", "log"):
            raise InputError(
                f"{key}: unknown key {name}. {suggest(name, ['choice', 'low', 'high', 'log'])}"
            )
    if "choice" in value:
        if len(value) > 1 or not isinstance(value["choice"], list) or not value["choice"]:
            raise InputError(f"{key}: write a choice as {{choice: [a, b]}}, not {value}")
        # Repeats are dropped by `repr`, which keeps 1, 1.0 and true apart.
        distinct = {repr(option): option for option in value["choice"]}
        return Choice(tuple(distinct.values()))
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
