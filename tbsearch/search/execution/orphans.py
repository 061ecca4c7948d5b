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


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    parents = [psutil.Process(int(pid)) for pid in sys.argv[1:]]
    family = set()
    deadline = math.inf
    while any(map(_is_running, parents)) and time.monotonic() < deadline:
        for parent in parents:
            with suppress(psutil.NoSuchProcess):
                family.update(parent.children(recursive=True))
        if select.select([sys.stdin], [], [], 1)[0]:  # Ray is about to end, so look more often.
            deadline = min(deadline, time.monotonic() + 30)
            time.sleep(0.05)
    for process in family:
        with suppress(psutil.NoSuchProcess):  # psutil also tells a reused id from the process.
            process.kill()
