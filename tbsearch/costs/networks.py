"""Counts a network's weights and arithmetic, by running an untrained one."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost
from trainables.learners.interface import ModelSpec

_NODES, _NODES_PER_TENSOR = 150, 8
_counted: dict[str, Cost] = {}


class _FlopCounter(TorchFunctionMode):
    """Counts matrix products and convolutions. torch's counter misses fused recurrent layers."""

    flops = 0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, given: Any = (), options: Any = None
    ) -> Any:
        result, name = function(*given, **(options or {})), function.__name__
        if name in ("linear", "conv1d", "conv2d"):
            self.flops += 2 * result.numel() * given[1][0].numel()
        elif name in ("matmul", "__matmul__"):
            self.flops += 2 * result.numel() * given[0].shape[-1]
        elif name == "scaled_dot_product_attention":
            self.flops += 4 * result.numel() * given[1].shape[-2]
        elif name in ("lstm", "gru"):
            weights = sum(each.numel() for each in given[2] if each.ndim == 2)
            self.flops += 2 * given[0].shape[:2].numel() * weights
        return result


def network_cost(spec: ModelSpec, frames: int, width: int) -> Cost:
    """Return the cost of one model on so many frames. Each architecture is counted once."""
    if (key := repr((spec.name, spec.params, spec.subframes, frames, width))) not in _counted:
        try:
            _counted[key] = _count(spec, frames, width)
        except (ValueError, RuntimeError):  # Its trial is let through, to fail and say why.
            return Cost()
    return _counted[key]


def _count(spec: ModelSpec, frames: int, width: int) -> Cost:
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        network = spec.build(width, frames).eval()
        with _FlopCounter() as counter:
            network(torch.zeros(1, frames, width), torch.tensor([frames]))
    values = 2 * width + sum(each.numel() for each in network.state_dict().values())
    nodes = _NODES + _NODES_PER_TENSOR * len(list(network.parameters()))
    return Cost(FLOAT_BYTES * values + NODE_BYTES * nodes, counter.flops)
