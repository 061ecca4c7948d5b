"""The transformer encoder that Frost (2023, section 3.5) describes.

Its layers have the same weights, by name and shape, as `nn.TransformerEncoderLayer`. They are
written out so that they can use a faster dropout, and skip outputs that are not needed.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from trainables.batches.batching import valid_frames
from trainables.dropout import dropout

_LONGEST_KEPT = 256
"""With more tokens than this, training on a CPU recomputes activations, to save memory."""


class Encoder(nn.Module):
    """A stack of transformer layers that ignores padding.

    Each layer normalises after its residual sums (post-norm). `width` is the size of a token,
    `hidden` is that of the feed-forward layer, and `rate` is the dropout rate.
    """

    def __init__(
        self,
        layers: int,
        width: int,
        heads: int,
        hidden: int,
        rate: float,
        activation: Callable[[Tensor], Tensor] = functional.relu,
    ) -> None:
        super().__init__()
        if width % heads:
            raise ValueError(f"width={width} must be a multiple of heads={heads}")
        self.layers = nn.ModuleList(
            _Layer(width, heads, hidden, rate, activation) for _ in range(layers)
        )

    def forward(self, tokens: Tensor, lengths: Tensor, first_only: bool = False) -> Tensor:
        """Return the encoded tokens, which like `tokens` are clips x time x width.

        With `first_only`, the last layer computes and returns only each clip's first token. That is
        all that a network with a class token reads.
        """
        # This is added to the attention logits, so that padding gets a weight of 0.
        padding = tokens.new_zeros(tokens.shape[:2])
        padding.masked_fill_(~valid_frames(lengths, tokens), -math.inf)
        # On a CPU every attention weight is kept for the backward pass, which for long clips takes
        # much memory.
        recompute = self.training and tokens.is_cpu and tokens.shape[1] > _LONGEST_KEPT
        for depth, layer in enumerate(self.layers, start=1):
            is_last = depth == len(self.layers)
            # The mask gets two more axes, to apply alike to every head and every query.
            inputs = (tokens, padding[:, None, None], first_only and is_last)
            if recompute:
                # torch requires a choice between its two implementations, and recommends this one.
                tokens = checkpoint(layer, *inputs, use_reentrant=False)
            else:
                tokens = layer(*inputs)
        return tokens


class _Layer(nn.Module):
    """Self-attention and then a feed-forward network, each with a residual sum and a norm."""

    def __init__(
        self,
        width: int,
        heads: int,
        hidden: int,
        rate: float,
        activation: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__()
        self.heads = heads
        self.rate = rate
        self.activation = activation
        # Training and scoring use only this module's weights, because its forward pass has no place
        # for our dropout.
        self.self_attn = nn.MultiheadAttention(width, heads)
        self.linear1 = nn.Linear(width, hidden)
        self.linear2 = nn.Linear(hidden, width)
        self.norm1 = nn.LayerNorm(width)
        self.norm2 = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, padding: Tensor, first_only: bool) -> Tensor:
        queries = tokens[:, :1] if first_only else tokens
        tokens = self.norm1(queries + self._drop(self._attend(queries, tokens, padding)))
        hidden = self._drop(self.activation(self.linear1(tokens)))
        result: Tensor = self.norm2(tokens + self._drop(self.linear2(hidden)))
        return result

    def first_weights(self, tokens: Tensor) -> Tensor:
        """Return the first token's attention to each token, as a mean over heads: clips x time.

        There must be no padding.
        """
        by_time = tokens.transpose(0, 1)
        _, weights = self.self_attn(by_time[:1], by_time, by_time)
        first: Tensor = weights[:, 0]
        return first

    def _attend(self, queries: Tensor, tokens: Tensor, padding: Tensor) -> Tensor:
        """Return what each of the `queries` gathers from the `tokens` by multi-head attention."""
        query_weight, key_weight, value_weight = self.self_attn.in_proj_weight.chunk(3)
        query_bias, key_bias, value_bias = self.self_attn.in_proj_bias.chunk(3)
        query = self._split_heads(functional.linear(queries, query_weight, query_bias))
        key = self._split_heads(functional.linear(tokens, key_weight, key_bias))
        value = self._split_heads(functional.linear(tokens, value_weight, value_bias))
        rate = self.rate if self.training else 0.0
        if rate and tokens.device.type == "cpu":
            # Attention is written out here so that it can use our faster dropout.
            affinity = (query / math.sqrt(query.shape[3])) @ key.transpose(2, 3)
            mixed = self._drop(affinity.add_(padding).softmax(3)) @ value
        else:
            mixed = functional.scaled_dot_product_attention(query, key, value, padding, rate)
        # The heads are laid side by side again before the output projection.
        result: Tensor = self.self_attn.out_proj(mixed.transpose(1, 2).flatten(2))
        return result

    def _split_heads(self, values: Tensor) -> Tensor:
        """Turn clips x time x width into clips x heads x time x the width of a head."""
        return values.unflatten(2, (self.heads, -1)).transpose(1, 2)

    def _drop(self, values: Tensor) -> Tensor:
        return dropout(values, self.rate, self.training)


def sinusoids(steps: int, width: int, device: torch.device) -> Tensor:
    """Return steps x width of fixed position encodings, as in Vaswani et al. (2017).

    Even columns hold sines and odd ones cosines. From pair to pair of columns, the rate falls
    geometrically from 1 towards 1/10,000 of a radian per step.
    """
    rates = torch.exp(torch.arange(0, width, 2, device=device) * (-math.log(10_000) / width))
    angles = torch.arange(steps, device=device)[:, None] * rates
    # An odd `width` has no room for the last cosine.
    return torch.stack([angles.sin(), angles.cos()], 2).flatten(1)[:, :width]
