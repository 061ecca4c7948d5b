"""A content-addressed store of arrays on disk, safe to share between runs.

An entry is a dictionary of arrays. Its `kind`, such as "audio", names a subfolder, and its `key` is
a digest of whatever the arrays were computed from.
"""

import os
import zlib
from contextlib import suppress
from pathlib import Path
from threading import Lock

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from tbsearch.base.files import write_atomically
from tbsearch.config.settings import CacheSettings
from tbsearch.errors import InputError
from trainables.examples import Array, State

_CHECKSUM = "__checksum__"
"""The name of the extra array in which an entry holds the checksum of its other arrays."""
_FILL_AFTER_EVICTION = 0.8
"""The share of `max_bytes` that an eviction shrinks the cache to. The room that this leaves keeps
the next writes from each listing the whole cache again."""


class ArrayCache:
    """An on-disk cache of named arrays that evicts the least recently used above `max_bytes`."""

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        try:
            # The folder is private, since it holds patients' audio.
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError as error:
            raise InputError(f"cache.dir={folder} cannot be made: {error.strerror}") from None
        # The bytes at the last count, plus those that this object has written since. It is None
        # until the first write. The lock guards it against other threads.
        self._size: int | None = None
        self._lock = Lock()

    def has(self, kind: str, key: str) -> bool:
        return self._path(kind, key).exists()

    def get(self, kind: str, key: str) -> State | None:
        """Return an entry's arrays, or None if it is absent or damaged."""
        path = self._path(kind, key)
        try:
            arrays = load_file(path)
            os.utime(path)  # Eviction takes the time of modification as that of the last use.
        except (OSError, SafetensorError):
            return None
        checksum = arrays.pop(_CHECKSUM, None)
        if checksum is None or not np.array_equal(checksum, _checksum(arrays)):
            return None
        return arrays

    def put(self, kind: str, key: str, arrays: State) -> None:
        """Store an entry, and evict others if the cache has grown too large."""
        # Saving and the checksum both read the raw bytes, which must be contiguous and in C order.
        arrays = {name: np.asarray(value, order="C") for name, value in arrays.items()}
        data = save(arrays | {_CHECKSUM: _checksum(arrays)})
        # There is no need to wait for the disk: an entry that a crash damages is computed again.
        write_atomically(self._path(kind, key), data, durable=False)
        with self._lock:
            if self._size is None or self._size + len(data) > self.max_bytes:
                self._size = self._evict()
            else:
                self._size += len(data)

    def _path(self, kind: str, key: str) -> Path:
        # The key's first two characters spread the entries over folders, so that none grows huge.
        return self.folder / kind / key[:2] / f"{key}.entry"

    def _evict(self) -> int:
        """Delete the least recently used entries if over the cap, and return the bytes left."""
        entries = []
        for path in self.folder.glob("*/??/*.entry"):
            with suppress(FileNotFoundError):  # Another run may be evicting too.
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
        size = sum(entry_bytes for _, entry_bytes, _ in entries)
        if size > self.max_bytes:
            for _, entry_bytes, path in sorted(entries):
                if size <= _FILL_AFTER_EVICTION * self.max_bytes:
                    break
                path.unlink(missing_ok=True)
                size -= entry_bytes
        return size


def _checksum(arrays: State) -> Array:
    """Return a CRC of the arrays' names, shapes, types and bytes."""
    crc = 0
    for name in sorted(arrays):
        array = arrays[name]
        crc = zlib.crc32(f"{name}{array.shape}{array.dtype}".encode(), crc)
        crc = zlib.crc32(array.reshape(-1).view(np.uint8).data, crc)
    return np.array([crc], np.int64)


def open_cache(settings: CacheSettings) -> ArrayCache:
    return ArrayCache(settings.dir, settings.max_gb * 1e9)
