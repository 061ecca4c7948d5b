"""The machines that one command works on, and the work outside trials that is spread over them.

That work is decoding audio, extracting features and scoring saved models. A card is a GPU.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError

from tbsearch.base import workers
from tbsearch.base.machine import usable_cores
from tbsearch.base.progress import Listener, SaysOnce
from tbsearch.config.settings import ResourceSettings
from tbsearch.search.execution.autoscaler import alive_nodes
from tbsearch.search.execution.capacity import trial_needs
from tbsearch.search.execution.faulty_places import FaultyPlaces
from tbsearch.search.execution.remote_calls import fault_in_rays_error, result_of, start
from tbsearch.search.execution.service_pool import ServicePool
from trainables.catalogue import extend_import_path

_MOST_THREADS = 64
"""The most threads with which the driver hands out work, however many cores the cluster has."""


class Machines:
    """This machine or the cluster, as one command uses it. Call `close` before leaving Ray.

    `paths` are the folders in which workers look for users' own classes.
    """

    def __init__(
        self, resources: ResourceSettings, paths: tuple[str, ...], listener: Listener
    ) -> None:
        self.resources = resources
        self.paths = paths
        self.listener = SaysOnce(listener)
        self.faulty = FaultyPlaces(self.listener)
        self._scorers = self._pool(_CallsAnything())
        """The actors that score networks.

        They are kept between calls, since a process takes seconds to start on a card.
        """

    @property
    def ray_workers(self) -> workers.Workers:
        """The backend that runs the work outside trials in Ray's processes."""
        return workers.Workers(
            count=self._thread_count,
            call=self._call,
            on_devices=self._on_devices,
            serving=self._serving,
        )

    def has_gpu(self) -> bool:
        """Return whether a network's trial would get a GPU."""
        return ray.is_initialized() and "GPU" in trial_needs(self.resources, network=True)

    def free_cards(self) -> None:
        """End the processes that scored models, so that other work can have their cards."""
        self._scorers.close()

    def close(self) -> None:
        self.free_cards()
        self.faulty.release_cards()

    def _thread_count(self) -> int:
        """Return how many threads the driver needs to keep the cluster's cores busy."""
        cores = sum(node["Resources"].get("CPU", 0) for node in alive_nodes())
        return min(max(int(cores), usable_cores()), _MOST_THREADS)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run a function as a Ray task. If its node proves faulty, run it again on another."""
        while True:
            selector = self.faulty.label_selector(on_gpu=False)
            # No core is reserved: trials may hold them all, while the driver waits for features.
            options = {"num_cpus": 0, "scheduling_strategy": "SPREAD", "label_selector": selector}
            task = start(function, *arguments, **options)
            try:
                return ray.get(task)
            except RayError as error:
                fault = fault_in_rays_error(str(error))
                if not (fault and self.faulty.blame(fault)):
                    # No node is to blame. This raises the function's own exception, without Ray's
                    # wrapper, or a `SearchError` if the task was lost.
                    return result_of(task)

    def _on_devices(
        self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], wants_gpu: bool
    ) -> list[Any]:
        if wants_gpu:
            return workers.threaded(
                lambda arguments: self._scorers.call(function, *arguments), calls
            )
        on_cpu = partial(_call_on_cpu, self.paths, function)
        return workers.threaded(lambda arguments: self._call(on_cpu, *arguments), calls)

    @contextmanager
    def _serving(self, service: workers.Service) -> Iterator[Callable[..., Any]]:
        self.free_cards()  # The scorers may hold the cards that this service is to use.
        with closing(self._pool(service)) as pool:
            yield pool.call

    def _pool(self, service: workers.Service) -> ServicePool:
        may_use_cards = self.resources.gpu > 0
        return ServicePool(service, self.paths, may_use_cards, self.faulty, self.listener)


class _CallsAnything:
    """A service without a model of its own. Its first argument is the function to call.

    With it, a `ServicePool` runs any function on its cards, and tells the function if it has one.
    """

    def started(self, gpu: bool) -> workers.Serving:
        return nullcontext(lambda function, *arguments: function(*arguments, gpu=gpu))


def _call_on_cpu(paths: tuple[str, ...], function: Callable[..., Any], *arguments: Any) -> Any:
    extend_import_path(paths)
    return function(*arguments, gpu=False)
