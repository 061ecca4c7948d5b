"""Reading text as people save it, and writing files that are never seen half done."""

import codecs
import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tbsearch.errors import InputError, refuse_faults

_NAME_KEPT = 50
"""How many characters of a file's name go into its temporary name.

A name must fit in 255 bytes, and a character takes up to four.
"""
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
"""The characters with which Python stands in for the bytes of a file name that are not UTF-8."""


def read_start(path: Path, most_bytes: int) -> bytes:
    """Return a file's first 16 bytes, which tell its format.

    Raise `InputError` if the file cannot be read, or is larger than `most_bytes`.
    """
    with _reading(path), path.open("rb") as file:
        start = file.read(16)
        size = path.stat().st_size
    if size > most_bytes:
        raise InputError(f"{path} is larger than {most_bytes // 10**6:,} MB, which is the limit")
    return start


def read_text(path: Path) -> str:
    """Return a file's text, decoded as UTF-8, UTF-16 or, failing those, Windows-1252."""
    with _reading(path):
        data = path.read_bytes()
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            # If any accented letter in the file is valid UTF-8, the file is damaged UTF-8.
            # Windows-1252 is then not tried, because it would garble those letters.
            if encoding == "utf-8-sig" and not data.decode("utf-8", "ignore").isascii():
                line = data.count(b"\n", 0, error.start) + 1  # Lines are counted from 1.
                raise InputError(
                    f"{path}, line {line}: a byte is not UTF-8, as the rest is"
                ) from None
            continue
        if "\0" not in text:  # A binary file may decode too, but no text has a zero character.
            return text
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252")


def _likely_encodings(data: bytes) -> list[str]:
    """Return the encodings to try for a file, judged by its first bytes."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in data[:2]:  # In UTF-16, one of the two bytes of an ASCII character is zero.
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8-sig", "cp1252"]  # UTF-8 with or without a byte-order mark, and Windows-1252.


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def files_under(folder: Path) -> list[Path]:
    """Return the files at any depth in a folder, sorted. Links to folders are followed.

    Hidden files and folders are left out, and so are the `__MACOSX` folders that macOS adds to zip
    archives. Raise `InputError` if a file's path is not UTF-8.
    """
    files: list[Path] = []
    visited: set[str] = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real_path = os.path.realpath(parent)
        # Links can lead to a folder twice, or in a circle, so each folder is read only once.
        # `os.walk` goes on into whatever is left in `folders`.
        if real_path in visited:
            folders.clear()
            continue
        visited.add(real_path)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        files += [Path(parent, name) for name in names if not name.startswith(".")]
    garbled = [ascii(str(file)) for file in files if _UNDECODED_BYTE.search(str(file))]
    refuse_faults(folder, [f"the name {name} is not UTF-8; rename it" for name in garbled])
    return sorted(files)


def hidden_beside(path: Path) -> Path:
    """Return a hidden, unused path in the folder of `path`, for a draft or a backup of it.

    A rename within one folder is atomic. Eight random digits keep two writers' names apart.
    """
    return path.with_name(f".{path.name[:_NAME_KEPT]}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def atomic_file(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces `path` if the block succeeds.

    With `durable`, this waits until the content is on the disk. Without, it is faster, but a power
    cut may leave `path` empty, and its reader must allow for that.
    """
    partial = hidden_beside(path)
    try:
        with naming_file_in_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.touch()
            # These are the permissions that the user's umask gives a new file. They are put back
            # if the writer changes them: safetensors makes a file that only its owner can read.
            mode = partial.stat().st_mode
            yield partial
            if partial.stat().st_mode != mode:
                partial.chmod(mode)
            if durable:
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):  # After a success, the temporary file is already gone.
            partial.unlink()


@contextmanager
def naming_file_in_errors(path: Path) -> Iterator[None]:
    """Re-raise an `OSError` with `path` in it: a full disk's error does not name the file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_atomically(path: Path, content: bytes | str, durable: bool = True) -> None:
    with atomic_file(path, durable) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def digest(*parts: Any) -> str:
    """Return a hash of anything that JSON can hold, which is the same in every process.

    It is the first half of a SHA-256: 32 hexadecimal digits.
    """
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
