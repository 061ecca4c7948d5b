"""Counts a network's weights and arithmetic, by running an untrained one."""

import torch

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost
from tbsearch.costs.operations import OperationCounter
from trainables.catalogue import arguments, import_class
from trainables.learners.interface import ModelSpec

_NODES_PER_NETWORK = 150
"""The ONNX nodes allowed for any network, whatever its size."""
_NODES_PER_TENSOR = 8
"""The further nodes allowed for each tensor of weights, since those grow with the layers."""
_cached_costs: dict[str, Cost] = {}


def network_cost(spec: ModelSpec, frames: int, width: int) -> Cost:
    """Return the cost of one network on a clip of `frames` frames with `width` features each.

    Each architecture is counted once. A network that cannot be built or run gets a cost of zero.
    """
    # The key is text, because the dictionary `params` cannot be hashed.
    key = repr((spec.name, spec.params, spec.subframes, frames, width))
    if key not in _cached_costs:
        try:
            _cached_costs[key] = _count(spec, frames, width)
        except (ValueError, RuntimeError):  # Let the trial start: it will fail with the real cause.
            return Cost()
    return _cached_costs[key]


def _count(spec: ModelSpec, frames: int, width: int) -> Cost:
    # Building a network draws random numbers, so the CPU's generator is restored afterwards. No
    # GPU's generator (`devices`) is used.
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        if "blueprint" in arguments(spec.name):
            # This network takes its sizes (the blueprint) from published weights, which are not
            # needed here.
            blueprint = import_class(spec.name).published(**spec.source)[0]
            spec = spec.with_blueprint(blueprint)
        network = spec.build(width, frames).eval()
        with OperationCounter() as counter:
            network(torch.zeros(1, frames, width), torch.tensor([frames]))
    # The scaling of the input stores a centre and a gain for each feature.
    scaler_values = 2 * width
    network_values = sum(tensor.numel() for tensor in network.state_dict().values())
    nodes = _NODES_PER_NETWORK + _NODES_PER_TENSOR * len(list(network.parameters()))
    flops = sum(operation.flops for operation in counter.operations)
    return Cost(FLOAT_BYTES * (scaler_values + network_values) + NODE_BYTES * nodes, flops)
