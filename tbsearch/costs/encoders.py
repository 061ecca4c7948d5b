"""Counts an encoder's weights and arithmetic up to a layer, by running it on one second.

An encoder is a frozen, pre-trained network whose output serves as features.
"""

import math

import torch

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost, Parts
from tbsearch.costs.operations import OperationCounter
from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders.loading import encoder_key, require_layer
from tbsearch.features.encoders.traceable import ModuleEncoder, TraceableEncoder
from tbsearch.features.waveform import preparation_key

_NODES_PER_OPERATION = 3
"""The ONNX nodes allowed for each call of a torch function."""
_NODES_PER_PASS = 60
"""The ONNX nodes allowed for a pass through the encoder, besides those of its operations."""


def encoder_parts(config: FeatureConfig) -> Parts:
    """Return a part for each stored tensor and each operation.

    Members of an ensemble that read different layers of one encoder then share the parts that both
    need. The encoder of `config` must be exportable, which `export_obstacle` checks.
    """
    encoder = require_layer(config)
    assert isinstance(encoder, TraceableEncoder)
    # The encoder takes the clip to be sampled at `source_rate`, and gets it resampled to `rate`.
    # `length` is the number of samples that it then has, for one second or for `features.seconds`.
    source_rate = encoder.source_rate(config)
    rate = encoder.sample_rate or source_rate
    longest_piece, shortest_piece = encoder.piece_lengths(rate)
    length = round((config.seconds or 1) * config.sample_rate * rate / source_rate)
    # The encoder pads a short clip, and takes a long one in pieces. One piece is run here, and its
    # arithmetic is multiplied by the number of pieces below.
    samples = torch.zeros(min(max(length, shortest_piece), longest_piece))
    with torch.no_grad(), OperationCounter() as counter:
        encoder.layers_of(samples, source_rate, encoder.number(config.layer))

    name = encoder_key(config)
    # Members share a pass through the encoder if they give it the same samples.
    pass_key = (name, preparation_key(config), config.loudest, source_rate)
    # Tensors are recognised by their `id`. `keep_vars` gives the model's own tensors, and not new
    # ones.
    weights = {id(weight): weight for weight in encoder.model.state_dict(keep_vars=True).values()}
    parts: Parts = {pass_key: Cost(_NODES_PER_PASS * NODE_BYTES)}
    if isinstance(encoder, ModuleEncoder):
        # This is a user's own torch module. It always runs whole, and may use weights that the
        # counter does not see, so all of them are counted.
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
                # This is a constant other than a weight. It is known by the operation that takes
                # it, and by its position among that operation's inputs.
                parts[name, source_rate, number, position] = storage
        results = operation.result if isinstance(operation.result, tuple) else [operation.result]
        computed_ids |= {id(result) for result in results}
        pieces = math.ceil(length / longest_piece)
        parts[pass_key, number] = Cost(_NODES_PER_OPERATION * NODE_BYTES, operation.flops * pieces)
    return parts
