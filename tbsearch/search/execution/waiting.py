"""Says what a run is waiting for, and ends a wait for a node that does not come."""

import time

from tbsearch.base.progress import Listener
from tbsearch.errors import SearchError, pluralize

SECONDS_FOR_A_NODE = 30 * 60
"""A run gives up once no node that fits its trials has been up for this long."""
_SECONDS_OF_SILENCE = 60
"""A shorter wait is not reported, since workers can take this long to start on a busy machine."""


class Wait:
    """One stretch of time in which no trial can start.

    Once the wait is long, `go_on` gives its note at every call. The listener must drop repeats.
    """

    def __init__(self, listener: Listener) -> None:
        self.listener = listener
        self._began = time.monotonic()
        self._last_node_seen = self._began
        """When a fitting node was last up or, if none has been, when the wait began."""

    @property
    def is_long(self) -> bool:
        return time.monotonic() - self._began > _SECONDS_OF_SILENCE

    def go_on(self, needs: dict[str, float], is_node_up: bool) -> None:
        """Wait on for a worker with these `needs`. Raise `SearchError` if it is time to give up.

        `is_node_up` says whether a node with such resources is up. If so, other people's jobs are
        using it, and the run waits its turn without a limit. This returns at once: the caller does
        the waiting.
        """
        now = time.monotonic()
        if is_node_up:
            self._last_node_seen = now
        wanted = pluralize(int(needs["CPU"]), "core")
        if "GPU" in needs:
            wanted += f" and {needs['GPU']:g} of a GPU"
        minutes = f"{SECONDS_FOR_A_NODE / 60:g} minutes"
        if now - self._last_node_seen > SECONDS_FOR_A_NODE:
            without_gpu = " With resources.gpu=0 it needs no GPU." if "GPU" in needs else ""
            raise SearchError(
                f"No node with {wanted} came up in {minutes}. ray status shows why, such as a "
                f"missing quota. tbsearch resume DIR goes on with a run.{without_gpu}"
            )
        if is_node_up:
            text = f"Waiting for {wanted}, which other jobs are using. ray status shows them."
        else:
            text = f"Waiting up to {minutes} for a node with {wanted}. ray status shows its state."
        if self.is_long:
            self.listener.note(text)
