"""From `key=value` pairs to a checked settings object."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from tbsearch.config.settings import Section, setting_keys
from tbsearch.config.validation import explain
from tbsearch.errors import InputError, suggest

Options = TypeVar("Options", bound=Section)


def parse(model: type[Options], keys: dict[str, Any]) -> Options:
    """Return a command's keys, nested or dotted, as checked options, or raise `InputError`.

    Paths are relative to the working directory.
    """
    flat: dict[str, Any] = {}
    for key, value in keys.items():
        flat |= (
            {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        )
    known, flat = setting_keys(model), resolve_paths(model, flat, Path.cwd())
    for key in flat.keys() - set(known):
        names = [name.removesuffix(".manifest") for name in known]
        raise InputError(f"Unknown key {key}. {suggest(key, similar_keys(key, names))}")
    return build(model, flat)


def build(model: type[Options], keys: dict[str, Any]) -> Options:
    """Return `model` built from dotted keys. Raise `InputError` if a value is invalid."""
    tree: dict[str, Any] = {}
    for key, value in keys.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = (
            None if value == "null" else value
        )
    try:
        return model(**tree)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def resolve_paths(model: type[Section], keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the keys with `data` spelt `data.manifest`, and paths resolved against `folder`."""
    keys = {"data.manifest" if key == "data" else key: value for key, value in keys.items()}
    for key, value in keys.items():
        is_folder = key == "storage" and "://" not in str(value)
        if (is_folder or _takes_a_path(model, key)) and value not in (None, "null"):
            if value == "":
                raise InputError(f"{key.removesuffix('.manifest')}= needs a path")
            path = folder / Path(str(value)).expanduser()
            keys[key] = str(path) if is_folder else path
    return keys


def similar_keys(key: str, known: Iterable[str]) -> list[str]:
    """Return the keys to suggest from: the same name in other sections, else its own section's."""
    section, _, name = key.rpartition(".")
    known = list(known)
    same_name = [other for other in known if other.rpartition(".")[2] == name]
    return same_name or [other for other in known if other.startswith(f"{section}.")] or known


def _takes_a_path(model: Any, key: str) -> bool:
    for name in key.split("."):
        field = getattr(model, "model_fields", {}).get(name)
        model = field and field.annotation
    return Path in (model, *get_args(model))
