"""How data reaches a worker: by reference, so that each node holds one copy."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

Value = TypeVar("Value", covariant=True)  # A protocol that only returns a type requires this.


class Reference(Protocol[Value]):
    """A handle to a stored value, which is cheap to send to a worker."""

    def get(self) -> Value:
        """Fetch the value, on any node."""


Put = Callable[[Any], Reference[Any]]
"""Stores a value for the workers, and returns its reference."""
