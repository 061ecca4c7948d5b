"""What a Ray cluster can hold, and the work outside trials that is spread over it."""

from collections.abc import Callable, Sequence
from typing import Any

import ray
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
    """The kinds of node that the autoscaler may run, and how many of each."""
    from ray._private.state import state

    config = state.get_cluster_config()
    return [
        (dict(group.resources), MOST_AT_ONCE if group.max_count < 0 else group.max_count)
        for group in (config.node_group_configs if config else ())
        if group.max_count
    ]


def trial_needs(resources: Resources, models: set[str]) -> Shape:
    shapes = [node["Resources"] for node in alive_nodes()] + [shape for shape, _ in launchable()]
    needs = {"CPU": float(resources.cpu)}
    if resources.gpu and any(map(is_network, models)) and any(s.get("GPU") for s in shapes):
        needs["GPU"] = resources.gpu
    if not capacity(needs):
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


def require_shared(store: Store) -> None:
    """Nodes that join later are checked by their first trial."""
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
    for address, probe in probes.items():
        try:
            _result(probe)
        except StorageError as error:
            store.destroy()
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
        tasks = [_remote(run, *(stored[id(v)] for v in values), **options) for values in calls]
        return list(map(_result, tasks))

    return Workers(count, call, on_devices)


@ray.remote
def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _remote(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return _apply.options(**options).remote(function, *arguments)


def _result(task: Any) -> Any:
    try:
        return ray.get(task)
    except RayTaskError as error:
        raise error.cause from None
    except RayError as error:
        raise SearchError(f"The cluster lost a task: {error}") from None
