"""Finds the files that a manifest names, though it was written on another computer."""

import os
import re
from collections.abc import Collection
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

from tbsearch.data.tables.cells import clean
from tbsearch.errors import naming

_WINDOWS_ROOT = re.compile(r"[A-Za-z]:/|//")
"""A drive or a network share, once its separators have been turned."""


def locate(folder: Path, texts: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Return the file that each text means, and a warning if a drive had to be replaced."""
    finder = _Finder(folder)
    located = {text: finder.find(text) or str(folder / _slashed(text)) for text in texts if text}
    lost = [t for t in located if _WINDOWS_ROOT.match(_slashed(t)) and not _exists(located[t])]
    if not lost:
        return located | {"": ""}, []
    # Only the folders that all of them begin with are dropped, so that no two become one file.
    parts = {text: _slashed(text).split("/") for text in lost}
    levels = zip(*(own[:-1] for own in parts.values()), strict=False)
    shared = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]
    for depth in range(1, len(shared) + 1):
        moved = {text: finder.find("/".join(own[depth:])) for text, own in parts.items()}
        if 2 * sum(map(bool, moved.values())) > len(lost):
            located |= {text: file for text, file in moved.items() if file}
            warning = (
                "The paths' drive is not on this computer, so the manifest's folder stands in."
            )
            return located | {"": ""}, [naming(warning, ["/".join(shared[:depth])])]
    return located | {"": ""}, []


def missing_files_hint(folder: Path, file: str) -> str:
    """Return what to do if no file of a manifest exists. `file` is one of them, as located."""
    written = Path(file).as_posix().removeprefix(f"{folder.as_posix()}/")
    if _WINDOWS_ROOT.match(written):
        return (
            f"The paths begin with a drive ({written[:2]}) that this computer does not have. Put "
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
        self._names = lru_cache(None)(_names_by_key)

    def find(self, text: str) -> str | None:
        """Return the one file that a path can mean, or None."""
        for spelling in dict.fromkeys([_slashed(text), text]):
            if _exists(self.folder / spelling):
                return str(self.folder / spelling)
        found = self.folder
        for part in Path(_slashed(text)).parts:
            if not _exists(found / part):
                alike = self._names(found).get(part.casefold(), [])
                alike = [name for name in alike if clean(name) == part] or alike
                if len(alike) != 1:
                    return None
                part = alike[0]
            found /= part
        return str(found)


def _names_by_key(folder: Path) -> dict[str, list[str]]:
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
