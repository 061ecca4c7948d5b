"""When a running job saves a checkpoint."""

import time
from collections.abc import Callable

_WORK_PER_CHECKPOINT = 25
"""A job trains at least this many times as long as a checkpoint takes, so those cost under 4%."""
_ASSUMED_BYTES_PER_SECOND = 50e6
"""The speed at which a checkpoint is taken to be written, until one has been timed."""


class CheckpointTimer:
    """A checkpoint is due every `seconds`, or less often if it is slow to write.

    With `seconds=0`, one is always due. Until a checkpoint has been timed, the time to write it is
    estimated from its `size` in bytes.
    """

    def __init__(self, seconds: float, size: float) -> None:
        self.seconds = seconds
        self._seconds_to_write = size / _ASSUMED_BYTES_PER_SECOND
        self._saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        if not self.seconds:
            return True
        interval = max(self.seconds, _WORK_PER_CHECKPOINT * self._seconds_to_write)
        return time.monotonic() - self._saved_at >= interval

    def save(self, write: Callable[[], None]) -> None:
        """Call `write`, which writes a checkpoint, and time it."""
        began = time.monotonic()
        write()
        self._saved_at = time.monotonic()
        self._seconds_to_write = self._saved_at - began
