"""What a trial reserves, and how many fit in a Ray cluster, now or once it has grown."""

import math
import time
from collections.abc import Collection
from typing import Any

from tbsearch.config.settings import ResourceSettings, Settings
from tbsearch.errors import InputError
from tbsearch.search.execution.autoscaler import alive_nodes, cluster_file, launchable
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


def capacity(needs: ResourceCounts) -> int:
    """Return how many trials fit, counting nodes that the autoscaler would add for pending ones."""

    def fitting(shape: ResourceCounts) -> int:
        # A trial cannot take its share from two cards.
        return min(
            int(shape.get(name, 0)) * int(1 / share + 1e-6)
            if share < 1
            else int(shape.get(name, 0) / share)
            for name, share in needs.items()
        )

    now = sum(fitting(node["Resources"]) for node in alive_nodes())
    if cluster_file() == {}:  # Its limits are unknown, so one waiting trial asks it for more.
        return now + 1
    # Trials that use no GPU start a node with GPUs only if they can run nowhere else.
    kinds = [(s, most) for s, most in launchable() if "GPU" in needs or not s.get("GPU")]
    grown = sum(fitting(shape) * most for shape, most in kinds)
    return min(max(now, grown, 1), MOST_AT_ONCE)


class Room:
    """Says whether another trial may start. It looks at the cluster anew every few seconds."""

    def __init__(self, settings: Settings) -> None:
        self.resources, self.limit = settings.resources, settings.search.parallel
        self._counted_at = -math.inf
        self._needs = {network: trial_needs(self.resources, network) for network in (False, True)}

    def needs(self, model: str) -> ResourceCounts:
        self._count()
        return self._needs[is_network(model)]

    def parallel(self, models: Collection[str]) -> int:
        """Return how many trials of these models can surely run at once."""
        return self.limit or min(capacity(self.needs(model)) for model in models)

    def is_full(self, reserved: list[ResourceCounts]) -> bool:
        if self.limit:
            return len(reserved) >= self.limit
        self._count()
        on_gpus = sum("GPU" in needs for needs in reserved)
        return on_gpus / self._fit[True] + (len(reserved) - on_gpus) / self._fit[False] >= 1

    def _count(self) -> None:
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            if "GPU" not in self._needs[True]:  # Once there was a GPU, networks wait for one.
                self._needs[True] = trial_needs(self.resources, network=True)
            self._fit = {network: capacity(needs) for network, needs in self._needs.items()}
            self._counted_at = time.monotonic()
