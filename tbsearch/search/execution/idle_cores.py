"""Lets a running trial use cores of its node that no other trial has reserved."""

from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray.util import placement_group, remove_placement_group

from tbsearch.search.execution.remote_calls import is_done_within

_SECONDS_FOR_A_CORE = 0.1
"""If Ray has not granted a core in this time, the node is taken to have none free."""


@contextmanager
def idle_cores(wanted: int) -> Iterator[int]:
    """Reserve up to `wanted` more cores within the block, and yield how many were granted."""
    # Asking for a sliver of this resource, which only this host has, ties a reservation to it.
    this_node = f"node:{ray.util.get_node_ip_address()}"
    groups = []  # A placement group, which is Ray's form of a reservation, for each core.
    # This counts the free cores of the whole cluster. Ray is not asked if none is wanted.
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
