"""Reserves whole cards. Ray cannot be asked for a certain card, only for any that is free."""

from dataclasses import dataclass
from typing import Any

from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from tbsearch.search.execution.remote_calls import NODE_LABEL

_SECONDS_FOR_A_CARD = 5


@dataclass(frozen=True)
class ReservedCard:
    """A card that only tasks and actors with its `options` can use, until it is released."""

    group: Any

    @property
    def options(self) -> dict[str, Any]:
        strategy = PlacementGroupSchedulingStrategy(self.group)
        return {"num_cpus": 0, "num_gpus": 1, "scheduling_strategy": strategy}

    def release(self) -> None:
        remove_placement_group(self.group)


def reserve_free_cards(node: str, most: float) -> list[ReservedCard]:
    """Reserve up to `most` of a node's cards, of those that are wholly free.

    Only Ray's scheduler knows which are free: two free halves may lie on different cards.
    """
    cards: list[ReservedCard] = []
    while len(cards) < most:
        card = ReservedCard(
            placement_group([{"GPU": 1}], bundle_label_selector=[{NODE_LABEL: node}])
        )
        if not card.group.wait(_SECONDS_FOR_A_CARD):
            card.release()
            break
        cards.append(card)
    return cards
