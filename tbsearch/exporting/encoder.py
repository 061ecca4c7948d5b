"""YAMNet as a graph, up to the deepest layer that a member reads."""

from collections.abc import Sequence

import numpy as np

from tbsearch.exporting.fourier import frames_of, power_spectrum
from tbsearch.exporting.graph import Value
from tbsearch.exporting.waveform import resample
from tbsearch.features.encoders import yamnet
from tbsearch.features.encoders.interface import LONGEST_SECONDS, SHORTEST_SECONDS
from tbsearch.features.encoders.loading import YAMNET, load_encoder
from tbsearch.features.spectrum import hann

_PIECE, _SHORTEST = LONGEST_SECONDS * yamnet.RATE, round(SHORTEST_SECONDS * yamnet.RATE)


def yamnet_layers(samples: Value, rate: int, layers: Sequence[int | None]) -> list[Value]:
    """Return steps x width for each value of `features.layer`, as `all_layers` does."""
    network = load_encoder(YAMNET)
    assert isinstance(network, yamnet.Yamnet)
    samples, numbers = resample(samples, rate, yamnet.RATE), list(map(network.number, layers))
    wanted, shapes = sorted(set(numbers)), network.forward(np.zeros(_SHORTEST, np.float32))

    def encode(number: Value) -> list[Value]:
        piece = number.graph.here(samples).slice(number * _PIECE, (number + 1) * _PIECE)
        heard = piece.size().op("Min", _SHORTEST)
        log_mel = _log_mel(piece.pad(0, _SHORTEST - heard), rate)
        outputs, results = _outputs(network, log_mel.expand(0, 1), wanted[-1]), []
        for layer in wanted:
            steps = outputs[layer - 1].transpose(0, 2, 3, 1).op("Flatten", axis=2)
            results.append(steps.slice(0, (steps.size() * heard + _SHORTEST - 1) // _SHORTEST))
        return results

    pieces = (samples.size() + _PIECE - 1) // _PIECE
    joined = samples.graph.loop(pieces, encode, [shapes[layer - 1][:0] for layer in wanted])
    return [joined[wanted.index(number)] for number in numbers]


def _log_mel(samples: Value, source_rate: int) -> Value:
    padding = yamnet.FFT_SIZE - yamnet.WINDOW
    frames = frames_of(samples, yamnet.WINDOW, yamnet.HOP).pad(0, padding, axis=1)
    power = power_spectrum(frames, np.pad(hann(yamnet.WINDOW, yamnet.WINDOW), (0, padding)))
    return (power.op("Sqrt") @ yamnet.mel_bands(source_rate) + 0.001).op("Log")


def _outputs(network: yamnet.Yamnet, values: Value, deepest: int) -> list[Value]:
    graph, outputs = values.graph, []
    for layer in network.convolutions_to(deepest):
        assert layer.bias is not None
        values = values.op(
            "Conv",
            graph.weights(layer.weight.numpy()),
            layer.bias.numpy(),
            group=layer.groups,
            strides=list(layer.stride),
            pads=[0, 0, 2, 1] if layer.stride == (2, 2) else list(layer.padding) * 2,
        ).op("Relu")
        outputs.append(values)
    return outputs[::2]
