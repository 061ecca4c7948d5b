"""The cards (GPUs) and nodes that a command has set aside, so that its work goes on elsewhere."""

from collections import Counter
from importlib.util import find_spec
from typing import Any

from tbsearch.base.progress import Listener
from tbsearch.errors import SearchError
from tbsearch.search.execution.autoscaler import alive_nodes
from tbsearch.search.execution.cards import ReservedCard, reserve_free_cards
from tbsearch.search.execution.remote_calls import NODE_LABEL, here, result_of, start
from tbsearch.search.training.machine_faults import MISSING_PACKAGE, MachineFault, Place

_MOST_SPOILT_PROCESSES = 2
"""A card is set aside once CUDA errors have spoilt this many processes on it.

A spoilt process is one in which every later CUDA call fails. One such error may have been bad luck,
or the model's fault.
"""
_SECONDS_FOR_A_CARDS_NUMBER = 60
"""How long a task on a reserved card may take to say which card that is."""


class FaultyPlaces:
    """Keeps the faults that each place has shown, and keeps work away from those set aside.

    Work avoids a node by a selector of Ray's labels. Ray has no such way to avoid one card, so a
    bad card is reserved here and left unused.
    """

    def __init__(self, listener: Listener) -> None:
        self.listener = listener
        self._faults: list[tuple[str, MachineFault]] = []
        """Pairs of the name of some work, and a fault that it met."""
        self._warned_about: set[Place] = set()
        self._reserved: dict[Place, ReservedCard] = {}

    @property
    def set_aside(self) -> dict[Place, str]:
        """The places that get no more work, each with its cause."""
        counts = Counter(fault.place for _, fault in self._faults)
        return {
            fault.place: fault.cause
            for _, fault in self._faults
            if fault.kind != "process" or counts[fault.place] >= _MOST_SPOILT_PROCESSES
        }

    def blame(self, fault: MachineFault, work: str = "") -> bool:
        """Record a fault, and return whether the work should be tried again in another process.

        `work` is a job's name, by which `forget` can take the fault back. This runs on the driver,
        whose node cannot be set aside. A Python module that this node lacks is the work's fault,
        wherever the work ran. So is a shared library that the work lacked on this node. Any other
        fault of this whole node raises `SearchError`.
        """
        if fault.kind == "package" and _is_missing_here(fault.cause):
            return False
        if fault.place == here().whole_node:
            if fault.kind == "package":  # A shared library, which `_is_missing_here` cannot see.
                return False
            raise SearchError(f"On {fault.place}, {fault.cause}")
        was_in_use = fault.place not in self.set_aside
        self._faults.append((work, fault))
        if was_in_use and fault.place in self.set_aside:
            again = " again" if fault.place in self._warned_about else ""  # After `forget`.
            self._warned_about.add(fault.place)
            self.listener.warn(
                f"This run has set aside {fault.place}{again}, and its work goes on elsewhere. "
                f"tbsearch doctor can check it. Its fault: {fault.cause}"
            )
        return True

    def forget(self, work: str) -> None:
        """Forget the faults that a job met, and use again the places that only they set aside.

        Call it when the job has failed for good. It has then failed elsewhere too, and so is taken
        to have caused those faults.
        """
        set_aside_before = self.set_aside
        self._faults = [(name, fault) for name, fault in self._faults if name != work]
        for place in set_aside_before.keys() - self.set_aside.keys():
            if card := self._reserved.pop(place, None):
                card.release()
            self.listener.note(f"{work} failed elsewhere too, so {place} is used again.")

    def reserve_cards(self) -> None:
        """Reserve the cards that were set aside. Call it while none of our work is on them."""
        if not self._unreserved:
            return
        for node in alive_nodes():
            if all(place.node != node["NodeID"] for place in self._unreserved):
                continue
            # Ray cannot be asked for a certain card. So every free card is reserved, a task on it
            # says which card it is, and the good ones are released.
            card_count = node["Resources"]["GPU"] - self._count_reserved(node["NodeID"])
            for card in reserve_free_cards(node["NodeID"], card_count):
                place = result_of(start(here, **card.options), _SECONDS_FOR_A_CARDS_NUMBER)
                if place in self._unreserved:
                    self._reserved[place] = card
                else:
                    card.release()

    def release_cards(self) -> None:
        while self._reserved:
            _, card = self._reserved.popitem()
            card.release()

    def avoided_nodes(self, on_gpu: bool) -> set[str]:
        """Return the ids of the nodes that work must not go to.

        A bad card cannot be reserved while another search holds a share of it. Work on a GPU then
        avoids the card's whole node.
        """
        nodes = {place.node for place in self.set_aside if place.card is None}
        if on_gpu:
            nodes |= {place.node for place in self._unreserved}
        return nodes

    def label_selector(self, on_gpu: bool) -> dict[str, str]:
        """Return the selector that has Ray keep work from the `avoided_nodes`."""
        nodes = sorted(self.avoided_nodes(on_gpu))
        return {NODE_LABEL: f"!in({','.join(nodes)})"} if nodes else {}

    def usable_resources(self, node: dict[str, Any]) -> dict[str, float]:
        """Return the resources of one of Ray's nodes, less those that were set aside."""
        resources: dict[str, float] = node["Resources"]
        if not self._faults:
            return resources
        if node["NodeID"] in self.avoided_nodes(on_gpu=False):
            return {}
        if node["NodeID"] in self.avoided_nodes(on_gpu=True):  # Only its cores can be used.
            return resources | {"GPU": 0}
        return resources | {"GPU": resources.get("GPU", 0) - self._count_reserved(node["NodeID"])}

    def _count_reserved(self, node_id: str) -> int:
        """Return how many of a node's cards are reserved because they were set aside."""
        return sum(place.node == node_id for place in self._reserved)

    @property
    def _unreserved(self) -> set[Place]:
        """The cards that were set aside, but are not reserved yet."""
        cards = {place for place in self.set_aside if place.card is not None}
        return cards - self._reserved.keys()


def _is_missing_here(cause: str) -> bool:
    """Return whether the module that an import error names is missing in this process too."""
    match = MISSING_PACKAGE.search(cause)
    module = match[1] if match else None
    if not module:  # The error names a shared library, which cannot be looked for in this way.
        return False
    try:
        return find_spec(module) is None
    except ImportError:  # Its parent package is missing.
        return True
