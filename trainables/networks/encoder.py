"""The transformer encoder (Frost 3.5), with the parameters of `nn.TransformerEncoderLayer`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from trainables.batches.batching import valid_frames
from trainables.dropout import dropout

_LONGEST_KEPT = 256


class Encoder(nn.Module):
    """A stack of post-norm transformer layers that ignores padding."""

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
        """Return the encoded tokens. With `first_only`, the last layer computes only the first."""
        padding = tokens.new_zeros(tokens.shape[:2])
        padding.masked_fill_(~valid_frames(lengths, tokens), -math.inf)
        # A CPU keeps every attention weight for the backward pass; redo long clips' instead.
        recompute = self.training and tokens.is_cpu and tokens.shape[1] > _LONGEST_KEPT
        for depth, layer in enumerate(self.layers, 1):
            inputs = tokens, padding[:, None, None], first_only and depth == len(self.layers)
            tokens = (
                checkpoint(layer, *inputs, use_reentrant=False) if recompute else layer(*inputs)
            )
        return tokens


class _Layer(nn.Module):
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
        # Only its weights are used: its forward pass has no place for our dropout.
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
        """Return the first token's attention to each token, as a mean over heads.

        There must be no padding.
        """
        by_time = tokens.transpose(0, 1)
        weights: Tensor = self.self_attn(by_time[:1], by_time, by_time)[1][:, 0]
        return weights

    def _attend(self, queries: Tensor, tokens: Tensor, padding: Tensor) -> Tensor:
        weights = self.self_attn.in_proj_weight
        biases = self.self_attn.in_proj_bias
        query, key, value = (
            functional.linear(source, weight, bias).unflatten(2, (self.heads, -1)).transpose(1, 2)
            for source, weight, bias in zip(
                (queries, tokens, tokens), weights.chunk(3), biases.chunk(3), strict=True
            )
        )
        rate = self.rate if self.training else 0.0
        if rate and tokens.device.type == "cpu":
            affinity = (query / math.sqrt(query.shape[3])) @ key.transpose(2, 3)
            mixed = self._drop(affinity.add_(padding).softmax(3)) @ value
        else:
            mixed = functional.scaled_dot_product_attention(query, key, value, padding, rate)
        result: Tensor = self.self_attn.out_proj(mixed.transpose(1, 2).flatten(2))
        return result

    def _drop(self, values: Tensor) -> Tensor:
        return dropout(values, self.rate, self.training)


def sinusoids(steps: int, width: int, device: torch.device) -> Tensor:
    """Return fixed position encodings: sines in the even columns, cosines in the odd ones."""
    rates = torch.exp(torch.arange(0, width, 2, device=device) * (-math.log(10_000) / width))
    angles = torch.arange(steps, device=device)[:, None] * rates
    return torch.stack([angles.sin(), angles.cos()], 2).flatten(1)[:, :width]
