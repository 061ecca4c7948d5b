"""What every network offers to the epoch loop."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field
from torch import Generator, Tensor, nn

from trainables.batches.batching import GroupCost, frame_places

Rate = Annotated[float, Field(ge=0, lt=1)]
"""The type of a dropout rate in a constructor. Users' values are checked against it."""


class Network(nn.Module, ABC):
    """Maps zero-padded frames (clips x time x features) and their lengths to one logit per clip.

    It does so in three stages. `trunk` runs the frozen modules, so its output for a clip can be
    cached. `embed` turns that output into one vector per clip, and `head` turns the vector into a
    logit.
    """

    head: nn.Module
    group_cost: GroupCost | None = None
    """The cost model for running a batch as groups of similar length, or None to run it whole.

    Groups need less padding. A network with batch norm must leave this None, or its statistics
    would be those of a group and not of the batch.
    """
    own_generator: Generator | None = None
    """The generator from which the network draws all its random numbers on a CPU, if it has one.

    Several such networks can train at once in threads, and still give reproducible results.
    """

    def __init__(self) -> None:
        super().__init__()
        self.frozen: list[nn.Module] = []

    def freeze(self, *modules: nn.Module) -> None:
        """Freeze these modules, and declare them as the ones that `trunk` runs."""
        self.frozen = [module.requires_grad_(False).eval() for module in modules]

    def train(self, mode: bool = True) -> Self:
        """Set the mode as torch does, but keep the frozen modules in evaluation mode.

        Their dropout and batch norm would otherwise change the trunk's output from call to call.
        """
        super().train(mode)
        for module in self.frozen:
            module.eval()
        return self

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Run the frozen modules, and return clips x steps x values and each clip's step count.

        This stage is skipped if nothing is frozen.
        """
        return frames, lengths

    @abstractmethod
    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return a vector per clip, from the trunk's output (the input, if nothing is frozen)."""

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        if self.frozen:
            frames, lengths = self.trunk(frames, lengths)
        logits: Tensor = self.head(self.embed(frames, lengths))
        return logits.squeeze(-1)

    def linear_layers(self) -> list[tuple[str, nn.Linear]]:
        """Return the head's linear layers by name.

        The first takes the embedding, and the last classifies.
        """
        layers = self.head.named_modules(prefix="head")
        return [(name, layer) for name, layer in layers if isinstance(layer, nn.Linear)]


class PlainModule(Network):
    """Makes a `Network` of a user's `nn.Module` that does not inherit from it.

    The module's `forward(frames, lengths)` must give one logit per clip. That logit serves as an
    embedding of width 1, which the head passes on unchanged.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.head = nn.Identity()

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return self._logits(frames, lengths, expected=len(frames), unit="clip")

    def _logits(self, frames: Tensor, lengths: Tensor, expected: int, unit: str) -> Tensor:
        """Return the module's logits as one column, after checking that it gave `expected` many.

        `unit` is what each logit should belong to, in the words of the error message.
        """
        logits: Tensor = self.module(frames, lengths)
        if logits.numel() != expected:
            raise ValueError(
                f"{type(self.module).__name__}.forward gave shape {tuple(logits.shape)} for "
                f"{len(frames)} clips; it must give one logit per {unit}"
            )
        return logits.reshape(-1, 1)


class PlainFrameModule(PlainModule):
    """Adapts a user's `nn.Module` for detection. It must give one logit per clip and frame."""

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        logits = self._logits(
            frames, lengths, expected=frames.shape[:2].numel(), unit="clip and frame"
        )
        # The logits of the padding are dropped.
        return logits.index_select(0, frame_places(lengths, frames))


def perceptron(
    inputs: int, hidden: list[int], outputs: int = 1, dropout: float = 0.0
) -> nn.Sequential:
    """Return an MLP: linear layers with a ReLU and dropout after each but the last."""
    sizes = [inputs, *hidden]
    layers: list[nn.Module] = []
    for in_features, out_features in pairwise(sizes):
        layers += [nn.Linear(in_features, out_features), nn.ReLU(), nn.Dropout(dropout)]
    return nn.Sequential(*layers, nn.Linear(sizes[-1], outputs))
