"""An encoder as a graph, traced by torch up to the deepest layer that a member reads."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tbsearch.exporting.graph import Value
from tbsearch.exporting.networks import traced
from tbsearch.exporting.waveform import resample
from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders.loading import require_layer
from tbsearch.features.encoders.traceable import TraceableEncoder


class _WantedLayers(nn.Module):
    """An encoder as a torch module that returns the `wanted` layers, whose numbers must ascend."""

    def __init__(self, encoder: TraceableEncoder, source_rate: int, wanted: list[int]) -> None:
        super().__init__()
        # The encoder is not a torch module itself. This lets torch find its weights.
        self.model = encoder.model
        self.encoder = encoder
        self.source_rate = source_rate
        self.wanted = wanted

    def forward(self, samples: Tensor) -> tuple[Tensor, ...]:
        layers = self.encoder.layers_of(samples, self.source_rate, self.wanted[-1])
        return tuple(layers[number] for number in self.wanted)


def encoder_layers(samples: Value, configs: Sequence[FeatureConfig]) -> list[Value]:
    """Return a clip's embedding for each configuration, as time steps x the layer's width.

    The configurations may differ only in their layer and pooling. As in `AudioEncoder.all_layers`,
    a long clip is embedded in pieces, and a short piece is padded.
    """
    encoder = require_layer(configs[0])
    assert isinstance(encoder, TraceableEncoder)
    # The samples are taken to have `rate`, and the encoder reads `model_rate`.
    rate = encoder.source_rate(configs[0])
    model_rate = encoder.sample_rate or rate
    samples = resample(samples, rate, model_rate)
    # A piece has at most `longest` samples, and is padded to at least `shortest`.
    longest, shortest = encoder.piece_lengths(model_rate)
    layer_numbers = [encoder.number(config.layer) for config in configs]
    wanted = sorted(set(layer_numbers))
    module = _WantedLayers(encoder, rate, wanted).eval()
    # Tracing needs an input of some length that a piece can have. The result takes any length.
    example = torch.zeros(min(3 * shortest, longest))
    model = traced(module, {"samples": example}, varying={"samples": {0: "time"}})
    # Tables that are looked up, such as that of positions, are never rounded to int8. Some of their
    # channels hardly vary, so standardising those would magnify the rounding thousands of times.
    exact_tables = [node.input[0] for node in model.graph.node if node.op_type == "Gather"]

    def encode_piece(number: Value) -> list[Value]:
        """Return each wanted layer's steps for the piece with this number."""
        body = number.graph
        piece = body.here(samples).slice(number * longest, (number + 1) * longest)
        # This is how many of the first `shortest` samples are real: all, unless the piece is short.
        unpadded = piece.size().op("Min", shortest)
        padded = piece.pad(0, shortest - unpadded)
        layers = []
        for steps in body.inline(model, exact_tables, samples=padded):
            # The share `unpadded / shortest` of the steps is kept, rounded up. The others come
            # from padding alone.
            kept_steps = (steps.size() * unpadded + shortest - 1) // shortest
            layers.append(steps.slice(0, kept_steps))
        return layers

    # The module is run once more, only to learn each layer's width.
    with torch.no_grad():
        empty = [steps[:0].numpy() for steps in module(example)]
    pieces = (samples.size() + longest - 1) // longest  # The division is rounded up.
    joined = samples.graph.loop(pieces, encode_piece, empty)
    return [joined[wanted.index(number)] for number in layer_numbers]
