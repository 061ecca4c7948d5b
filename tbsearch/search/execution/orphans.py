"""A script that ends what the given processes started, once they have ended.

Ray does not wait for its workers, and one can hang as it exits. After a killed driver, its agents
would linger for a minute.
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


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    parents = [psutil.Process(int(pid)) for pid in sys.argv[1:]]
    descendants: set[psutil.Process] = set()
    deadline = math.inf
    while any(map(_is_running, parents)) and time.monotonic() < deadline:
        for parent in parents:
            with suppress(psutil.NoSuchProcess):
                descendants.update(parent.children(recursive=True))
        readable = select.select([sys.stdin], [], [], _SECONDS_BETWEEN_LOOKS)[0]
        if readable:  # The driver has closed the pipe. Ray is about to end, so look more often.
            deadline = min(deadline, time.monotonic() + _SECONDS_FOR_RAY_TO_END)
            time.sleep(_SECONDS_BETWEEN_LAST_LOOKS)
    for process in descendants:
        # psutil also raises this if the id now belongs to another process, which is then spared.
        with suppress(psutil.NoSuchProcess):
            process.kill()
