"""What this machine lets the process use."""

import atexit
import gc
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_CGROUPS = Path("/proc/self/cgroup")
"""Lists this process's control groups (cgroups), by which Linux limits containers and batch jobs.

Each line is `ID:CONTROLLERS:PATH`. A controller is a kind of resource, such as `cpu` or `memory`.
"""
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """Return how many cores the process may use, given those it is pinned to and its cgroups."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows lack it.
        cores = len(os.sched_getaffinity(0))
    # The first file is that of cgroups v2, and the other two are those of v1.
    quotas = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    for quota, period in quotas:
        # The group may use `quota` microseconds of CPU time in every `period` microseconds. A part
        # of a core counts as a whole one, so the result is never 0.
        cores = min(cores, math.ceil(quota / period))
    return cores


def usable_memory() -> int:
    """Return the bytes of memory that the machine has, or that the process's cgroups allow."""
    memory = int(psutil.virtual_memory().total)
    # The first file is that of cgroups v2, and the second that of v1.
    limits = [*_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    for (limit,) in limits:
        memory = min(memory, limit)
    return memory


def collect_garbage_seldom() -> None:
    """Make Python's cycle collector run less often. Only for processes that tbsearch owns.

    By default it walks every object many times while torch and Ray load, which takes seconds,
    and once more as the process ends.
    """
    # The first number is how many new objects set off a collection; Python 3.11 has 700. The other
    # two, which concern older objects, are Python's own.
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)  # The collection at exit skips frozen objects.


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for each cgroup of the process that sets a limit.

    The groups above the process's own count too, because Slurm sets its limits on one of them.
    """
    if not _OWN_CGROUPS.exists():
        return
    for line in _OWN_CGROUPS.read_text("utf-8").splitlines():
        _, controllers, path = line.split(":", 2)
        names = controllers.split(",")
        # In cgroups v2, one tree of groups serves every controller, so its line names none.
        is_version_2 = "" in names
        if not (is_version_2 or controller in names):
            continue
        process_group = Path(path.lstrip("/"))
        for group in [process_group, *process_group.parents]:
            # A group without a limit lacks the file, or has the word "max" in place of a number.
            with suppress(OSError, ValueError):
                folder = _CGROUP_ROOT / controllers / group
                texts = [(folder / name).read_text("utf-8") for name in files]
                numbers = [int(word) for word in " ".join(texts).split()]
                if min(numbers) > 0:  # In cgroups v1, a quota of -1 means no limit.
                    yield numbers
