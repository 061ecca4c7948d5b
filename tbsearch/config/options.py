"""From `key=value` pairs to a checked settings object.

Here `model` is the pydantic class of a command's keys. A dotted key is one such as `search.trials`,
which names a section and a key in it. Users write `data` for `data.manifest`.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from tbsearch.config.settings import Section, listed, setting_keys
from tbsearch.config.validation import explain
from tbsearch.errors import InputError, suggest

Options = TypeVar("Options", bound=Section)


def parse(model: type[Options], keys: dict[str, Any]) -> Options:
    """Return a command's keys, nested or dotted, as checked options, or raise `InputError`.

    Paths are relative to the working directory.
    """
    known = setting_keys(model)
    flat = resolve_paths(model, flatten(keys), Path.cwd())
    unknown = [key for key in flat if key not in known]
    if unknown:
        names = [name.removesuffix(".manifest") for name in known]
        raise InputError(unknown_key(unknown[0], names))
    return build(model, flat)


def flatten(tree: Any) -> dict[str, Any]:
    """Return the keys of sections as dotted keys.

    Only one level is flattened, since a dotted key's value may be a mapping, such as a range.
    """
    if not isinstance(tree, dict):
        raise InputError(f"expected key: value pairs, got {tree!r}")
    pairs: list[tuple[str, Any]] = []
    for name, value in tree.items():
        if isinstance(value, dict) and "." not in str(name):
            pairs += [(f"{name}.{key}", inner) for key, inner in value.items()]
        else:
            pairs.append((str(name), value))
    return _each_once(pairs)


def build(model: type[Options], keys: dict[str, Any]) -> Options:
    """Return `model` built from dotted keys. Raise `InputError` if a value is invalid."""
    tree: dict[str, Any] = {}
    for key, value in keys.items():
        # Pydantic would accept true as the number 1.
        if isinstance(value, bool) and {int, float} & _types(model, key):
            raise InputError(f"{key}={str(value).lower()}: it must be a number")
        # The command line gives only text. `None` could be a name, where a key takes one.
        if value == "null" or (value == "None" and not takes_text(model, key)):
            value = None
        section, _, name = key.rpartition(".")
        if section:
            tree.setdefault(section, {})[name] = value
        else:
            tree[name] = value
    try:
        return model(**tree)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def resolve_paths(model: type[Section], keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the keys with `data` spelt `data.manifest`, and paths resolved against `folder`."""
    keys = _each_once((_full_name(key), value) for key, value in keys.items())
    for key, value in keys.items():
        types = _types(model, key)
        # `storage` is text, since it may be an S3 address instead of a folder.
        is_storage_folder = key == "storage" and "://" not in str(value)
        if dict in types and Path in types:  # The key takes files by name: `data.embeddings`.
            keys[key] = _named_paths(key, value, folder)
        elif (is_storage_folder or Path in types) and value not in (None, "null"):
            path = _one_path(key, value, folder)
            keys[key] = str(path) if is_storage_folder else path
    return keys


def _full_name(key: str) -> str:
    return "data.manifest" if key == "data" else key


def _one_path(key: str, value: Any, folder: Path) -> Path:
    """Return a key's path, resolved against `folder`. Raise `InputError` unless it is one path."""
    name = key.removesuffix(".manifest")
    if value == "" or isinstance(value, list | dict):
        raise InputError(f"{name}= needs a path, and just one")
    if value == "None":
        raise InputError(f"{name}=None: write null for no path, or ./None for that one")
    return folder / Path(str(value)).expanduser()


def _named_paths(key: str, value: Any, folder: Path) -> dict[str, Path]:
    """Return files by name, from a mapping or a list of `NAME=FILE` and `FILE`.

    A file that is given no name is named after the stem of its path.
    """
    if value in (None, "null"):
        return {}
    if isinstance(value, dict):
        value = [f"{name}={file}" for name, file in value.items()]
    parts = listed(value)
    if isinstance(parts, Path):
        parts = [parts]
    if value == "" or not isinstance(parts, list | tuple):
        raise InputError(f"{key}= needs a file, or several with commas between them")
    paths: dict[str, Path] = {}
    for part in map(str, parts):
        name, _, file = part.partition("=")
        # A part has no name if it has no equals sign, or if that sign is in a real file's path.
        if not file or (folder / part).is_file():
            name = re.sub(r"\W+", "_", Path(part).stem)
            file = part
        if not re.fullmatch(r"\w[\w-]*", name):
            raise InputError(f"{key}: the name {name!r} must be of letters, digits, _ and -")
        if name in paths:
            raise InputError(f"{key} has two files called {name}. Name them: a=FILE,b=FILE")
        paths[name] = folder / Path(file).expanduser()
    return paths


def takes_text(model: type[Section], key: str) -> bool:
    """Return whether a key's value is a name, a list of names or a path."""
    return bool({str, Path} & _types(model, _full_name(key)))


def unknown_key(key: str, known: Iterable[str]) -> str:
    """Return the message for a key that is not among the `known` ones."""
    known = sorted(known)
    if inner := [other for other in known if other.startswith(f"{key}.")]:
        return f"{key} is a section, and takes no value itself. Its keys are {', '.join(inner)}."
    return f"Unknown key {key}. {suggest(key, _similar_keys(key, known))}"


def _similar_keys(key: str, known: list[str]) -> list[str]:
    """Return the keys to suggest from: the same name in other sections, else its own section's."""
    section, _, name = key.rpartition(".")
    same_name = [other for other in known if other.rpartition(".")[2] == name]
    same_section = [other for other in known if other.startswith(f"{section}.")]
    return same_name or same_section or known


def _each_once(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dictionary. Raise `InputError` if a key is repeated."""
    keys: dict[str, Any] = {}
    for key, value in pairs:
        if key in keys:
            raise InputError(f"{key} is given twice: as {keys[key]} and as {value}")
        keys[key] = value
    return keys


def _types(model: Any, key: str) -> set[type]:
    """Return the classes that a key's annotation names, at any depth; none for an unknown key.

    For `dict[str, Path]`, they are `dict`, `str` and `Path`.
    """
    annotation = model
    for name in key.split("."):
        field = getattr(annotation, "model_fields", {}).get(name)
        annotation = field.annotation if field else None
    classes: set[type] = set()
    waiting = [annotation]
    while waiting:
        annotation = waiting.pop()
        waiting += get_args(annotation)
        origin = get_origin(annotation) or annotation
        if isinstance(origin, type):
            classes.add(origin)
    return classes
