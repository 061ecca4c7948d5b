"""The bidirectional GRU on frame features of Sharan (2023, section 3.4)."""

from pydantic import PositiveInt

from trainables.network import Rate
from trainables.networks.detector import Detector


class BiGRU(Detector):
    """A detector that runs a bidirectional GRU directly on the frames' features."""

    def __init__(
        self, inputs: int, width: PositiveInt = 64, layers: PositiveInt = 1, dropout: Rate = 0.0
    ) -> None:
        super().__init__(inputs, "gru", width, layers, dropout)
