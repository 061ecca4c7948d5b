"""Lets a running trial use cores of its node that no other trial has reserved."""

from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray.util import placement_group, remove_placement_group

from tbsearch.search.execution.remote_calls import is_done_within

_SECONDS_FOR_A_CORE = 0.1


@contextmanager
def idle_cores(wanted: int) -> Iterator[int]:
    """Reserve up to `wanted` more cores within the block, and yield how many there are."""
    # Asking for a sliver of this resource, which only this node has, ties a reservation to it.
    this_node = f"node:{ray.util.get_node_ip_address()}"
    groups = []
    free_cores = int(ray.available_resources().get("CPU", 0)) if wanted else 0
    try:
        for _ in range(min(wanted, free_cores)):
            groups.append(placement_group([{"CPU": 1, this_node: 0.001}]))
            if not is_done_within(groups[-1].ready(), _SECONDS_FOR_A_CORE):
                remove_placement_group(groups.pop())  # The free cores are another node's.
                break
        yield len(groups)
    finally:
        for group in groups:
            remove_placement_group(group)
