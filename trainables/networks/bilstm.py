"""The bidirectional LSTM of Frost (2023, section 6.1.2)."""

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.batches.batching import GroupCost
from trainables.network import Network, Rate, perceptron
from trainables.networks.recurrent import Bidirectional


class BiLSTM(Network):
    """A bidirectional LSTM that classifies a clip from both directions' final outputs.

    `layers` is the number of stacked layers (Frost's beta_n), and `width` is the number of units in
    each direction (Frost's beta_h).
    """

    group_cost = GroupCost(per_frame=0, per_call=2000)
    """A batch is seldom worth splitting by length: in training, the LSTM skips the padding."""

    def __init__(
        self, inputs: int, layers: PositiveInt = 1, width: PositiveInt = 64, dropout: Rate = 0.5
    ) -> None:
        super().__init__()
        self.encoder = Bidirectional(nn.LSTM, inputs, width, layers)
        # The head takes both directions' outputs, and has one hidden layer of 32 units.
        self.head = nn.Sequential(nn.Dropout(dropout), perceptron(2 * width, [32]))

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return self.encoder.final(frames, lengths)
