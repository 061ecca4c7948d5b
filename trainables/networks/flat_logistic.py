"""Logistic regression on flattened frames, by gradient descent (Ellis, 2023, section 5.3.1)."""

from torch import Tensor, nn

from trainables.network import Network


class FlatLogistic(Network):
    """One linear layer over all the values of a clip, which has a fixed number of frames."""

    def __init__(self, inputs: int, frames: int) -> None:
        super().__init__()
        self.head = nn.Linear(inputs * frames, 1)
        # The loss is convex, so the weights need no random start. At Ellis's small learning rates,
        # such a start would take long to wear off.
        nn.init.zeros_(self.head.weight)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return frames.flatten(1)
