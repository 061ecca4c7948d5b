"""What a trial reserves, and how many fit in a Ray cluster, now or once it has grown.

A shape is the resources of one node, and a card is a GPU. A node or a card that has proved faulty
is set aside: it gets no more work.
"""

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
"""The resources of one node, or those that a trial reserves, such as `{"CPU": 1, "GPU": 0.5}`."""
MOST_AT_ONCE = 4096
"""The most trials that run at once, however large the cluster may grow."""
_SECONDS_BETWEEN_COUNTS = 2
_ROUNDING_ALLOWANCE = 1e-6
"""Added before rounding down, so that a quotient just short of a whole number counts as that."""


def trial_needs(resources: ResourceSettings, network: bool) -> ResourceCounts:
    """Return the resources that one trial reserves.

    Only the trial of a `network` gets a GPU, and only if the cluster has one or can launch one.
    """
    wants_gpu = network and resources.gpu and has_cuda_platform()
    if wants_gpu and any(shape.get("GPU") for shape in _node_shapes()):
        return {"CPU": float(resources.cpu), "GPU": resources.gpu}
    return {"CPU": float(resources.cpu)}


def require_cores(needs: ResourceCounts) -> None:
    """Raise `InputError` if no node has the cores for one trial."""
    shapes = _node_shapes()
    if "GPU" in needs:
        shapes = [shape for shape in shapes if shape.get("GPU")]
    most = max(shape.get("CPU", 0) for shape in shapes)
    # With no cores at all, only the head is known, and nothing can be said of the workers to come.
    if 0 < most < needs["CPU"]:
        raise InputError(
            f"resources.cpu={needs['CPU']:g}: no node has that many cores; the most is {most:g}"
        )


def _node_shapes() -> list[ResourceCounts]:
    """Return the resources of each node that is up, and of each kind that could be launched."""
    return [node["Resources"] for node in alive_nodes()] + [shape for shape, _ in launchable()]


def fitting(needs: ResourceCounts, shape: ResourceCounts) -> int:
    """Return how many trials fit on one node."""
    counts = []
    for name, share in needs.items():
        available = shape.get(name, 0)
        # Only a GPU is reserved in part. A trial cannot take its part from two cards.
        if share < 1:
            trials_per_card = int(1 / share + _ROUNDING_ALLOWANCE)
            counts.append(int(available) * trials_per_card)
        else:
            counts.append(int(available / share))
    return min(counts)


def _fitting_on_all(needs: ResourceCounts, node_types: list[tuple[dict[str, float], int]]) -> int:
    """Return how many trials fit on these types of node, each given with its number of nodes."""
    return sum(fitting(needs, shape) * count for shape, count in node_types)


class Room:
    """Says whether another trial may start. It looks at the cluster anew every few seconds."""

    def __init__(self, settings: Settings, faulty: FaultyPlaces | None = None) -> None:
        self.resources = settings.resources
        self.limit = settings.search.parallel
        """The user's number of trials at once, which replaces the count of how many fit."""
        self.faulty = faulty or FaultyPlaces(Listener())
        self._counted_at = -math.inf
        """When `count_anew` last ran. It sets `_network_needs` and the counts of what fits."""
        self._cpu_needs = trial_needs(self.resources, network=False)
        self._preferred_network_needs = trial_needs(self.resources, network=True)
        """What a network's trial reserves, unless every GPU has been set aside."""

    def needs(self, model: str) -> ResourceCounts:
        """Return the resources that one trial of this model reserves."""
        self._count_if_stale()
        return self._network_needs if is_network(model) else self._cpu_needs

    def parallel(self, models: Collection[str]) -> int:
        """Return how many trials of these models can surely run at once."""
        return self.limit or min(self._capacity(self.needs(model)) for model in models)

    def is_full(self, reserved: list[ResourceCounts]) -> bool:
        """Return whether no more trials may start. `reserved` has the needs of each live trial."""
        if self.limit:
            return len(reserved) >= self.limit
        self._count_if_stale()
        on_gpus = sum("GPU" in needs for needs in reserved)
        on_cores = len(reserved) - on_gpus
        # If n trials of a kind fit in the cluster, each of them counts as 1/n of the cluster.
        share_in_use = on_gpus / self._networks_that_fit + on_cores / self._others_that_fit
        return share_in_use >= 1

    def fit_now(self, needs: ResourceCounts) -> int:
        """Return how many trials fit on the nodes that are up, less what was set aside."""
        return sum(fitting(needs, self.faulty.usable_resources(node)) for node in alive_nodes())

    def stop_sharing_cards(self) -> None:
        """Give each network a whole GPU from the next count on, since a card refused to share."""
        self._preferred_network_needs = self._preferred_network_needs | {"GPU": 1.0}

    def count_anew(self) -> None:
        """Work out what a network's trial reserves now, and how many trials of each kind fit.

        Raise `SearchError` if every node has been set aside.
        """
        if self._is_all_set_aside(self._cpu_needs):
            causes = [f"On {place}, {cause}" for place, cause in self.faulty.set_aside.items()]
            raise SearchError("\n".join(["No node is left that can run a trial.", *causes]))
        # A GPU may have joined since the last count. Once networks need a GPU, they go on needing
        # it even if its node drops out, and so wait for another rather than train on the CPU.
        if "GPU" not in self._preferred_network_needs:
            self._preferred_network_needs = trial_needs(self.resources, network=True)
        self._network_needs = self._preferred_network_needs
        if self._is_all_set_aside(self._preferred_network_needs):
            self.faulty.listener.warn("No GPU is left, so networks are trained on the CPU.")
            self._network_needs = self._cpu_needs
        self._networks_that_fit = self._capacity(self._network_needs)
        self._others_that_fit = self._capacity(self._cpu_needs)
        self._counted_at = time.monotonic()

    def _count_if_stale(self) -> None:
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            self.count_anew()

    def _capacity(self, needs: ResourceCounts) -> int:
        """Return how many trials fit, counting the nodes that the autoscaler would add."""
        trials_now = self.fit_now(needs)
        if cluster_file() == {}:
            # There is an autoscaler, but its limits are unknown. One trial more than fits makes it
            # add a node.
            return trials_now + 1
        node_types = launchable()
        if "GPU" not in needs:
            # Trials that use no GPU start a node with GPUs only if they can run nowhere else.
            node_types = [(shape, count) for shape, count in node_types if not shape.get("GPU")]
        trials_when_grown = _fitting_on_all(needs, node_types) - self._trials_set_aside(needs)
        # At least one trial is let through even if none fits yet. It then waits for a node.
        return min(max(trials_now, trials_when_grown, 1), MOST_AT_ONCE)

    def _trials_set_aside(self, needs: ResourceCounts) -> int:
        """Return how many trials would fit on what was set aside.

        Nodes that have ended count too. Otherwise, if every new node were faulty, the autoscaler
        would replace them for ever.
        """
        return sum(
            fitting(needs, node["Resources"]) - fitting(needs, self.faulty.usable_resources(node))
            for node in ray.nodes()
        )

    def _is_all_set_aside(self, needs: ResourceCounts) -> bool:
        """Return whether every place for such a trial, present or launchable, was set aside."""
        if not self.faulty.set_aside or self.fit_now(needs):
            return False
        trials_when_grown = _fitting_on_all(needs, launchable())
        # Even where no node can be launched, at least one place for such a trial must have been set
        # aside. Otherwise its node has merely ended, and another may join.
        return self._trials_set_aside(needs) >= max(trials_when_grown, 1)
