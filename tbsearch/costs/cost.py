"""A model's size and arithmetic, by parts that the members of an ensemble may share."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Cost:
    bytes: float = 0
    """An upper bound on its size in the file that `tbsearch export` writes in float32."""
    flops: float = 0
    """Multiplications and additions for a clip of one second."""

    @staticmethod
    def sum(costs: Iterable["Cost"]) -> "Cost":
        costs = list(costs)
        return Cost(sum(cost.bytes for cost in costs), sum(cost.flops for cost in costs))

    def facts(self) -> dict[str, float]:
        """Return the cost in the units of the `budget` keys."""
        return {"megabytes": round(self.bytes / 1e6, 6), "mflops": round(self.flops / 1e6, 6)}


Parts = dict[Hashable, Cost]
"""The costs of a model's parts. A part whose key several members share is counted once."""
FLOAT_BYTES = 4
NODE_BYTES = 60
"""The size of one ONNX operator in the file, including its names and small constants."""
