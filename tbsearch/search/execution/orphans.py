"""A script that ends what the given processes started, once its standard input closes.

Ray does not wait for its workers, and one can hang as it exits. After a killed driver, its agents
would linger for a minute.
"""

import select
import sys
from contextlib import suppress

import psutil

if __name__ == "__main__":
    parents, family = [psutil.Process(int(pid)) for pid in sys.argv[1:]], set()
    while True:
        for parent in parents:
            with suppress(psutil.NoSuchProcess):
                family.update(parent.children(recursive=True))
        if select.select([sys.stdin], [], [], 1)[0]:
            break
    for process in family:
        with suppress(psutil.NoSuchProcess):  # psutil also tells a reused id from the process.
            process.kill()
