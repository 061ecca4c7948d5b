"""What a Ray cluster can hold, and the work outside trials that is spread over it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import ray
import yaml
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from tbsearch.errors import InputError, SearchError
from tbsearch.machine import usable_cores
from tbsearch.search.storage import REMEDY, StorageError, Store
from tbsearch.settings import Resources
from tbsearch.workers import Workers
from trainables.catalogue import extend_import_path, is_network

Shape = dict[str, float]
"""The resources of one node, or those that one trial reserves."""
MOST_AT_ONCE = 4096
_MOST_THREADS = 64


def alive_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def launchable() -> list[tuple[Shape, int]]:
    """The kinds of worker that the autoscaler may run, and how many of each."""
    config = _autoscaler_config(ray.get_runtime_context().gcs_address)
    most = config.get("max_workers", MOST_AT_ONCE)
    return [
        (kind.get("resources", {}), count)
        for name, kind in config.get("available_node_types", {}).items()
        if (count := min(kind.get("max_workers", most * (name != config["head_node_type"])), most))
    ]


def awaited_workers() -> int:
    """How many of the workers that the cluster always has are not up yet."""
    kinds = _autoscaler_config(ray.get_runtime_context().gcs_address).get(
        "available_node_types", {}
    )
    return max(
        sum(int(k.get("min_workers", 0)) for k in kinds.values()) + 1 - len(alive_nodes()), 0
    )


@cache
def _autoscaler_config(address: str) -> dict[str, Any]:
    """Ray does not publish it, but its autoscaler's command line, on the head, names the file."""
    for process in psutil.process_iter(["cmdline"]):
        options = dict(word.partition("=")[::2] for word in process.info["cmdline"] or ())
        if options.get("--gcs-address") == address and "--autoscaling-config" in options:
            with suppress(OSError):
                return dict(
                    yaml.safe_load(Path(options["--autoscaling-config"]).expanduser().read_text())
                )
    return {}


def trial_needs(resources: Resources, models: set[str]) -> Shape:
    shapes = [node["Resources"] for node in alive_nodes()] + [shape for shape, _ in launchable()]
    needs = {"CPU": float(resources.cpu)}
    if resources.gpu and any(map(is_network, models)) and any(s.get("GPU") for s in shapes):
        needs["GPU"] = resources.gpu
    if not capacity(needs) and any(shape.get("CPU") for shape in shapes):
        most = max(
            shape.get("CPU", 0) for shape in shapes if shape.get("GPU") or "GPU" not in needs
        )
        raise InputError(
            f"resources.cpu={resources.cpu}: no node has that many cores; the most is {most:g}"
        )
    return needs


def capacity(needs: Shape) -> int:
    """How many trials fit, counting nodes that the autoscaler would add for pending ones."""

    def fitting(shape: Shape) -> int:
        # A trial cannot take its share from two cards.
        return min(
            int(shape.get(name, 0)) * int(1 / share + 1e-6)
            if share < 1
            else int(shape.get(name, 0) / share)
            for name, share in needs.items()
        )

    now = sum(fitting(node["Resources"]) for node in alive_nodes())
    return min(max(now, sum(fitting(shape) * most for shape, most in launchable())), MOST_AT_ONCE)


def require_shared(store: Store, chosen: bool) -> None:
    """`chosen` says whether the user named it. A node that joins later checks it itself."""
    try:
        store.create()
    except StorageError as error:
        raise InputError(f"{error}\n{REMEDY}") from None
    here = ray.is_initialized() and ray.get_runtime_context().get_node_id()
    probes = {
        node["NodeManagerAddress"]: _remote(
            store.require,
            num_cpus=0,
            scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=True),
        )
        for node in (alive_nodes() if here else ())
        if node["NodeID"] != here
    }
    if here and not (probes or chosen) and launchable():
        raise InputError(f"This cluster's workers are yet to start.\n{REMEDY}")
    for address, probe in probes.items():
        try:
            _result(probe)
        except StorageError as error:
            raise InputError(f"On the node {address}, {error}.\n{REMEDY}") from None


def cluster_workers(resources: Resources, models: set[str], paths: tuple[str, ...]) -> Workers:
    def count() -> int:
        cores = sum(node["Resources"].get("CPU", 0) for node in alive_nodes())
        return min(max(int(cores), usable_cores()), _MOST_THREADS)

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        # No core is reserved: trials may hold them all, while the driver waits for features.
        return _result(_remote(function, *arguments, num_cpus=0, scheduling_strategy="SPREAD"))

    def on_devices(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        needs = trial_needs(resources, models)
        shared = {id(value): value for values in calls for value in values}
        stored = {key: ray.put(value) for key, value in shared.items()}

        def run(*arguments: Any) -> Any:
            extend_import_path(paths)
            return function(*arguments, gpu="GPU" in needs)

        options = {"num_cpus": needs["CPU"], "num_gpus": needs.get("GPU", 0)}
        task = (_apply_and_exit if "GPU" in needs else _apply).options(**options)
        tasks = [task.remote(run, *(stored[id(v)] for v in values)) for values in calls]
        return list(map(_result, tasks))

    return Workers(count, call, on_devices)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


_apply = ray.remote(_call)
_apply_and_exit = ray.remote(max_calls=1)(_call)
"""A process that has used a GPU keeps its memory, and would stay on that card."""


def _remote(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return _apply.options(**options).remote(function, *arguments)


def _result(task: Any) -> Any:
    try:
        return ray.get(task)
    except RayTaskError as error:
        raise error.cause from None
    except RayError as error:
        raise SearchError(f"The cluster lost a task: {error}") from None
