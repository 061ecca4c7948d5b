"""References to values in Ray's object store."""

from typing import Any

import ray


class ObjectReference:
    """Puts a value into the object store, from which any node can `get` it.

    Ray frees the value once no process holds a copy of this reference.
    """

    def __init__(self, value: Any) -> None:
        self._reference = ray.put(value)

    def get(self) -> Any:
        return ray.get(self._reference)
