"""Reserves whole cards (GPUs). Ray cannot be asked for a certain card, only for any free one."""

from dataclasses import dataclass
from typing import Any

from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from tbsearch.search.execution.autoscaler import alive_nodes
from tbsearch.search.execution.remote_calls import NODE_LABEL

_SECONDS_FOR_A_CARD = 5
"""If Ray has not granted a reservation in this time, the node is taken to have no free card."""


@dataclass(frozen=True)
class ReservedCard:
    """A card that only tasks and actors with its `options` can use, until it is released."""

    node: str
    """Ray's id of the card's node."""
    group: Any
    """The placement group, which is Ray's form of a reservation, that holds the card."""

    @property
    def options(self) -> dict[str, Any]:
        """Ray's options that put a task or an actor on this card. The reservation has no core."""
        strategy = PlacementGroupSchedulingStrategy(self.group)
        return {"num_cpus": 0, "num_gpus": 1, "scheduling_strategy": strategy}

    @property
    def is_lost(self) -> bool:
        """Whether its node has ended. Work that waits for the card would then wait for ever."""
        return all(node["NodeID"] != self.node for node in alive_nodes())

    def release(self) -> None:
        remove_placement_group(self.group)


def reserve_free_cards(node: str, most: float) -> list[ReservedCard]:
    """Reserve up to `most` of a node's cards, of those that are wholly free.

    They are asked for one by one until Ray refuses, because a count of free GPUs would mislead:
    two free halves may lie on different cards.
    """
    cards: list[ReservedCard] = []
    while len(cards) < most:
        group = placement_group([{"GPU": 1}], bundle_label_selector=[{NODE_LABEL: node}])
        card = ReservedCard(node, group)
        if not card.group.wait(_SECONDS_FOR_A_CARD):
            card.release()
            break
        cards.append(card)
    return cards
