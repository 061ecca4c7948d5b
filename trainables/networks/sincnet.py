"""SincNet, which learns band-pass filters for raw audio, on the samples of each frame.

The sizes of its layers are those of Sharan (2023, section 2.2.1).
"""

from typing import ClassVar, Literal

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.networks.detector import Cell, Detector

SAMPLE_RATE = 16_000
_TAPS = 251
"""The length of each band-pass filter, in samples."""
_KERNEL = 5
"""The length of the two ordinary convolutions that follow the filters."""
_POOL = 3
"""The length of each max pooling."""
_SLOPE = 0.2
"""The slope of the leaky ReLU below zero."""
_BLOCK = 9
"""How many consecutive outputs `filtered` computes from one row of its matrix product."""
_LOWEST_HZ = 30
"""The low cut-off with which the first filter starts."""
_NARROWEST_HZ = 5
"""The least width of a filter's band, which keeps its two cut-offs apart."""
_CORNER_HZ = {"mel": 700.0, "erb": 1000 / 4.37}
"""The corner frequency of two scales of pitch: mel, and equivalent rectangular bandwidth.

On both, a frequency f lies at a place proportional to log(1 + f / corner).
"""


class SincFilters(nn.Module):
    """Hamming-windowed band-pass filters that learn only their two cut-offs.

    At first, the `count` bands lie side by side, evenly spaced on the `scale`, up to half the
    sample rate. The parameter `low` is each low cut-off, and `band` is each width beyond
    `_NARROWEST_HZ`.
    """

    times: Tensor
    """The place of each tap, in samples from the filter's centre."""
    window: Tensor

    def __init__(self, count: int, scale: str) -> None:
        super().__init__()
        ends = np.log1p(np.array([_LOWEST_HZ, SAMPLE_RATE / 2]) / _CORNER_HZ[scale])
        edges = _CORNER_HZ[scale] * np.expm1(np.linspace(ends[0], ends[1], count + 1))
        # The parameters are in kHz, so that Adam's steps move a cut-off by about a hertz.
        self.low = nn.Parameter(torch.tensor(edges[:-1] / 1000).float())
        self.band = nn.Parameter(torch.tensor((np.diff(edges) - _NARROWEST_HZ) / 1000).float())
        self.register_buffer("times", torch.arange(_TAPS) - (_TAPS - 1) / 2, persistent=False)
        self.register_buffer(
            "window", torch.hamming_window(_TAPS, periodic=False), persistent=False
        )

    def cutoffs(self) -> tuple[Tensor, Tensor]:
        """Return the low and high cut-off of each filter, in Hz."""
        # Training may take the parameters anywhere. `abs` and `clamp` keep the cut-offs in order,
        # and between 0 and half the sample rate.
        low = (1000 * self.low.abs()).clamp(max=SAMPLE_RATE / 2 - _NARROWEST_HZ)
        high = (low + _NARROWEST_HZ + 1000 * self.band.abs()).clamp(max=SAMPLE_RATE / 2)
        return low, high

    def forward(self) -> Tensor:
        """Return filters x taps, each with 1 at its centre."""
        low_hz, high_hz = self.cutoffs()
        # The cut-offs become fractions of half the sample rate. An ideal low-pass filter with such
        # a cut-off c has the taps c sinc(c t), and a band-pass is the difference of two of them
        # (Sharan's Eq. 4). Its centre tap is `high - low`.
        low = 2 * low_hz[:, None] / SAMPLE_RATE
        high = 2 * high_hz[:, None] / SAMPLE_RATE
        taps = high * torch.sinc(high * self.times) - low * torch.sinc(low * self.times)
        return taps * self.window / (high - low)


class SincNet(Detector):
    """A detector that applies learnt band-pass filters and a CNN to each frame's samples.

    `inputs` is the number of samples in a frame. The `filters` band-pass filters are followed by
    two convolutions with `channels` channels, and three layers of `dense` units. `stride` is that
    of the max pooling: 1 in Sharan, 3 in the original SincNet. `Detector` describes `cell` and
    `width`.
    """

    needs_every_column = True
    """A forward search may not take features away from this network."""
    expects: ClassVar[dict[str, object]] = {
        **Detector.expects,
        "features.kind": "frames",
        "features.sample_rate": SAMPLE_RATE,
    }
    """The values that a space must give to other keys, for the features to be raw samples."""

    def __init__(
        self,
        inputs: int,
        scale: Literal["mel", "erb"] = "erb",
        stride: Literal[1, 2, 3] = 3,
        filters: PositiveInt = 80,
        channels: PositiveInt = 60,
        dense: PositiveInt = 256,
        cell: Cell = "none",
        width: PositiveInt = 64,
    ) -> None:
        super().__init__(dense, cell, width, layers=1, dropout=0.0)
        self.filters = SincFilters(filters, scale)
        self.layers = nn.Sequential()
        # `length` follows the number of time steps that each level leaves, to size the first dense
        # layer.
        length = inputs
        in_channels = filters
        for level, size in enumerate((filters, channels, channels)):
            if level == 0:
                kernel = _TAPS  # The sinc filters are this level's convolution.
            else:
                kernel = _KERNEL
                self.layers.append(nn.Conv2d(in_channels, size, (1, kernel), bias=False))
            # Pooling before the leaky ReLU gives the same result as after, and leaves it fewer
            # values.
            pooling = nn.MaxPool2d((1, _POOL), (1, stride))
            self.layers.extend([nn.BatchNorm2d(size), pooling, nn.LeakyReLU(_SLOPE)])
            convolved_length = length - kernel + 1
            length = (convolved_length - _POOL) // stride + 1
            in_channels = size
        if length < 1:
            raise ValueError(f"frames of {inputs} samples are too short for sincnet")
        self.layers.append(nn.Flatten())
        for in_features in (channels * length, dense, dense):
            linear = nn.Linear(in_features, dense, bias=False)
            self.layers.extend([linear, nn.BatchNorm1d(dense), nn.LeakyReLU(_SLOPE)])

    def describe(self, frames: Tensor, places: Tensor) -> Tensor:
        bands = filtered(super().describe(frames, places), self.filters())
        # The layers take frames x filters x 1 x time.
        described: Tensor = self.layers(bands[:, None].permute(0, 3, 1, 2))
        return described


def filtered(samples: Tensor, taps: Tensor) -> Tensor:
    """Convolve each frame with each filter, and return frames x time x filters.

    This is done as one matrix product over blocks of outputs, because torch's convolution is slow
    on one input channel, and leaves its result in the slower layout.
    """
    if torch.onnx.is_in_onnx_export():  # The exporter cannot unfold.
        return nn.functional.conv1d(samples[:, None], taps[:, None]).transpose(1, 2)
    # `length` counts the places at which a whole filter fits, and `span` is the number of samples
    # that one block of outputs reads.
    length = samples.shape[1] - _TAPS + 1
    span = _TAPS + _BLOCK - 1
    # Each filter is laid within the span once for every output of a block, a sample later each
    # time.
    shifted = [nn.functional.pad(taps, (lag, _BLOCK - 1 - lag)) for lag in range(_BLOCK)]
    # The samples are padded to give whole blocks, and the extra outputs are cut off at the end.
    blocks = nn.functional.pad(samples, (0, -length % _BLOCK)).unfold(1, span, _BLOCK)
    outputs = blocks.reshape(-1, span) @ torch.cat(shifted).T
    return outputs.view(len(samples), -1, len(taps))[:, :length]
