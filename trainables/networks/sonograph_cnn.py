"""The CNN of Haritaoglu et al. (2022, section III-E and Table II).

It reads a "sonograph", which is that paper's name for a clip's MFCCs laid out as an image.
"""

from torch import Tensor, nn

from trainables.network import Network, Rate, perceptron

_CONVOLUTIONS = (
    (32, 7, False),
    (64, 5, True),
    (256, 3, True),
    (256, 3, True),
    (256, 3, True),
    (512, 3, False),
)
"""Each layer's number of filters, kernel size, and whether pooling follows."""


class SonographCNN(Network):
    """A CNN of six convolutions with global average pooling.

    The argument `frames` is not used. A network that declares it is only given clips of one length,
    which this one needs because padding would enter the average.
    """

    def __init__(self, frames: int, dropout: Rate = 0.2) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        channels = 1
        for filters, kernel, pooled in _CONVOLUTIONS:
            convolution = nn.Conv2d(channels, filters, kernel, padding="same")
            # With torch's default initialisation, six layers without batch norm shrink the signal.
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
            # Rounding up keeps a short side from being pooled away to nothing.
            pooling = nn.MaxPool2d(2, ceil_mode=True) if pooled else nn.Identity()
            self.layers.append(nn.Sequential(convolution, nn.ReLU(), pooling, nn.Dropout(dropout)))
            channels = filters
        self.head = perceptron(channels, [256], dropout=dropout)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        # The layers take clips x 1 channel x features x time.
        maps: Tensor = self.layers(frames.transpose(1, 2)[:, None])
        return maps.mean((2, 3))
