"""The self-supervised transformer of Haritaoglu et al. (2022, section III-D)."""

from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.batches.batching import GroupCost, send, valid_frames
from trainables.network import Network, Rate
from trainables.networks.encoder import Encoder, sinusoids


class SelfSupervisedTransformer(Network):
    """A transformer encoder that can be pre-trained on masked frames, with a classifier on top.

    In the paper's terms, the encoder is the upstream model. The downstream model is three layers of
    `downstream` units on each frame, a mean over time, and the head. `freeze=all` fixes the
    upstream model, so that only the downstream one learns labels.
    """

    group_cost = GroupCost(per_frame=0, per_call=50)
    """A batch is split by length wherever an extra pass saves over 50 frames of padding."""

    def __init__(
        self,
        inputs: int,
        layers: PositiveInt = 3,
        width: PositiveInt = 768,
        heads: PositiveInt = 12,
        downstream: PositiveInt = 512,
        freeze: Literal["all", "none"] = "all",
        dropout: Rate = 0.1,
    ) -> None:
        super().__init__()
        self.width = width
        self.projection = nn.Linear(inputs, width)
        self.norm = nn.LayerNorm(width)
        # As in the paper, the feed-forward layers are four times as wide as a token.
        self.encoder = Encoder(layers, width, heads, 4 * width, dropout, nn.functional.gelu)
        self.downstream = nn.Sequential(
            *(
                nn.Sequential(nn.Linear(size, downstream), nn.LayerNorm(downstream), nn.ReLU())
                for size in (width, downstream, downstream)
            )
        )
        self.head = nn.Linear(downstream, 1)
        if freeze == "all":
            self.freeze(self.projection, self.norm, self.encoder)

    def encode(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Run the upstream model, and return one vector per frame."""
        tokens = self.projection(frames) + sinusoids(frames.shape[1], self.width, frames.device)
        encoded: Tensor = self.encoder(self.norm(tokens), lengths)
        return encoded

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return self.encode(frames, lengths), lengths

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        # If the encoder is frozen, `frames` is already the output of `trunk`.
        encoded = frames if self.frozen else self.encode(frames, lengths)
        steps: Tensor = self.downstream(encoded) * valid_frames(lengths, frames)[..., None]
        return steps.sum(1) / send(lengths[:, None], frames.device)
