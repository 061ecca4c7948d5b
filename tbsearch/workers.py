"""Where decoding, feature extraction and scoring run: in this process, or spread over a cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any, TypeVar

from tbsearch.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    count: Callable[[], int]
    call: Callable[..., Any]
    """Takes a function and its arguments, and waits for the result."""
    on_devices: Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]


def local(gpu: bool = False) -> Workers:
    return Workers(
        usable_cores,
        lambda function, *arguments: function(*arguments),
        lambda function, calls: list(starmap(partial(function, gpu=gpu), calls)),
    )


_stack = [local()]


@contextmanager
def using(workers: Workers) -> Iterator[None]:
    _stack.append(workers)
    try:
        yield
    finally:
        _stack.remove(workers)


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """For a function that reads no file, since it may run on another machine."""
    result: Result = _stack[-1].call(function, *arguments)
    return result


def on_devices(function: Callable[..., Result], calls: Sequence[tuple[Any, ...]]) -> list[Result]:
    """Likewise for each tuple of arguments. The function is told whether it has a `gpu`."""
    return _stack[-1].on_devices(function, calls)


def threaded(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Run `work` in this process, on enough threads for its calls to keep every worker busy."""
    pool = ThreadPoolExecutor(_stack[-1].count())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the whole queue.
