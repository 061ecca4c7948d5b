"""Calls a function in another of Ray's processes, and says where a process runs."""

import re
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from tbsearch.errors import SearchError
from tbsearch.search.execution.autoscaler import alive_nodes
from tbsearch.search.training.machine_faults import MISSING_PACKAGE, MachineFault, Place

NODE_LABEL = "ray.io/node-id"
"""The label that holds each node's id. A label selector on it sends work to a node, or away."""
_FULL_DISK = re.compile(r"No space left on device|Local disk is full")
"""The operating system's words for a full disk, and Ray's."""


def here() -> Place:
    """Return this process's node, with its card (GPU) if Ray gave it one."""
    node = ray.get_runtime_context().get_node_id()
    cards = [str(card) for card in ray.get_gpu_ids()]
    return Place(node, ray.util.get_node_ip_address(), cards[0] if cards else None)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call any function, so that two of Ray's remote functions are enough for every task."""
    return function(*arguments)


_task = ray.remote(_call)
_task_in_own_process = ray.remote(max_calls=1)(_call)


def start(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Start a task with Ray's `options`, and return its reference.

    A task on a card gets a process that exits afterwards. A reused process would keep its GPU
    memory, and could not move to another card.
    """
    task = _task_in_own_process if options.get("num_gpus") else _task
    return task.options(**options).remote(function, *arguments)


def is_done_within(task: Any, seconds: float) -> bool:
    """Wait up to `seconds` for a task, and return whether it has ended."""
    done, _ = ray.wait([task], timeout=seconds)
    return bool(done)


def result_of(task: Any, seconds: float | None = None) -> Any:
    """Return a task's result, or raise its error. After `seconds`, raise `TimeoutError`."""
    try:
        return ray.get(task, timeout=seconds)
    except GetTimeoutError:
        ray.cancel(task, force=True)
        raise TimeoutError(f"there was no answer in {seconds:g} s") from None
    except RayTaskError as error:  # The function raised, and Ray has wrapped its exception.
        raise error.cause from None
    except RayError as error:
        raise SearchError(f"The cluster lost a task: {error}") from None


def fault_in_rays_error(text: str) -> MachineFault | None:
    """Return the fault of a node that Ray's error shows, if any.

    This is for work that failed before it could report a `MachineFault` itself. The node is then
    known only from the IP address in the error's text.
    """
    missing_package = MISSING_PACKAGE.search(text)
    full_disk = _FULL_DISK.search(text)
    if not (missing_package or full_disk):
        return None
    address_match = re.search(r"\bip=([\w.:]+)", text)
    if not address_match:
        return None
    address = address_match[1]
    nodes = [node for node in alive_nodes() if node["NodeManagerAddress"] == address]
    if len(nodes) != 1:  # The node has ended, or several nodes share the address.
        return None
    place = Place(nodes[0]["NodeID"], address)
    if missing_package:
        return MachineFault("package", place, missing_package[0])
    return MachineFault("node", place, "Its disk is full")
