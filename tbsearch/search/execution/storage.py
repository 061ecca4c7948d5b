"""Where running trials keep their checkpoints: a folder or a bucket that every node reaches."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pyarrow import ArrowException, fs
from safetensors import SafetensorError
from safetensors.numpy import load, save

from tbsearch.errors import SearchError
from trainables.examples import State

_MARKER = "shared"
"""An empty file that the driver writes. A node that sees it reaches the same store."""
STORAGE_HINT = (
    "Every node must reach one store for checkpoints. Add storage=s3://BUCKET/PREFIX, or "
    "storage=FOLDER with a folder that all nodes mount at the same path."
)


class StorageError(SearchError):
    """The checkpoint store cannot be used. No trial is at fault."""


@dataclass(frozen=True)
class CheckpointStore:
    """One run's checkpoints, by job name, in a folder or an S3 bucket."""

    location: str
    """An absolute path, or an S3 address."""
    folder: str
    """The name of this run's folder within `location`."""

    @staticmethod
    def of_run(storage: str | None, run_id: str, scratch: Path) -> "CheckpointStore":
        """Return a run's store: under `storage` if that is given, or else under `scratch`."""
        if storage is None:
            return CheckpointStore(str(scratch), "checkpoints")
        return CheckpointStore(storage, f"tbsearch-{run_id}")

    def create(self) -> None:
        """Make the run's folder, and put in the marker that other nodes look for."""
        with self._opened("written") as (system, root):
            if system.type_name == "local":  # S3 has no folders to make.
                system.create_dir(root)
        self._put(_MARKER, b"")

    def require_seen(self) -> None:
        """Raise unless this machine sees what the driver created."""
        with self._opened("read") as (system, root):
            if not system.get_file_info(f"{root}/{_MARKER}").is_file:
                raise StorageError(f"{self.location} is not the folder that the driver wrote to")

    def require(self) -> None:
        """Raise unless this machine sees what the driver created, and can write beside it."""
        self.require_seen()
        probe = f"probe-{uuid.uuid4().hex}"
        self._put(probe, b"")
        self.delete(probe)

    def read(self, name: str) -> State | None:
        """Return a checkpoint, or None if it is missing or damaged: the trial then starts over."""
        with self._opened("read") as (system, root):
            if not system.get_file_info(f"{root}/{name}").is_file:
                return None
            # Without `compression=None`, pyarrow would guess a compression from the name's ending.
            with system.open_input_stream(f"{root}/{name}", compression=None) as file:
                data = file.readall()
        try:
            return load(data)
        except SafetensorError:
            return None

    def write(self, name: str, state: State) -> None:
        # safetensors needs contiguous arrays.
        data = save({key: np.asarray(value, order="C") for key, value in state.items()})
        self._put(name, data)

    def delete(self, name: str) -> None:
        """Remove a checkpoint. It may not exist, and a failure to remove it is ignored."""
        with suppress(StorageError), self._opened("deleted") as (system, root):
            system.delete_file(f"{root}/{name}")

    def destroy(self) -> None:
        """Remove the run's folder with all that it holds. A failure is ignored."""
        with suppress(StorageError), self._opened("deleted") as (system, root):
            system.delete_dir(root)

    def _put(self, name: str, data: bytes) -> None:
        with self._opened("written") as (system, root):
            # An object appears in S3 whole or not at all; a file needs a rename for that.
            path = f"{root}/{name}"
            is_local = system.type_name == "local"
            target = f"{path}.{uuid.uuid4().hex[:8]}" if is_local else path
            with system.open_output_stream(target, compression=None) as file:
                file.write(data)
            if is_local:
                system.move(target, path)

    @contextmanager
    def _opened(self, action: str) -> Iterator[tuple[Any, str]]:
        """Yield the file system and the path of the run's folder in it.

        An error in the block becomes a `StorageError`, which says that the store "cannot be"
        `action`: read, written or deleted.
        """
        try:
            system, path = _file_system(self.location)
            yield system, f"{path.rstrip('/')}/{self.folder}"
        except (OSError, ArrowException) as error:
            raise StorageError(f"{self.location} cannot be {action}: {error}") from None


@cache
def _file_system(location: str) -> tuple[Any, str]:
    """Return a location's file system, which a process opens only once, and its path there."""
    if "://" in location:
        system, path = fs.FileSystem.from_uri(location)
        return system, path
    return fs.LocalFileSystem(), location
