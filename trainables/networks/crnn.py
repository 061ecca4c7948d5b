"""A small convolutional-recurrent detector on filter-bank frames."""

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.network import Rate
from trainables.networks.detector import Cell, Detector

_BLOCKS = 3
"""The number of convolutional blocks."""


class CRNN(Detector):
    """A detector that convolves across frames and bands, before its recurrent layers.

    A frame's `inputs` features are the bands of `subframes` instants, one instant after another.
    Those instants are the first convolution's input channels. It gives `channels` channels, and the
    later ones give twice as many. `Detector` describes the other arguments.
    """

    needs_every_column = True
    """A forward search may not take features away from this network."""

    def __init__(
        self,
        inputs: int,
        subframes: int,
        channels: PositiveInt = 16,
        cell: Cell = "lstm",
        width: PositiveInt = 64,
        layers: PositiveInt = 1,
        dropout: Rate = 0.2,
    ) -> None:
        bands = (inputs // subframes) // 2**_BLOCKS  # Each block halves the bands.
        if not bands:
            raise ValueError(f"crnn needs features.size of {2**_BLOCKS} or more")
        super().__init__(2 * channels * bands, cell, width, layers, dropout)
        self.subframes = subframes
        sizes = [subframes, channels, 2 * channels, 2 * channels]
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(sizes[level], sizes[level + 1], 3, padding=1, bias=False),
                nn.MaxPool2d((1, 2)),
                nn.BatchNorm2d(sizes[level + 1]),
                nn.ReLU(),
            )
            for level in range(_BLOCKS)
        )

    def describe(self, frames: Tensor, places: Tensor) -> Tensor:
        # This is 1 for a real frame and 0 for padding, with clips and time flattened.
        valid = frames.new_zeros(frames.shape[0] * frames.shape[1]).index_fill(0, places, 1)
        # The maps are clips x channels x time x bands.
        maps = frames.unflatten(2, (self.subframes, -1)).transpose(1, 2)
        for block in self.blocks:
            # Padding is zeroed again, or it would reach a recording's last frames.
            maps = block(maps) * valid.view(len(frames), 1, -1, 1)
        # A frame's vector is all the channels of all its remaining bands.
        return super().describe(maps.permute(0, 2, 3, 1).flatten(2), places)
