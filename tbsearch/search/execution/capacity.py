"""What a trial reserves, and how many fit in a Ray cluster, now or once it has grown."""

import math
import time
from collections.abc import Collection
from typing import Any

import ray

from tbsearch.base.progress import Listener
from tbsearch.config.settings import ResourceSettings, Settings
from tbsearch.errors import InputError, SearchError
from tbsearch.search.execution.autoscaler import alive_nodes, cluster_file, launchable
from tbsearch.search.execution.faulty_places import FaultyPlaces
from trainables.catalogue import is_network
from trainables.devices import has_cuda_platform

ResourceCounts = dict[str, Any]
"""The resources of one node, or those that one trial reserves."""
MOST_AT_ONCE = 4096
_SECONDS_BETWEEN_COUNTS = 2


def trial_needs(resources: ResourceSettings, network: bool) -> ResourceCounts:
    """Return the resources that one trial reserves."""
    wanted = network and resources.gpu and has_cuda_platform()
    if wanted and any(shape.get("GPU") for shape in _node_shapes()):
        return {"CPU": float(resources.cpu), "GPU": resources.gpu}
    return {"CPU": float(resources.cpu)}


def require_cores(needs: ResourceCounts) -> None:
    """Raise `InputError` if no node has the cores for one trial."""
    shapes = [shape for shape in _node_shapes() if shape.get("GPU") or "GPU" not in needs]
    if 0 < (most := max(shape.get("CPU", 0) for shape in shapes)) < needs["CPU"]:
        raise InputError(
            f"resources.cpu={needs['CPU']:g}: no node has that many cores; the most is {most:g}"
        )


def _node_shapes() -> list[ResourceCounts]:
    return [node["Resources"] for node in alive_nodes()] + [shape for shape, _ in launchable()]


def fitting(needs: ResourceCounts, shape: ResourceCounts) -> int:
    """Return how many trials fit on one node."""
    counts = []
    for name, share in needs.items():
        if share < 1:  # A trial cannot take its share from two cards.
            counts.append(int(shape.get(name, 0)) * int(1 / share + 1e-6))
        else:
            counts.append(int(shape.get(name, 0) / share))
    return min(counts)


class Room:
    """Says whether another trial may start. It looks at the cluster anew every few seconds."""

    def __init__(self, settings: Settings, faulty: FaultyPlaces | None = None) -> None:
        self.resources = settings.resources
        self.limit = settings.search.parallel
        self.faulty = faulty or FaultyPlaces(Listener())
        self._counted_at = -math.inf
        self._on_cores = trial_needs(self.resources, network=False)
        self._wanted_by_networks = trial_needs(self.resources, network=True)

    def needs(self, model: str) -> ResourceCounts:
        self._count()
        return self._of_networks if is_network(model) else self._on_cores

    def parallel(self, models: Collection[str]) -> int:
        """Return how many trials of these models can surely run at once."""
        return self.limit or min(self._capacity(self.needs(model)) for model in models)

    def is_full(self, reserved: list[ResourceCounts]) -> bool:
        if self.limit:
            return len(reserved) >= self.limit
        self._count()
        on_gpus = sum("GPU" in needs for needs in reserved)
        on_cores = len(reserved) - on_gpus
        return on_gpus / self._networks_that_fit + on_cores / self._others_that_fit >= 1

    def fit_now(self, needs: ResourceCounts) -> int:
        """Return how many trials fit on the nodes that are up, less what was set aside."""
        return sum(fitting(needs, self.faulty.usable_resources(node)) for node in alive_nodes())

    def stop_sharing_cards(self) -> None:
        self._wanted_by_networks = self._wanted_by_networks | {"GPU": 1.0}

    def count_anew(self) -> None:
        """Look at the cluster now. Raise `SearchError` if every node has been set aside."""
        if self._is_all_set_aside(self._on_cores):
            causes = [f"On {place}, {cause}" for place, cause in self.faulty.set_aside.items()]
            raise SearchError("\n".join(["No node is left that can run a trial.", *causes]))
        if "GPU" not in self._wanted_by_networks:  # Once there was a GPU, networks wait for one.
            self._wanted_by_networks = trial_needs(self.resources, network=True)
        self._of_networks = self._wanted_by_networks
        if self._is_all_set_aside(self._wanted_by_networks):
            self.faulty.listener.warn("No GPU is left, so networks are trained on the CPU.")
            self._of_networks = self._on_cores
        self._networks_that_fit = self._capacity(self._of_networks)
        self._others_that_fit = self._capacity(self._on_cores)
        self._counted_at = time.monotonic()

    def _count(self) -> None:
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            self.count_anew()

    def _capacity(self, needs: ResourceCounts) -> int:
        """Return how many trials fit, counting the nodes that the autoscaler would add."""
        now = self.fit_now(needs)
        if cluster_file() == {}:  # Its limits are unknown, so one waiting trial asks it for more.
            return now + 1
        # Trials that use no GPU start a node with GPUs only if they can run nowhere else.
        kinds = [(s, most) for s, most in launchable() if "GPU" in needs or not s.get("GPU")]
        grown = sum(fitting(needs, shape) * most for shape, most in kinds) - self._lost(needs)
        return min(max(now, grown, 1), MOST_AT_ONCE)

    def _lost(self, needs: ResourceCounts) -> int:
        """Return how many trials would fit on what was set aside.

        Nodes that have ended count too. If each new node is faulty, they must not be replaced for
        ever.
        """
        return sum(
            fitting(needs, node["Resources"]) - fitting(needs, self.faulty.usable_resources(node))
            for node in ray.nodes()
        )

    def _is_all_set_aside(self, needs: ResourceCounts) -> bool:
        if not self.faulty.set_aside or self.fit_now(needs):
            return False
        at_most = sum(fitting(needs, shape) * most for shape, most in launchable())
        return self._lost(needs) >= max(at_most, 1)
