import os
from pathlib import Path

import pytest

from tbsearch.base import machine
from tbsearch.search.execution import runtime

JOBS = {
    "0::/slurm/job/step\n": {
        "slurm/job/cpu.max": "300000 100000",
        "slurm/job/memory.max": "2000000000",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/job/step/memory.max": "max",
    },
    "4:cpu,cpuacct:/job\n3:memory:/job\n2:pids:/\n": {
        "cpu,cpuacct/job/cpu.cfs_quota_us": "250000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "memory/job/memory.limit_in_bytes": "2000000000",
    },
}


@pytest.mark.parametrize("groups", JOBS)
@pytest.mark.parametrize(("allowed", "cores"), [(64, 3), (2, 2)])
def test_a_private_ray_keeps_to_affinity_and_cgroups(monkeypatch, groups, allowed, cores):
    for name, text in ({"own": groups} | JOBS[groups]).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(machine, "_CGROUP_ROOT", Path())
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(allowed), raising=False)
    options = runtime._this_machine()
    assert options["num_cpus"] == cores
    assert (options["object_store_memory"], options["_memory"]) == (600_000_000, 1_400_000_000)
