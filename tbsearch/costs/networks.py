"""Counts a network's weights and arithmetic, by running an untrained one."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost
from trainables.catalogue import arguments, import_class
from trainables.learners.interface import ModelSpec

_NODES, _NODES_PER_TENSOR = 150, 8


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
    """Return the cost of one model on so many frames."""
    supplied = {"inputs": width, "frames": frames, "subframes": spec.subframes}
    wanted = {name: value for name, value in supplied.items() if name in arguments(spec.name)}
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        network = import_class(spec.name)(**wanted, **spec.params).eval()
        with _FlopCounter() as counter:
            network(torch.zeros(1, frames, width), torch.tensor([frames]))
    values = 2 * width + sum(each.numel() for each in network.state_dict().values())
    nodes = _NODES + _NODES_PER_TENSOR * len(list(network.parameters()))
    return Cost(FLOAT_BYTES * values + NODE_BYTES * nodes, counter.flops)
