"""When a running job saves a checkpoint."""

import time
from collections.abc import Callable

_WORK_PER_CHECKPOINT = 25
"""A job trains this many times as long as a checkpoint takes, which so costs under 4%."""
_ASSUMED_BYTES_PER_SECOND = 50e6


class CheckpointTimer:
    """A checkpoint is due every `seconds`, or less often if it is slow to write. 0 is always.

    Until one has been timed, its cost is estimated from its `size` in bytes.
    """

    def __init__(self, seconds: float, size: float) -> None:
        self.seconds = seconds
        self._cost = size / _ASSUMED_BYTES_PER_SECOND
        self._saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        interval = self.seconds and max(self.seconds, _WORK_PER_CHECKPOINT * self._cost)
        return time.monotonic() - self._saved_at >= interval

    def save(self, write: Callable[[], None]) -> None:
        began = time.monotonic()
        write()
        self._saved_at = time.monotonic()
        self._cost = self._saved_at - began
