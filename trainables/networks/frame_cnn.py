"""The CNN of Sharan (2023, section 3.3), which reads a small spectrogram of each frame.

That paper does not give the sizes of the layers, so these are our own.
"""

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.network import Rate
from trainables.networks.detector import Cell, Detector

_DENSE = 128
"""The width of both dense layers, and so of the vector that describes a frame."""


class FrameCNN(Detector):
    """A detector with two convolutions and two dense layers on each frame's spectrogram.

    A frame's `inputs` features are the frequency bins of `subframes` instants, one instant after
    another. If the number of bins is odd, the highest is dropped: 16 subframes of 65 bins give an
    image of 16 x 64. `Detector` describes `cell` and `width`.
    """

    needs_every_column = True
    """A forward search may not take features away from this network."""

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
        # The images are frames x 1 channel x subframes x bins.
        images = super().describe(frames, places).unflatten(1, (1, self.subframes, -1))
        described: Tensor = self.layers(images[..., : self.bins])
        return described
