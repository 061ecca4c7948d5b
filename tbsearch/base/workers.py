"""Where decoding, feature extraction and scoring run: in this process, or spread over a cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from tbsearch.base.machine import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")


Serving = AbstractContextManager[Callable[..., Any]]
"""A context manager that yields a service's function, which can be called within the block."""


class Service(Protocol):
    """A function with a large model behind it, which each worker should receive only once."""

    def started(self, gpu: bool) -> Serving:
        """Put the model on the GPU if `gpu`, or else on the CPU, and yield the function."""


@dataclass(frozen=True)
class Workers:
    """A backend that runs function calls, in this process or on a cluster."""

    count: Callable[[], int]
    """Returns how many calls can run at once."""
    call: Callable[..., Any]
    """Runs a function on its arguments, and waits for the result."""
    on_devices: Callable[[Callable[..., Any], Sequence[tuple[Any, ...]], bool], list[Any]]
    """Does the work of this module's `on_devices`."""
    serving: Callable[[Service], Serving]
    """Does the work of this module's `serving`."""


def local() -> Workers:
    """Return the backend that runs every call in this process, on the CPU."""
    return Workers(
        count=usable_cores,
        call=lambda function, *arguments: function(*arguments),
        on_devices=_call_each_on_cpu,
        serving=lambda service: service.started(gpu=False),
    )


def _call_each_on_cpu(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], wants_gpu: bool
) -> list[Any]:
    """The local backend's `on_devices`. It has no GPU to give, so `wants_gpu` is ignored."""
    return [function(*arguments, gpu=False) for arguments in calls]


_stack = [local()]
"""The backends that `using` has entered, after the local one. The last is the current one."""


@contextmanager
def using(workers: Workers) -> Iterator[None]:
    """Make `workers` the current backend within the block."""
    _stack.append(workers)
    try:
        yield
    finally:
        _stack.remove(workers)


def call(function: Callable[..., Value], *arguments: Any) -> Value:
    """Run a function on a worker and return its result.

    The function must read no file, since it may run on another machine.
    """
    result: Value = _stack[-1].call(function, *arguments)
    return result


def on_devices(
    function: Callable[..., Value], calls: Sequence[tuple[Any, ...]], wants_gpu: bool
) -> list[Value]:
    """Run a function on a worker for each tuple of arguments, and return the results.

    With `wants_gpu`, the calls go to GPUs if any are free. The function is also passed the keyword
    `gpu`, which says whether its worker has a GPU. As with `call`, it must read no file.
    """
    return _stack[-1].on_devices(function, calls, wants_gpu)


def serving(service: Service) -> Serving:
    """Yield a function that calls the service on a free worker, with a GPU if there is one."""
    return _stack[-1].serving(service)


def threaded(work: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Run `work` on each item in threads of this process, and return the results in order.

    There is a thread for each call that the backend can run at once. So if `work` hands its heavy
    part to `call` or to a service, every worker is kept busy.
    """
    pool = ThreadPoolExecutor(_stack[-1].count())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the whole queue.
