"""Lets a running trial use cores of its node that no other trial has reserved."""

from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray.util import placement_group, remove_placement_group

_SECONDS_FOR_A_CORE = 0.1


@contextmanager
def idle_cores(wanted: int) -> Iterator[int]:
    """Reserve up to `wanted` more cores within the block, and yield how many there are."""
    here = f"node:{ray.util.get_node_ip_address()}"
    groups = []
    free = int(ray.available_resources().get("CPU", 0)) if wanted else 0
    try:
        for _ in range(min(wanted, free)):
            groups.append(placement_group([{"CPU": 1, here: 0.001}]))
            if not ray.wait([groups[-1].ready()], timeout=_SECONDS_FOR_A_CORE)[0]:
                remove_placement_group(groups.pop())  # The free cores are another node's.
                break
        yield len(groups)
    finally:
        for group in groups:
            remove_placement_group(group)
