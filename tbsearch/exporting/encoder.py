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
    def __init__(self, encoder: TraceableEncoder, source_rate: int, wanted: list[int]) -> None:
        super().__init__()
        self.model = encoder.model
        self.encoder = encoder
        self.source_rate = source_rate
        self.wanted = wanted

    def forward(self, samples: Tensor) -> tuple[Tensor, ...]:
        layers = self.encoder.layers_of(samples, self.source_rate, self.wanted[-1])
        return tuple(layers[number] for number in self.wanted)


def encoder_layers(samples: Value, configs: Sequence[FeatureConfig]) -> list[Value]:
    """Return steps x width for configurations that differ in their layer, as `all_layers` does."""
    encoder = require_layer(configs[0])
    assert isinstance(encoder, TraceableEncoder)
    rate = encoder.source_rate(configs[0])
    samples = resample(samples, rate, encoder.sample_rate or rate)
    size, fewest = encoder.piece_lengths(encoder.sample_rate or rate)
    numbers = [encoder.number(config.layer) for config in configs]
    wanted = sorted(set(numbers))
    module = _WantedLayers(encoder, rate, wanted).eval()
    example = torch.zeros(min(3 * fewest, size))
    model = traced(module, {"samples": example}, {"samples": {0: "time"}})
    # Some channels of a table of positions hardly vary. Standardising them would magnify their
    # rounding thousands of times.
    tables = [node.input[0] for node in model.graph.node if node.op_type == "Gather"]

    def encode(number: Value) -> list[Value]:
        piece = number.graph.here(samples).slice(number * size, (number + 1) * size)
        heard = piece.size().op("Min", fewest)
        layers = number.graph.inline(model, tables, samples=piece.pad(0, fewest - heard))
        return [steps.slice(0, (steps.size() * heard + fewest - 1) // fewest) for steps in layers]

    with torch.no_grad():
        empty = [steps[:0].numpy() for steps in module(example)]
    joined = samples.graph.loop((samples.size() + size - 1) // size, encode, empty)
    return [joined[wanted.index(number)] for number in numbers]
