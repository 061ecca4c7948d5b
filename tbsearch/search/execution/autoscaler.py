"""The nodes that a cluster has, and those that its autoscaler may add."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import ray
import yaml

_ON_THE_HEAD = {"node:__internal_head__": 0.001}
"""A sliver of a resource that only the head node has. A task that asks for it runs there."""
_SET_BY_LAUNCHERS = {"RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_RESOURCES"}
"""`ray up` and KubeRay give a head one of these variables, and a plain `ray start` neither."""


def alive_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def cluster_file() -> dict[str, Any] | None:
    """Return the autoscaler's configuration: the content of the cluster's YAML file.

    The result is None if there is no autoscaler, and empty if there is one whose file cannot be
    found. Ray does not publish the file, so a task reads the copy that `ray up` leaves on the head.
    """
    return _cluster_file(ray.get_runtime_context().get_node_id())


def launchable() -> list[tuple[dict[str, float], int]]:
    """Return the resources of each kind of worker that the autoscaler may run, and how many."""
    config = cluster_file() or {}
    worker_types: list[tuple[dict[str, float], int]] = []
    for name, node_type in config.get("available_node_types", {}).items():
        # The file's top-level `max_workers` is the default for each type, and also caps it.
        limit = node_type.get("max_workers", config["max_workers"])
        if not limit:
            continue
        # The head's type is also a type of worker only if it has a `max_workers` of its own.
        if name == config["head_node_type"] and "max_workers" not in node_type:
            continue
        worker_types.append((node_type.get("resources", {}), min(limit, config["max_workers"])))
    return worker_types


def awaited_workers() -> int:
    """Return how many of the cluster's `min_workers` are not up yet."""
    config = cluster_file() or {}
    node_types = config.get("available_node_types", {}).values()
    min_workers = sum(int(node_type.get("min_workers", 0)) for node_type in node_types)
    workers_up = len(alive_nodes()) - 1  # One of the nodes is the head.
    return max(min_workers - workers_up, 0)


@cache
def _cluster_file(node_id: str) -> dict[str, Any] | None:
    """Read the file once for each cluster that is joined. `node_id` is only the cache's key."""
    if ray.util.get_node_ip_address().startswith("127."):  # On loopback, no node can join.
        return None

    def read() -> dict[str, Any] | None:
        if _SET_BY_LAUNCHERS.isdisjoint(os.environ):
            # No launcher started this head, so any file here was left by an earlier cluster.
            return None
        file = Path("~/ray_bootstrap_config.yaml").expanduser()
        return dict(yaml.safe_load(file.read_bytes())) if file.is_file() else {}

    read_on_head = ray.remote(num_cpus=0, resources=_ON_THE_HEAD)(read)
    config: dict[str, Any] | None = ray.get(read_on_head.remote())
    return config
