"""Counts a network's weights and arithmetic, by running an untrained one."""

import torch

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost
from tbsearch.costs.operations import OperationCounter
from trainables.catalogue import arguments, import_class
from trainables.learners.interface import ModelSpec

_NODES = 150
_NODES_PER_TENSOR = 8
_counted: dict[str, Cost] = {}


def network_cost(spec: ModelSpec, frames: int, width: int) -> Cost:
    """Return the cost of one model on so many frames. Each architecture is counted once."""
    if (key := repr((spec.name, spec.params, spec.subframes, frames, width))) not in _counted:
        try:
            _counted[key] = _count(spec, frames, width)
        except (ValueError, RuntimeError):  # Let the trial start: it will fail with the real cause.
            return Cost()
    return _counted[key]


def _count(spec: ModelSpec, frames: int, width: int) -> Cost:
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        if "blueprint" in arguments(spec.name):
            spec = spec.with_blueprint(import_class(spec.name).published(**spec.source)[0])
        network = spec.build(width, frames).eval()
        with OperationCounter() as counter:
            network(torch.zeros(1, frames, width), torch.tensor([frames]))
    values = 2 * width + sum(each.numel() for each in network.state_dict().values())
    nodes = _NODES + _NODES_PER_TENSOR * len(list(network.parameters()))
    return Cost(
        FLOAT_BYTES * values + NODE_BYTES * nodes,
        sum(operation.flops for operation in counter.operations),
    )
