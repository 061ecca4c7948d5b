"""YAMNet, Google's classifier of AudioSet's 521 sounds (Apache 2.0)."""

import hashlib
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn
from torch.nn import functional

from tbsearch.features.encoders import yamnet_weights
from tbsearch.features.encoders.interface import padded
from tbsearch.features.encoders.traceable import TraceableEncoder, power_spectrum
from trainables.examples import Array

RATE = 16_000
WINDOW = 400
HOP = 160
PATCH_FRAMES = 96
"""The frames that it was trained to classify at once."""
COUGH = 42
"""The number of that class."""
_FFT_SIZE = 512
_BANDS = 64
_LOWEST_HZ = 125
_HIGHEST_HZ = 7500
_STRIDED_LAYERS = (1, 3, 5, 7, 13)


class Yamnet(TraceableEncoder):
    """A MobileNet of 14 layers. A step of a layer holds all its channels at every frequency.

    Layer 0 is its log-mel input. It is convolutional, so a clip needs no padding to a whole patch.
    """

    layers = range(15)
    sample_rate = RATE

    def __init__(self, file: str | None = None) -> None:
        """Take the weights from a `yamnet.h5` or, without one, from the `yamnet` extra."""
        if file:
            weights = yamnet_weights.read_h5(file)
            self.digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
        else:
            weights = yamnet_weights.read_extra()
            self.digest = f"{yamnet_weights.ARCHIVE_SHA256}, without empty bins"
        self.model = _network(weights)

    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        frames = _log_mel(samples, source_rate)
        maps = self._maps(frames[None], deepest)
        return [frames, *(each[0].permute(1, 2, 0).flatten(1) for each in maps)]

    @torch.inference_mode()
    def class_probabilities(self, patches: Array) -> Array:
        """Return patches x classes, from patches x frames x bands of `log_mel`."""
        *_, last = self._maps(torch.tensor(patches).to(self.device), self.layers[-1])
        logits: Tensor = self.model[-1](last.mean(dim=(2, 3)))
        return logits.sigmoid().cpu().numpy()

    def _maps(self, patches: Tensor, deepest: int) -> Iterator[Tensor]:
        """Yield each layer's output. All but the first are a depthwise and a pointwise step."""
        values = patches[:, None]
        for number, convolution in enumerate(self.model[: max(2 * deepest - 1, 0)]):
            if convolution.stride == (2, 2):
                # TensorFlow pads after the end only. An odd last frame gets a step too.
                values = functional.pad(values, (0, 1, 0, 2))
            values = convolution(values).relu_()
            if number % 2 == 0:
                yield values


def log_mel(samples: Array) -> Array:
    """Return YAMNet's input: frames x 64 bands, from samples at 16 kHz."""
    return _log_mel(torch.from_numpy(padded(samples, WINDOW)), RATE).numpy()


def _log_mel(samples: Tensor, source_rate: int) -> Tensor:
    bands = torch.from_numpy(_mel_bands(source_rate)).to(samples.device)
    return (power_spectrum(samples, WINDOW, HOP, _FFT_SIZE).sqrt() @ bands + 0.001).log()


@cache
def _mel_bands(source_rate: int) -> Array:
    """Return bins x bands of triangles that are straight on the HTK mel scale.

    Bins that audio from `source_rate` cannot fill are left out. They hold only rounding errors,
    which standardising would make as large as any real feature.
    """
    edges = np.linspace(math.log1p(_LOWEST_HZ / 700), math.log1p(_HIGHEST_HZ / 700), _BANDS + 2)
    hertz = fft.rfftfreq(_FFT_SIZE, 1 / RATE)[:, None]
    triangles = (1 - np.abs(np.log1p(hertz / 700) - edges[1:-1]) / (edges[1] - edges[0])).clip(0)
    return np.asarray(np.where(hertz < source_rate / 2, triangles, 0), np.float32)


def _network(weights: yamnet_weights.Weights) -> nn.Module:
    """Return the list of the convolutions, with the classifier after them."""
    network = nn.ModuleList()
    channels = 1
    for number, (weight, bias) in enumerate(weights):
        layer: nn.Conv2d | nn.Linear
        if weight.ndim == 2:
            layer = nn.Linear(channels, len(weight), device="meta")
        else:
            kernel = weight.shape[2]
            strided = kernel > 1 and (number + 3) // 2 in _STRIDED_LAYERS
            stride, padding = (2, 0) if strided else (1, kernel // 2)
            groups = channels // weight.shape[1]
            layer = nn.Conv2d(
                channels, len(weight), kernel, stride, padding, 1, groups, device="meta"
            )
        layer.weight, layer.bias = (nn.Parameter(torch.tensor(w), False) for w in (weight, bias))
        network.append(layer)
        channels = len(weight)
    network.to(memory_format=torch.channels_last)
    return network.eval()
