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


def encoder_parts(config: FeatureConfig) -> Parts:
    """Return a part for each stored tensor and each operation, so that layers share theirs."""
    encoder = require_layer(config)
    assert isinstance(encoder, TraceableEncoder)
    source_rate = encoder.source_rate(config)
    rate = encoder.sample_rate or source_rate
    size, fewest = encoder.piece_lengths(rate)
    length = round((config.seconds or 1) * config.sample_rate * rate / source_rate)
    samples = torch.zeros(min(max(length, fewest), size))
    with torch.no_grad(), OperationCounter() as counter:
        encoder.layers_of(samples, source_rate, encoder.number(config.layer))

    name = encoder_key(config)
    one_pass = name, preparation_key(config), config.loudest, source_rate
    weights = {id(each): each for each in encoder.model.state_dict(keep_vars=True).values()}
    parts: Parts = {one_pass: Cost(60 * NODE_BYTES)}
    if isinstance(encoder, ModuleEncoder):  # It runs whole, and may use weights unseen.
        parts |= {(name, key): Cost(FLOAT_BYTES * each.numel()) for key, each in weights.items()}
    computed = {id(samples)}
    for number, operation in enumerate(counter.operations):
        for tensor in operation.inputs:
            if id(tensor) not in computed:
                key = (name, id(tensor)) if id(tensor) in weights else (name, source_rate, number)
                parts[key] = Cost(FLOAT_BYTES * tensor.numel())
        results = operation.result if isinstance(operation.result, tuple) else [operation.result]
        computed |= {id(result) for result in results}
        flops = operation.flops * math.ceil(length / size)
        parts[one_pass, number] = Cost(_NODES_PER_OPERATION * NODE_BYTES, flops)
    return parts
