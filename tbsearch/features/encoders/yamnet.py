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

# The constants of the input are those that YAMNet was trained with. Lengths are in samples.
RATE = 16_000
WINDOW = 400
HOP = 160
PATCH_FRAMES = 96
"""The number of frames in a patch, which is what YAMNet was trained to classify at once."""
COUGH = 42
"""The index of the class Cough among YAMNet's outputs."""
_FFT_SIZE = 512
_BANDS = 64
_LOWEST_HZ = 125
_HIGHEST_HZ = 7500
_LOG_OFFSET = 0.001
"""This is added to each band before its logarithm is taken, so that silence stays finite."""
_MEL_BREAK_HZ = 700
"""The HTK mel scale is proportional to the logarithm of 1 + hertz / 700."""
_STRIDED_LAYERS = (1, 3, 5, 7, 13)
"""The layers that halve the numbers of steps and of frequencies."""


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
            # Before `.h5` files could be read, `_mel_bands` kept the empty bins. The suffix sets
            # features that were cached then apart. Saved models record this digest, so it stays.
            self.digest = f"{yamnet_weights.ARCHIVE_SHA256}, without empty bins"
        self.model = _network(weights)

    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        frames = _log_mel(samples, source_rate)
        maps = self._maps(frames[None], deepest)
        layers = [frames]
        for feature_map in maps:
            # From channels x steps x frequencies, to steps x (frequencies and channels).
            layers.append(feature_map[0].permute(1, 2, 0).flatten(1))
        return layers

    @torch.inference_mode()
    def class_probabilities(self, patches: Array) -> Array:
        """Return patches x classes, from patches x frames x bands of `log_mel`."""
        *_, last_map = self._maps(torch.tensor(patches).to(self.device), self.layers[-1])
        classifier = self.model[-1]
        logits: Tensor = classifier(last_map.mean(dim=(2, 3)))
        return logits.sigmoid().cpu().numpy()

    def _maps(self, patches: Tensor, deepest: int) -> Iterator[Tensor]:
        """Yield the output of each layer, from layer 1 to the `deepest`.

        Each is patches x channels x steps x frequencies. Layer 1 is one convolution. Each later
        layer is two: a depthwise and a pointwise one.
        """
        values = patches[:, None]
        convolution_count = max(2 * deepest - 1, 0)
        for number, convolution in enumerate(self.model[:convolution_count]):
            if convolution.stride == (2, 2):
                # As in TensorFlow, only the ends are padded. Frequency gets one zero. Time gets
                # two, so that the last of an odd number of frames gets a step too.
                values = functional.pad(values, (0, 1, 0, 2))
            values = convolution(values).relu_()
            ends_a_layer = number % 2 == 0
            if ends_a_layer:
                yield values


def log_mel(samples: Array) -> Array:
    """Return YAMNet's input: frames x 64 bands, from samples at 16 kHz."""
    return _log_mel(torch.from_numpy(padded(samples, WINDOW)), RATE).numpy()


def _log_mel(samples: Tensor, source_rate: int) -> Tensor:
    """Return frames x bands, from samples at 16 kHz that were resampled from `source_rate`."""
    bands = torch.from_numpy(_mel_bands(source_rate)).to(samples.device)
    magnitude = power_spectrum(samples, WINDOW, HOP, _FFT_SIZE).sqrt()
    return (magnitude @ bands + _LOG_OFFSET).log()


@cache
def _mel_bands(source_rate: int) -> Array:
    """Return bins x bands of triangles that are straight on the HTK mel scale.

    Bins that audio from `source_rate` cannot fill are left out. They hold only rounding errors,
    which standardising would make as large as any real feature.
    """
    lowest = math.log1p(_LOWEST_HZ / _MEL_BREAK_HZ)
    highest = math.log1p(_HIGHEST_HZ / _MEL_BREAK_HZ)
    edges = np.linspace(lowest, highest, _BANDS + 2)
    peaks = edges[1:-1]
    spacing = edges[1] - edges[0]
    hertz = fft.rfftfreq(_FFT_SIZE, 1 / RATE)[:, None]
    mels = np.log1p(hertz / _MEL_BREAK_HZ)
    triangles = (1 - np.abs(mels - peaks) / spacing).clip(0)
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
            layer = _empty_convolution(number, channels, weight)
        layer.weight = nn.Parameter(torch.tensor(weight), requires_grad=False)
        layer.bias = nn.Parameter(torch.tensor(bias), requires_grad=False)
        network.append(layer)
        channels = len(weight)
    # This layout in memory changes only the speed of the convolutions, and not their results.
    network.to(memory_format=torch.channels_last)
    return network.eval()


def _empty_convolution(number: int, in_channels: int, weight: Array) -> nn.Conv2d:
    """Return a convolution that fits `weight`. `number` counts the convolutions from 0."""
    kernel_size = weight.shape[2]
    layer_number = (number + 3) // 2  # Layer 1 has one convolution, and each later layer has two.
    is_strided = kernel_size > 1 and layer_number in _STRIDED_LAYERS
    return nn.Conv2d(
        in_channels,
        out_channels=len(weight),
        kernel_size=kernel_size,
        stride=2 if is_strided else 1,
        padding=0 if is_strided else kernel_size // 2,  # `_maps` pads the input of a strided one.
        # A depthwise kernel reads one channel, so it has a group for each. Others have one group.
        groups=in_channels // weight.shape[1],
        # This allocates no weights, since `_network` assigns the real ones.
        device="meta",
    )
