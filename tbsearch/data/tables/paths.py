"""Finds the files that a manifest names, though it was written on another computer."""

import os
import re
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

from tbsearch.data.tables.cells import clean
from tbsearch.errors import naming

_WINDOWS_ROOT = re.compile(r"[A-Za-z]:/|//")
"""A drive or a network share, in a path whose backslashes have been replaced with slashes."""


def locate(folder: Path, texts: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Return the file that each of a table's paths means, and a warning if a drive was replaced.

    Relative `texts` count from `folder`. A text whose file is not found still gets a path, so that
    a later fault can name it. The empty text stays empty.
    """
    finder = _Finder(folder)
    located = {text: finder.find(text) or str(folder / _slashed(text)) for text in texts if text}
    on_absent_drive = [
        text
        for text, file in located.items()
        if _WINDOWS_ROOT.match(_slashed(text)) and not _exists(file)
    ]
    relocated, warnings = _relocate(finder, on_absent_drive)
    return located | relocated | {"": ""}, warnings


def _relocate(finder: "_Finder", texts: list[str]) -> tuple[dict[str, str], list[str]]:
    """Look for these paths under the finder's folder, dropping ever more of their first folders.

    Once most of them are found, return those files and a warning. Otherwise return nothing.
    """
    parts_of_text = {text: _slashed(text).split("/") for text in texts}
    # Only the folders that all paths begin with are dropped, so that no two become one file.
    shared = _shared_start([parts[:-1] for parts in parts_of_text.values()])
    # `depth` is the number of leading folders that are dropped, of which the drive is the first.
    for depth in range(1, len(shared) + 1):
        relocated = {}
        for text, parts in parts_of_text.items():
            if file := finder.find("/".join(parts[depth:])):
                relocated[text] = file
        if len(relocated) > len(texts) / 2:
            warning = (
                "The paths' drive is not on this computer, so the manifest's folder stands in."
            )
            # `naming` shows the dropped folders on the screen, but keeps them out of reports.
            return relocated, [naming(warning, ["/".join(shared[:depth])])]
    return {}, []


def _shared_start(paths: list[list[str]]) -> list[str]:
    """Return the folders that all these paths begin with."""
    shared = []
    for names in zip(*paths, strict=False):  # This stops at the end of the shortest path.
        if len(set(names)) > 1:
            break
        shared.append(names[0])
    return shared


def missing_files_hint(folder: Path, file: str) -> str:
    """Return what to do if no file of a manifest exists. `file` is one of them, as located."""
    # Taking off the manifest's folder, which `locate` put in front, gives the path as it was
    # written.
    written = Path(file).as_posix().removeprefix(f"{folder.as_posix()}/")
    if _WINDOWS_ROOT.match(written):
        root = "a network share" if written.startswith("//") else f"a drive ({written[:2]})"
        return (
            f"The paths begin with {root} that this computer does not have. Put "
            "the manifest beside the audio's folder, and write the paths from there."
        )
    if Path(written).is_absolute():
        return "The paths are absolute. Mount that disk, or write them from the manifest's folder."
    if _exists(Path.cwd() / written):
        return f"Paths count from the manifest's folder, {folder}, and not from the working one."
    return f"Paths count from the manifest's folder, {folder}. Check that the audio is there."


class _Finder:
    """Looks for a path in another letter case or Unicode form, and lists each folder only once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._names = lru_cache(maxsize=None)(_names_by_key)

    def find(self, text: str) -> str | None:
        """Return the one file that a path can mean, or None."""
        # The text is also tried unchanged, since on Linux a backslash can be part of a name.
        # Most paths have none, and `dict.fromkeys` then spares a second look at the disk.
        for spelling in dict.fromkeys([_slashed(text), text]):
            if _exists(self.folder / spelling):
                return str(self.folder / spelling)
        # Otherwise follow the path one name at a time. A name that does not exist is replaced by
        # the only one that differs from it in Unicode form or, failing that, in case too.
        path = self.folder
        for part in Path(_slashed(text)).parts:
            if not _exists(path / part):
                in_any_case = self._names(path).get(part.casefold(), [])
                in_same_case = [name for name in in_any_case if clean(name) == part]
                matches = in_same_case or in_any_case
                if len(matches) != 1:
                    return None
                part = matches[0]
            path /= part
        return str(path)


def _names_by_key(folder: Path) -> dict[str, list[str]]:
    """Return the names in a folder, by their cleaned form in lower case."""
    names: dict[str, list[str]] = {}
    try:
        for entry in folder.iterdir():
            names.setdefault(clean(entry.name).casefold(), []).append(entry.name)
    except (OSError, ValueError):
        return {}
    return names


def _slashed(text: str) -> str:
    return text.replace("\\", "/")


def _exists(path: str | Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 (`Path.exists` raises for a name that is too long)
