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
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """Return the cores that the process's affinity and its cgroups allow."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    # The first file is that of cgroups v2, and the other two are those of v1.
    quotas = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    for quota, period in quotas:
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
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for each cgroup of the process that sets a limit.

    Slurm sets its limits on a group above the process's own, so those count too.
    """
    if not _OWN_CGROUPS.exists():
        return
    for line in _OWN_CGROUPS.read_text("utf-8").splitlines():
        _, controllers, path = line.split(":", 2)
        names = controllers.split(",")
        is_version_2 = "" in names  # Its one hierarchy serves every controller, and names none.
        if not (is_version_2 or controller in names):
            continue
        process_group = Path(path.lstrip("/"))
        for group in [process_group, *process_group.parents]:
            with suppress(OSError, ValueError):  # No such file, or the word "max".
                folder = _CGROUP_ROOT / controllers / group
                texts = [(folder / name).read_text("utf-8") for name in files]
                numbers = [int(word) for word in " ".join(texts).split()]
                if min(numbers) > 0:  # In cgroups v1, a quota of -1 means no limit.
                    yield numbers
