"""A model's size and arithmetic, by parts that the members of an ensemble may share."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Cost:
    """The size and the arithmetic of a model, or of one part of it."""

    bytes: float = 0
    """An upper bound on its size in the file that `tbsearch export` writes in float32."""
    flops: float = 0
    """Multiplications and additions for a clip of one second."""

    @staticmethod
    def sum(costs: Iterable["Cost"]) -> "Cost":
        costs = list(costs)
        return Cost(sum(cost.bytes for cost in costs), sum(cost.flops for cost in costs))

    def facts(self) -> dict[str, float]:
        """Return the cost by the names and in the units of the `budget` keys.

        Six decimals keep whole bytes and whole operations.
        """
        return {"megabytes": round(self.bytes / 1e6, 6), "mflops": round(self.flops / 1e6, 6)}


Parts = dict[Hashable, Cost]
"""The costs of a model's parts, each under a key that says what the part computes.

An exported ensemble computes a part once even if several members need it. Such members give the
part the same key, so merging their dictionaries counts it once.
"""
FLOAT_BYTES = 4
"""The size of one float32 value."""
NODE_BYTES = 60
"""The size of one ONNX operator (a node) in the file, including its names and small constants.

A multiple of this in a cost is a round allowance for the nodes of that part, and not an exact
count.
"""
