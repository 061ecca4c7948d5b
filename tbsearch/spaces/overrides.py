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


def with_keys(branches: list[Branch], keys: dict[str, Any]) -> list[Branch]:
    """Return the branches with every searchable key among `keys` applied."""
    for key in sorted(filter(is_searchable, keys), key=_forking_first):
        domain = _located(key, _argument_domain(key, keys[key]), Path.cwd())
        branches = override(branches, key, domain)
    return branches


def comma_warnings(branches: list[Branch], keys: dict[str, Any]) -> list[str]:
    """Say how values such as `0,5` and `2,500` were read, since each could be a single number."""
    warnings = []
    for key, value in keys.items():
        if not (is_searchable(key) and isinstance(value, str)) or is_text(key):
            continue
        single = None
        if re.fullmatch(r"[1-9],\d{3}|[1-9]\d,\d00", value):
            single = value.replace(",", "")
        if re.fullmatch(r"-?(0,\d+|\d+,\d*[1-9])([eE][-+]?\d+|m?s)?", value):
            decimal = value.replace(",", ".")
            if any(takes_fraction(branch, key, parse_yaml(decimal, key)) for branch in branches):
                single = decimal
        if single:
            warnings.append(
                f"{key}={value} was read as the two choices {value.replace(',', ' and ')}. For one "
                f"number, write {single}. For the choices without this warning, write [{value}]."
            )
    return warnings


def comma_hint(error: str, keys: dict[str, Any]) -> str:
    """Return a sentence to add to an error, if that is of one half of a value such as `0,5`."""
    for key, value in keys.items():
        if error.startswith(f"{key}=") and re.fullmatch(r"\d+,\d+", str(value)):
            return f". {value} was read as two choices. {NUMBERS}."
    return ""


def with_absolute_paths(branch: Branch, folder: Path) -> Branch:
    """Return the branch with the paths of weights and encoders resolved against `folder`."""
    return replace(branch, domains={k: _located(k, d, folder) for k, d in branch.domains.items()})


def _located(key: str, domain: Domain, folder: Path) -> Domain:
    """Return the domain with local paths made absolute: workers have another working directory."""
    if key not in PATH_KEYS:
        return domain
    paths = [(value, folder / Path(str(value)).expanduser()) for value in domain.boundary_values]
    return Choice(tuple(str(path) if path.exists() else value for value, path in paths))


def _argument_domain(key: str, value: Any) -> Domain:
    """Parse a value: `4,8` and a Python list are choices; other text is as in a space file."""
    if isinstance(value, Path):
        value = str(value)
    elif isinstance(value, str):
        if not value.strip():
            raise InputError(f"{key}= needs a value")
        if re.search(r"(^|\s)#", value) and not re.search("[\"']", value):
            raise InputError(f"{key}={value}: a # would begin a comment. Write '{key}=\"{value}\"'")
        is_bare_list = "," in value and value[0] not in "[{"
        value = parse_yaml(f"[{value}]" if is_bare_list else value, key, is_text, key)
    return parse_domain(key, {"choice": list(value)} if isinstance(value, list | tuple) else value)


def override(branches: list[Branch], key: str, domain: Domain) -> list[Branch]:
    """Return the branches with the user's domain for `key`, in each branch that has such a key."""
    if key == "model.name":
        return with_models(branches, tuple(map(str, domain.boundary_values)))
    if key in FORKING_KEYS and all(
        any(b.fixed(key) == v for b in branches) for v in domain.boundary_values
    ):
        return [branch for branch in branches if branch.fixed(key) in domain.boundary_values]
    if key == "features.kind":  # A branch for files has none of the keys that audio needs.
        branches = [branch for branch in branches if branch.fixed(key) != PRECOMPUTED] or branches
    changed = [replace(branch, domains=branch.domains | {key: domain}) for branch in branches]
    if key in FORKING_KEYS:
        return [forked for branch in changed for forked in fork(branch)]
    known = [{*COMMON_KEYS, *model_keys(branch)} for branch in branches]
    if not any(key in keys for keys in known):
        raise InputError(unknown_key(key, set().union(*known)))
    return [
        new if key in keys else old for old, new, keys in zip(branches, changed, known, strict=True)
    ]


def _forking_first(key: str) -> int:
    return FORKING_KEYS.index(key) if key in FORKING_KEYS else len(FORKING_KEYS)
