"""The work outside trials that is spread over a cluster's nodes."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import starmap
from queue import Queue
from threading import Lock
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayError, RayTaskError
from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from tbsearch.base.machine import usable_cores
from tbsearch.base.workers import Service, Workers
from tbsearch.config.settings import ResourceSettings
from tbsearch.errors import InputError, SearchError
from tbsearch.search.execution.autoscaler import alive_nodes, cluster_file, launchable
from tbsearch.search.execution.capacity import trial_needs
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError
from trainables.catalogue import extend_import_path

_MOST_THREADS = 64
_RESTARTS = 3
_SECONDS_FOR_A_CARD, _SECONDS_FOR_A_NODE = 5, 20 * 60


def require_shared(store: CheckpointStore, chosen: bool) -> None:
    """Create the checkpoint store, and raise `InputError` unless every node can use it.

    `chosen` says whether the user named the store. A node that joins later checks it itself.
    """
    try:
        store.create()
    except StorageError as error:
        raise InputError(f"{error}\n{STORAGE_HINT}") from None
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
    if here and not (probes or chosen) and cluster_file() is not None:
        raise InputError(f"This cluster's workers are yet to start.\n{STORAGE_HINT}")
    for address, probe in probes.items():
        try:
            _result(probe)
        except StorageError as error:
            raise InputError(f"On the node {address}, {error}.\n{STORAGE_HINT}") from None


def wait_for_a_worker() -> None:
    _result(_remote(int, num_cpus=1))


def cluster_workers(resources: ResourceSettings, paths: tuple[str, ...]) -> Workers:
    """Return `Workers` that run the work outside trials as Ray tasks."""

    def count() -> int:
        cores = sum(node["Resources"].get("CPU", 0) for node in alive_nodes())
        return min(max(int(cores), usable_cores()), _MOST_THREADS)

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        # No core is reserved: trials may hold them all, while the driver waits for features.
        return _result(_remote(function, *arguments, num_cpus=0, scheduling_strategy="SPREAD"))

    def on_devices(
        function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], wants_gpu: bool
    ) -> list[Any]:
        needs = trial_needs(resources, wants_gpu)
        options = {"num_cpus": needs["CPU"], "num_gpus": needs.get("GPU", 0)}

        def run(*arguments: Any) -> Any:
            extend_import_path(paths)
            return function(*arguments, gpu="GPU" in needs)

        if "GPU" in needs:  # Starting a process on a card takes longer than the calls do.
            together = _apply_and_exit.options(**options)
            return list(_result(together.remote(lambda each: list(starmap(run, each)), calls)))
        shared = {id(value): value for values in calls for value in values}
        stored = {key: ray.put(value) for key, value in shared.items()}
        tasks = [_remote(run, *(stored[id(v)] for v in values), **options) for values in calls]
        return list(map(_result, tasks))

    return Workers(count, call, on_devices, partial(_actor_pool, resources=resources, paths=paths))


class _ServiceActor:
    def __init__(self, pickled: bytes, gpu: bool, paths: tuple[str, ...]) -> None:
        extend_import_path(paths)  # Before unpickling, which may need a user's module.
        self.running = cloudpickle.loads(pickled).started(gpu)
        self.function = self.running.__enter__()

    def call(self, *arguments: Any) -> Any:
        return self.function(*arguments)


@contextmanager
def _actor_pool(
    service: Service, resources: ResourceSettings, paths: tuple[str, ...]
) -> Iterator[Callable[..., Any]]:
    """Serve calls from one actor per free GPU or, if none is free, one per calling thread.

    Actors start only when they are needed. They reserve no core, since trials may hold them all.
    """
    remote = ray.remote(num_cpus=0, max_restarts=_RESTARTS, max_task_retries=_RESTARTS)
    pickled = cache(lambda: ray.put(cloudpickle.dumps(service)))
    actors, cards, idle, lock = list[Any](), list[Any](), Queue[Any](), Lock()

    def start_actor() -> Any:
        options: dict[str, Any] = {"scheduling_strategy": "SPREAD"}
        if cards:
            strategy = PlacementGroupSchedulingStrategy(cards[len(actors)])
            options = {"num_gpus": 1, "scheduling_strategy": strategy}
        return remote(_ServiceActor).options(**options).remote(pickled(), bool(cards), paths)

    def call(*arguments: Any) -> Any:
        with lock:
            if resources.gpu and not actors:
                _reserve_free_cards(cards)
            if idle.empty() and len(actors) < (len(cards) or _MOST_THREADS):
                actors.append(start_actor())
                idle.put(actors[-1])
            actor = idle.get()
        try:
            return _result(actor.call.remote(*arguments))
        finally:
            idle.put(actor)

    try:
        yield call
    finally:
        for actor in actors:
            ray.kill(actor)
        for card in cards:
            remove_placement_group(card)


def _reserve_free_cards(cards: list[Any]) -> None:
    """Reserve each GPU that is wholly free. If none is up, have the autoscaler start one node.

    Only Ray's scheduler knows which are free: two halves may lie on different cards.
    """

    def alive() -> float:
        return float(ray.cluster_resources().get("GPU", 0))

    while len(cards) < (alive() or any(shape.get("GPU") for shape, _ in launchable())):
        cards.append(placement_group([{"GPU": 1}]))
        deadline = time.monotonic() + _SECONDS_FOR_A_NODE
        while not alive() and time.monotonic() < deadline:
            cards[-1].wait(_SECONDS_FOR_A_CARD)
        if not cards[-1].wait(_SECONDS_FOR_A_CARD):
            remove_placement_group(cards.pop())
            return


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


_apply = ray.remote(_call)
_apply_and_exit = ray.remote(max_calls=1)(_call)
"""Like `_apply`, but the process then exits: it would keep its GPU memory and stay on that card."""


def _remote(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return _apply.options(**options).remote(function, *arguments)


def _result(task: Any) -> Any:
    try:
        return ray.get(task)
    except RayTaskError as error:
        raise error.cause from None
    except RayError as error:
        raise SearchError(f"The cluster lost a task: {error}") from None
