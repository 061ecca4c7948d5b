"""Arrays on disk, as safetensors."""

from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from tbsearch.base.files import atomic_file
from tbsearch.errors import SearchError
from trainables.examples import State


def write_state(path: Path, state: State, durable: bool = True) -> None:
    """Write named arrays. Unless `durable`, do not wait until they have reached the disk."""
    try:
        with atomic_file(path, durable) as partial:
            # safetensors stores an array's memory as it lies, so that must be in row order.
            save_file(
                {name: np.asarray(array, order="C") for name, array in state.items()}, partial
            )
    except SafetensorError as error:
        raise SearchError(f"{path} cannot be written: {error}") from None


def read_state(path: Path) -> State:
    try:
        return load_file(path)
    except (OSError, SafetensorError) as error:
        raise SearchError(f"{path} cannot be loaded: {error}") from None
