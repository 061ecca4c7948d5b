"""The CNN on mel-frequency cepstral coefficients (MFCCs) of Ellis (2023, section 5.3.2)."""

from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.network import Network, Rate, perceptron


class MfccCNN(Network):
    """A CNN that reads a fixed number of MFCC frames as an image.

    With `channels=3`, a frame must hold the MFCCs and then their first and second differences over
    time. Those three parts become the image's three planes.
    """

    needs_every_column = True
    """A forward search may not take features away from this network."""

    def __init__(
        self,
        inputs: int,
        frames: int,
        channels: Literal[1, 3] = 1,
        layers: PositiveInt = 2,
        dropout: Rate = 0.25,
    ) -> None:
        super().__init__()
        # These are the image's sides after the last layer. Each layer's pooling halves both.
        height = frames // 2**layers
        width = (inputs // channels) // 2**layers
        if inputs % channels != 0 or height == 0 or width == 0:
            raise ValueError(
                f"{frames} frames of {inputs} features do not fill {channels} channels through "
                f"{layers} poolings"
            )
        self.channels = channels
        self.layers = nn.Sequential()
        in_channels: int = channels
        for level in range(layers):
            filters = 16 * 2**level
            convolution = nn.Conv2d(in_channels, filters, 3, padding=1)
            block = nn.Sequential(convolution, nn.BatchNorm2d(filters), nn.ReLU(), nn.MaxPool2d(2))
            self.layers.append(block)
            in_channels = filters
        # The sizes of the hidden layers are Ellis's.
        self.head = perceptron(in_channels * height * width, [512, 256, 128], dropout=dropout)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        # The layers take clips x planes x time x coefficients.
        maps: Tensor = self.layers(frames.unflatten(2, (self.channels, -1)).transpose(1, 2))
        return maps.flatten(1)
