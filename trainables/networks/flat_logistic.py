"""Logistic regression on flattened frames, trained by gradient descent (Ellis 5.3.1)."""

from torch import Tensor, nn

from trainables.network import Network


class FlatLogistic(Network):
    """One linear layer over all the values of a clip, which has a fixed number of frames."""

    def __init__(self, inputs: int, frames: int) -> None:
        super().__init__()
        self.head = nn.Linear(inputs * frames, 1)
        # The loss is convex, and at Ellis's small rates a random start would take long to forget.
        nn.init.zeros_(self.head.weight)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return frames.flatten(1)
