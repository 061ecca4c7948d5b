"""A script that ends what the given processes started, once they have ended.

`ray_session` runs it with the process ids of Ray's raylets, which start Ray's workers and helper
processes. Ray does not wait for its workers, and one can hang as it exits. If the driver is killed,
Ray's helpers would linger for a minute.

The driver holds this script's standard input open, and writes nothing to it. The input closes when
the driver is about to stop Ray, or has died.
"""

import math
import select
import sys
import time
from contextlib import suppress

import psutil

_SECONDS_BETWEEN_LOOKS = 1
_SECONDS_BETWEEN_LAST_LOOKS = 0.05
_SECONDS_FOR_RAY_TO_END = 30
"""This long after the input has closed, the descendants are killed even if a raylet still runs."""


def _is_running(process: psutil.Process) -> bool:
    """Return whether a process is alive. psutil also calls it running if it has ended unreaped."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    parents = [psutil.Process(int(pid)) for pid in sys.argv[1:]]
    # These are collected while their parents live, since they cannot be traced to them afterwards.
    descendants: set[psutil.Process] = set()
    deadline = math.inf
    while any(map(_is_running, parents)) and time.monotonic() < deadline:
        for parent in parents:
            with suppress(psutil.NoSuchProcess):
                descendants.update(parent.children(recursive=True))
        # This sleeps until the next look, but returns at once if the input has closed.
        readable = select.select([sys.stdin], [], [], _SECONDS_BETWEEN_LOOKS)[0]
        if readable:  # The driver has closed the pipe. Ray is about to end, so look more often.
            deadline = min(deadline, time.monotonic() + _SECONDS_FOR_RAY_TO_END)
            time.sleep(_SECONDS_BETWEEN_LAST_LOOKS)
    for process in descendants:
        # psutil also raises this if the id now belongs to another process, which is then spared.
        with suppress(psutil.NoSuchProcess):
            process.kill()
