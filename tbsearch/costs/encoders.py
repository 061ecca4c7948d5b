"""Counts an encoder's weights and arithmetic up to a layer, by running it on one second."""

import math

import torch

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost, Parts
from tbsearch.costs.operations import OperationCounter
from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders.loading import encoder_key, require_layer
from tbsearch.features.encoders.traceable import ModuleEncoder, TraceableEncoder
from tbsearch.features.waveform import preparation_key

_NODES_PER_OPERATION = 3
_NODES_PER_PASS = 60
"""The ONNX nodes allowed for a pass through the encoder, besides those of its operations."""


def encoder_parts(config: FeatureConfig) -> Parts:
    """Return a part for each stored tensor and each operation.

    Members that read different layers of one encoder then share the parts that both need.
    """
    encoder = require_layer(config)
    assert isinstance(encoder, TraceableEncoder)
    source_rate = encoder.source_rate(config)
    rate = encoder.sample_rate or source_rate
    longest_piece, shortest_piece = encoder.piece_lengths(rate)
    length = round((config.seconds or 1) * config.sample_rate * rate / source_rate)
    samples = torch.zeros(min(max(length, shortest_piece), longest_piece))
    with torch.no_grad(), OperationCounter() as counter:
        encoder.layers_of(samples, source_rate, encoder.number(config.layer))

    name = encoder_key(config)
    pass_key = (name, preparation_key(config), config.loudest, source_rate)
    weights = {id(weight): weight for weight in encoder.model.state_dict(keep_vars=True).values()}
    parts: Parts = {pass_key: Cost(_NODES_PER_PASS * NODE_BYTES)}
    if isinstance(encoder, ModuleEncoder):
        # Such an encoder always runs whole, and may use weights that the counter does not see.
        for weight_id, weight in weights.items():
            parts[name, weight_id] = Cost(FLOAT_BYTES * weight.numel())

    computed_ids = {id(samples)}
    for number, operation in enumerate(counter.operations):
        # An input that no earlier operation computed has to be stored in the file.
        for position, tensor in enumerate(operation.inputs):
            if id(tensor) in computed_ids:
                continue
            storage = Cost(FLOAT_BYTES * tensor.numel())
            if id(tensor) in weights:
                parts[name, id(tensor)] = storage
            else:
                parts[name, source_rate, number, position] = storage
        results = operation.result if isinstance(operation.result, tuple) else [operation.result]
        computed_ids |= {id(result) for result in results}
        pieces = math.ceil(length / longest_piece)
        parts[pass_key, number] = Cost(_NODES_PER_OPERATION * NODE_BYTES, operation.flops * pieces)
    return parts
