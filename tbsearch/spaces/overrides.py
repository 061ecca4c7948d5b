"""Applies a key from the command line, or from a later section of a file, to a space's branches."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from tbsearch.config.options import unknown_key
from tbsearch.config.validation import NUMBERS
from tbsearch.errors import InputError
from tbsearch.features.config import PRECOMPUTED
from tbsearch.spaces.keys import COMMON_KEYS, model_keys, takes_fraction
from tbsearch.spaces.other_models import with_models
from tbsearch.spaces.space import Branch, Choice, Domain
from tbsearch.spaces.space_file import (
    FORKING_KEYS,
    PATH_KEYS,
    fork,
    is_searchable,
    is_text,
    parse_domain,
)
from tbsearch.spaces.yaml_reader import parse_yaml

_LIKE_THOUSANDS = r"[1-9],\d{3}|[1-9]\d,\d00"
"""Two choices that could be one number with a thousands separator, such as `2,500`.

After two digits only round hundreds match, so `44,100` does and `64,128` does not.
"""
_LIKE_A_DECIMAL = r"-?(0,\d+|\d+,\d*[1-9])([eE][-+]?\d+|m?s)?"
"""Two choices that could be one number with a decimal comma, such as `0,5` or `2,5ms`.

Unless it begins with `0,`, the decimals may not end in a zero, so `10,20` does not match.
"""


def with_keys(branches: list[Branch], keys: dict[str, Any]) -> list[Branch]:
    """Return the branches with every searchable key among `keys` applied."""
    for key in sorted(filter(is_searchable, keys), key=_forking_first):
        domain = _argument_domain(key, keys[key])
        domain = _located(key, domain, Path.cwd())
        branches = override(branches, key, domain)
    return branches


def comma_warnings(branches: list[Branch], keys: dict[str, Any]) -> list[str]:
    """Say how values such as `0,5` and `2,500` were read, since each could be a single number."""
    warnings = []
    for key, value in keys.items():
        # Only a searchable key's text is split at commas, and names are not mistaken for numbers.
        may_be_split_number = is_searchable(key) and isinstance(value, str) and not is_text(key)
        if not may_be_split_number:
            continue
        if single := _as_one_number(branches, key, value):
            warnings.append(
                f"{key}={value} was read as the two choices {value.replace(',', ' and ')}. For one "
                f"number, write {single}. For the choices without this warning, write [{value}]."
            )
    return warnings


def _as_one_number(branches: list[Branch], key: str, value: str) -> str | None:
    """Return the one number that a value with a comma may have been meant as, if there is one."""
    if re.fullmatch(_LIKE_A_DECIMAL, value):
        decimal = value.replace(",", ".")
        if any(takes_fraction(branch, key, parse_yaml(decimal, key)) for branch in branches):
            return decimal
    if re.fullmatch(_LIKE_THOUSANDS, value):
        return value.replace(",", "")
    return None


def comma_hint(error: str, keys: dict[str, Any]) -> str:
    """Return a sentence to add to an error, if it is about one half of a value such as `0,5`."""
    for key, value in keys.items():
        if error.startswith(f"{key}=") and re.fullmatch(r"\d+,\d+", str(value)):
            return f". {value} was read as two choices. {NUMBERS}."
    return ""


def with_absolute_paths(branch: Branch, folder: Path) -> Branch:
    """Return the branch with the paths of weights and encoders resolved against `folder`."""
    domains = {key: _located(key, domain, folder) for key, domain in branch.domains.items()}
    return replace(branch, domains=domains)


def _located(key: str, domain: Domain, folder: Path) -> Domain:
    """Return the domain with local paths made absolute: workers have another working directory."""
    if key not in PATH_KEYS:
        return domain
    values = []
    for value in domain.boundary_values:
        path = folder / Path(str(value)).expanduser()
        values.append(str(path) if path.exists() else value)
    return Choice(tuple(values))


def _argument_domain(key: str, value: Any) -> Domain:
    """Parse a value: `4,8` and a Python list are choices; other text is as in a space file."""
    if isinstance(value, Path):
        value = str(value)
    elif isinstance(value, str):
        if not value.strip():
            raise InputError(f"{key}= needs a value")
        # YAML would silently drop all that follows an unquoted # at the start of a word.
        if re.search(r"(^|\s)#", value) and not re.search("[\"']", value):
            raise InputError(f"{key}={value}: a # would begin a comment. Write '{key}=\"{value}\"'")
        # YAML needs brackets around a list such as `4,8`.
        is_bare_list = "," in value and value[0] not in "[{"
        text = f"[{value}]" if is_bare_list else value
        value = parse_yaml(text, source=key, is_text=is_text, key=key)
    if isinstance(value, list | tuple):
        value = {"choice": list(value)}
    return parse_domain(key, value)


def override(branches: list[Branch], key: str, domain: Domain) -> list[Branch]:
    """Return the branches with the user's domain for `key`, in each branch that accepts the key.

    `model.name` and `features.kind` instead choose which branches there are.
    """
    if key == "model.name":
        return with_models(branches, tuple(map(str, domain.boundary_values)))
    if key == "features.kind":
        return _with_feature_kinds(branches, domain)
    known_by_branch = [{*COMMON_KEYS, *model_keys(branch)} for branch in branches]
    if not any(key in known for known in known_by_branch):
        raise InputError(unknown_key(key, set().union(*known_by_branch)))
    return [
        _with_domain(branch, key, domain) if key in known else branch
        for branch, known in zip(branches, known_by_branch, strict=True)
    ]


def _with_feature_kinds(branches: list[Branch], domain: Domain) -> list[Branch]:
    """Return the branches for the kinds of features in `domain`.

    If the space has all those kinds, the other branches are dropped. Otherwise, each branch is
    copied once for each kind.
    """
    key = "features.kind"
    kinds = domain.boundary_values
    present = [branch.fixed(key) for branch in branches]
    if all(kind in present for kind in kinds):
        return [branch for branch in branches if branch.fixed(key) in kinds]
    # A branch of precomputed features has none of the keys that audio needs, so it is copied only
    # if there is no other.
    audio_branches = [branch for branch in branches if branch.fixed(key) != PRECOMPUTED]
    forked: list[Branch] = []
    for branch in audio_branches or branches:
        forked += fork(_with_domain(branch, key, domain))
    return forked


def _with_domain(branch: Branch, key: str, domain: Domain) -> Branch:
    return replace(branch, domains=branch.domains | {key: domain})


def _forking_first(key: str) -> int:
    """Return a sort key that puts `FORKING_KEYS` first, as they decide which other keys exist."""
    return FORKING_KEYS.index(key) if key in FORKING_KEYS else len(FORKING_KEYS)
