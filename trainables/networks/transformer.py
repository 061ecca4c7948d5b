"""The transformer of Frost (2023, section 6.1.5)."""

from typing import Any, Literal

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from trainables.batches.batching import GroupCost
from trainables.network import Network, Rate, perceptron
from trainables.networks.encoder import Encoder, sinusoids

_INITIAL_STD = 0.02
"""The standard deviation of the first values of the class token and of learned positions."""


class Transformer(Network):
    """A transformer encoder that classifies a clip from a class token.

    That is a learnt token which is put before the frames, and whose output sums up the clip. Frost
    calls `heads` beta_ah, `layers` beta_e and `width` beta_d. Frames past `max_positions` share the
    last learned position.

    The classifier has `head_layers` hidden layers, each a quarter of `width`. Frost (section 8.2.2)
    uses three of them with the adversarial identity loss, `dann`.
    """

    group_cost = GroupCost(per_frame=0, per_call=100)
    """A batch is split by length wherever an extra pass saves over 100 frames of padding."""

    def __init__(
        self,
        inputs: int,
        heads: PositiveInt = 4,
        layers: PositiveInt = 4,
        width: PositiveInt = 128,
        positions: Literal["sinusoidal", "learned"] = "sinusoidal",
        max_positions: PositiveInt = 256,
        dropout: Rate = 0.1,
        head_layers: NonNegativeInt = 0,
    ) -> None:
        super().__init__()
        self.projection = nn.Linear(inputs, width)
        self.class_token = nn.Parameter(_INITIAL_STD * torch.randn(width))
        self.positions: nn.Parameter | None
        if positions == "learned":
            self.positions = nn.Parameter(_INITIAL_STD * torch.randn(max_positions, width))
        else:
            self.positions = None
        # As in Frost, the feed-forward layers are twice as wide as a token.
        self.encoder = Encoder(layers, width, heads, 2 * width, dropout)
        self.head = perceptron(width, [max(width // 4, 1)] * head_layers)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        # The class token makes each clip one token longer.
        encoded: Tensor = self.encoder(self._tokens(frames), lengths + 1, first_only=True)
        return encoded[:, 0]

    def attend(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last layer's input for each frame, and the class token's attention to it.

        `frames` must be a single clip without padding, so `lengths` is not needed.
        """
        tokens = self._tokens(frames)
        layers: list[Any] = list(self.encoder.layers)
        for layer in layers[:-1]:
            no_padding = tokens.new_zeros(1, 1, 1, tokens.shape[1])
            tokens = layer(tokens, no_padding, first_only=False)
        # The class token's attention to itself is dropped, and the rest is scaled to sum to 1.
        weights = layers[-1].first_weights(tokens)[:, 1:]
        return tokens[:, 1:], weights / weights.sum(1, keepdim=True)

    def _tokens(self, frames: Tensor) -> Tensor:
        """Return the class token followed by the projected frames, with position encodings."""
        class_tokens = self.class_token.expand(len(frames), 1, -1)
        tokens = torch.cat([class_tokens, self.projection(frames)], dim=1)
        steps, width = tokens.shape[1:]
        if self.positions is None:
            codes = sinusoids(steps, width, tokens.device)
        else:
            places = torch.arange(steps, device=tokens.device).clamp(max=len(self.positions) - 1)
            codes = self.positions.index_select(0, places)
        return tokens + codes
