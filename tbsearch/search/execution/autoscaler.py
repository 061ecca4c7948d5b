"""The nodes that a cluster has, and those that its autoscaler may add."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import ray
import yaml

_ON_THE_HEAD = {"node:__internal_head__": 0.001}
_SET_BY_LAUNCHERS = {"RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_RESOURCES"}
"""`ray up` and KubeRay give a head one of these variables, and a plain `ray start` neither."""


def alive_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def cluster_file() -> dict[str, Any] | None:
    """Return the autoscaler's configuration: empty if that is unknown, and None without one.

    Ray does not publish it, so a task reads the copy that `ray up` leaves on the head.
    """
    return _cluster_file(ray.get_runtime_context().get_node_id())


def launchable() -> list[tuple[dict[str, float], int]]:
    """Return the resources of each kind of worker that the autoscaler may run, and how many."""
    config = cluster_file() or {}
    kinds = config.get("available_node_types", {})
    limits = {name: kind.get("max_workers", config["max_workers"]) for name, kind in kinds.items()}
    return [
        (kind.get("resources", {}), min(limits[name], config["max_workers"]))
        for name, kind in kinds.items()
        if limits[name] and (name != config["head_node_type"] or "max_workers" in kind)
    ]


def awaited_workers() -> int:
    """Return how many of the cluster's `min_workers` are not up yet."""
    kinds = (cluster_file() or {}).get("available_node_types", {}).values()
    wanted = sum(int(kind.get("min_workers", 0)) for kind in kinds)
    return max(wanted + 1 - len(alive_nodes()), 0)


@cache
def _cluster_file(own_node: str) -> dict[str, Any] | None:
    if ray.util.get_node_ip_address().startswith("127."):  # No other machine can join.
        return None

    def read() -> dict[str, Any] | None:
        if not os.environ.keys() & _SET_BY_LAUNCHERS:  # Any file is from an earlier cluster.
            return None
        file = Path("~/ray_bootstrap_config.yaml").expanduser()
        return dict(yaml.safe_load(file.read_bytes())) if file.is_file() else {}

    config: dict[str, Any] | None = ray.get(
        ray.remote(num_cpus=0, resources=_ON_THE_HEAD)(read).remote()
    )
    return config
