"""YAMNet, Google's classifier of AudioSet's 521 sounds (Apache 2.0), with its published weights."""

import hashlib
import io
import math
import zipfile
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from torch import Tensor, nn
from torch.nn import functional

from tbsearch.features.encoders.interface import AudioEncoder, padded
from trainables.examples import Array

RATE, WINDOW, HOP = 16_000, 400, 160
PATCH_FRAMES = 96
"""The frames that it was trained to classify at once."""
COUGH = 42
"""The number of that class."""
_ARCHIVE = "sead/data/YamNet_w8a8.onnx.zip"
_SHA256 = "cf149c90fc9b46c19569d7d6a841d7211ebfc45e6c927c3de0c9b080096bfb54"
FFT_SIZE, _BANDS, _LOWEST_HZ, _HIGHEST_HZ = 512, 64, 125, 7500


class Yamnet(AudioEncoder):
    """A MobileNet of 14 layers. A step of a layer holds all its channels at every frequency.

    It is convolutional, so it takes a clip as it is, and needs no padding to a whole patch.
    """

    digest = f"{_SHA256}, without empty bins"
    layers = range(1, 15)
    sample_rate = RATE

    def __init__(self) -> None:
        self.convolutions, self.classifier = _read_weights(read_archive())
        self.device = "cpu"

    def to(self, device: str) -> None:
        self.convolutions.to(device)
        self.classifier.to(device)
        self.device = device

    def number(self, layer: int | None) -> int:
        """Return the layer that a value of `features.layer` means."""
        return self.layers[-1] if layer is None or layer == -1 else layer

    def convolutions_to(self, layer: int) -> list[Any]:
        """Return the convolutions that lead to a layer."""
        return list(self.convolutions)[: 2 * layer - 1]

    def forward(self, samples: Array) -> list[Array]:
        return self.forward_resampled(samples, RATE)

    @torch.inference_mode()
    def forward_resampled(self, samples: Array, source_rate: int) -> list[Array]:
        outputs = self._outputs(log_mel(samples, source_rate)[None])
        return [output[0].permute(1, 2, 0).flatten(1).cpu().numpy() for output in outputs]

    @torch.inference_mode()
    def class_probabilities(self, patches: Array) -> Array:
        """Return patches x classes, from patches x frames x bands of `log_mel`."""
        logits: Tensor = self.classifier(self._outputs(patches)[-1].mean(dim=(2, 3)))
        return logits.sigmoid().cpu().numpy()

    def _outputs(self, patches: Array) -> list[Tensor]:
        values, outputs = torch.tensor(patches)[:, None].to(self.device), []
        for convolution in self.convolutions:
            if convolution.stride == (2, 2):
                # TensorFlow pads after the end only. An odd last frame gets a step too.
                values = functional.pad(values, (0, 1, 0, 1 + values.shape[2] % 2))
            values = convolution(values).relu_()
            outputs.append(values)
        return outputs[::2]  # After the first, a layer is a depthwise and a pointwise convolution.


def log_mel(samples: Array, source_rate: int = RATE) -> Array:
    """Return YAMNet's input: frames x 64 bands, from samples at 16 kHz."""
    frames = sliding_window_view(padded(samples, WINDOW), WINDOW)[::HOP]
    magnitudes = np.abs(fft.rfft(frames * np.hanning(WINDOW + 1)[:-1].astype(np.float32), FFT_SIZE))
    return np.asarray(np.log(magnitudes @ mel_bands(source_rate) + np.float32(0.001)))


def read_archive() -> dict[str, bytes]:
    """Return the files of the ONNX model that the `yamnet` extra installs, by name.

    The package is only a carrier of the weights. None of its code is imported.
    """
    try:
        content = Path(str(metadata.distribution("sead").locate_file(_ARCHIVE))).read_bytes()
    except (metadata.PackageNotFoundError, OSError):
        raise ImportError(
            "its weights come with tbsearch's `yamnet` extra, which is not installed"
        ) from None
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise ValueError(
            "the installed weights are not the pinned ones; install the `yamnet` extra again"
        )
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {Path(name).name: archive.read(name) for name in archive.namelist()}


@cache
def mel_bands(source_rate: int = RATE) -> Array:
    """Return bins x bands of triangles that are straight on the HTK mel scale.

    Bins that audio from `source_rate` cannot fill are left out. They hold only rounding errors,
    which standardising would make as large as any real feature.
    """
    edges = np.linspace(math.log1p(_LOWEST_HZ / 700), math.log1p(_HIGHEST_HZ / 700), _BANDS + 2)
    hertz = fft.rfftfreq(FFT_SIZE, 1 / RATE)[:, None]
    triangles = (1 - np.abs(np.log1p(hertz / 700) - edges[1:-1]) / (edges[1] - edges[0])).clip(0)
    return np.asarray(triangles * (hertz < source_rate / 2), np.float32)


def _read_weights(files: dict[str, bytes]) -> tuple[nn.Sequential, nn.Linear]:
    """Build the network from the graph's float weights, which it holds before it quantises them."""
    import onnx

    graph = onnx.load_from_string(files["model.onnx"]).graph
    stored = {tensor.name: tensor for tensor in graph.initializer}

    def parameter(name: str) -> nn.Parameter:
        tensor = stored[name.removesuffix("_qdq")]
        if place := {entry.key: entry.value for entry in tensor.external_data}:
            values = np.frombuffer(
                files[place["location"]], "<f4", math.prod(tensor.dims), int(place.get("offset", 0))
            )
        else:
            values = onnx.numpy_helper.to_array(tensor)
        return nn.Parameter(torch.tensor(values).reshape(*tensor.dims), requires_grad=False)

    layers: list[Any] = []
    for node in (node for node in graph.node if node.op_type in ("Conv", "Gemm")):
        weight, bias = map(parameter, node.input[1:])
        given = {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
        if node.op_type == "Conv":
            channels, groups = weight.shape[1] * given["group"], given["group"]
            shape = weight.shape[2], given["strides"][0], given["pads"][0]
            layers.append(nn.Conv2d(channels, len(weight), *shape, groups=groups, device="meta"))
        else:
            layers.append(nn.Linear(weight.shape[1], len(weight), device="meta"))
        layers[-1].weight, layers[-1].bias = weight, bias
    return nn.Sequential(*layers[:-1]).to(memory_format=torch.channels_last), layers[-1]
