"""The CNN on each frame's own spectrogram of Sharan 3.3, whose sizes that paper does not give."""

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.network import Rate
from trainables.networks.detector import Cell, Detector

_DENSE = 128


class FrameCNN(Detector):
    """A detector with two convolutions and two dense layers on each frame's spectrogram.

    An odd top bin is dropped: 65 bins give 64 x 16.
    """

    needs_every_column = True

    def __init__(
        self,
        inputs: int,
        subframes: int,
        channels: PositiveInt = 8,
        cell: Cell = "none",
        width: PositiveInt = 64,
        dropout: Rate = 0.1,
    ) -> None:
        super().__init__(_DENSE, cell, width, layers=1, dropout=dropout)
        self.subframes = subframes
        self.bins = inputs // subframes // 2 * 2
        # Each of the two poolings halves both axes.
        area = (subframes // 4) * (self.bins // 4)
        if not area:
            raise ValueError("frame_cnn needs features.subframes and bins of 4 or more")
        self.layers = nn.Sequential()
        for in_channels, out_channels in ((1, channels), (channels, 2 * channels)):
            convolution = nn.Conv2d(in_channels, out_channels, 3, padding=1, bias=False)
            self.layers.extend(
                [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(out_channels), nn.ReLU()]
            )
        self.layers.append(nn.Flatten())
        for in_features in (2 * channels * area, _DENSE):
            self.layers.extend([nn.Linear(in_features, _DENSE), nn.ReLU()])

    def describe(self, frames: Tensor, places: Tensor) -> Tensor:
        images = super().describe(frames, places).unflatten(1, (1, self.subframes, -1))
        described: Tensor = self.layers(images[..., : self.bins])
        return described
