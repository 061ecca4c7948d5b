"""The residual CNN of Frost (2023, section 6.1.4)."""

from typing import Annotated

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from trainables.images import SIDE, square_image
from trainables.network import Network, Rate


class ResidualCNN(Network):
    """A CNN of residual blocks that reads a clip as a square image.

    `channels` is the number of filters in the first convolution (Frost's beta_c), and `depth` is
    the number of blocks (Frost's beta_d). A seventh block would leave no pixel.
    """

    def __init__(
        self,
        channels: PositiveInt = 8,
        depth: Annotated[int, Field(ge=1, le=6)] = 4,
        dropout: Rate = 0.2,
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, channels, 7, stride=2, padding=3),
            nn.ReLU(),
            *(_Block(channels * 2**level, dropout) for level in range(depth)),
        )
        # The first convolution and each block halve the image's side.
        final_side = SIDE // 2 ** (depth + 1)
        self.head = nn.Linear(final_side**2, 1)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        maps: Tensor = self.layers(square_image(frames))
        # The mean is over the channels, so the embedding has one value for each remaining pixel.
        return maps.mean(1).flatten(1)


class _Block(nn.Module):
    """Doubles the channels, adds the result of three convolutions, and halves the image's side."""

    def __init__(self, inputs: int, dropout: float) -> None:
        super().__init__()
        width = 2 * inputs
        self.expand = nn.Sequential(nn.Conv2d(inputs, width, 1), nn.ReLU())
        self.body = nn.Sequential(
            *(nn.Sequential(nn.Conv2d(width, width, 3, padding=1), nn.ReLU()) for _ in range(3))
        )
        self.reduce = nn.Sequential(nn.BatchNorm2d(width), nn.MaxPool2d(2), nn.Dropout(dropout))

    def forward(self, maps: Tensor) -> Tensor:
        expanded = self.expand(maps)
        reduced: Tensor = self.reduce(expanded + self.body(expanded))
        return reduced
