"""Trains an `nn.LSTM` on one core, without padding.

torch's fused kernel needs padding and is set up anew for every shape, and its packed path calls a
dozen small operations at each step. Here only the recurrence goes step by step, in compiled code.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from trainables.examples import Array
from trainables.networks import lstm_steps


class Packing:
    """Where each frame of a padded batch goes among the packed rows."""

    def __init__(self, lengths: Tensor, steps: int) -> None:
        counts = lengths.numpy()
        longest_first = np.argsort(-counts, kind="stable")
        going = np.arange(counts.max())[:, None] < counts[longest_first]
        time, rank = going.nonzero()
        self.starts = np.concatenate([[0], going.sum(axis=1).cumsum()])
        self.places = torch.from_numpy(longest_first[rank] * steps + time)
        """For each row, its place among the padded frames, with clips and time flattened."""
        self.first = torch.from_numpy(np.argsort(longest_first))
        self.last = torch.from_numpy(self.starts[counts - 1]) + self.first
        """The row of each clip's last frame, as `first` is of its first."""


def packed_lstm(layer: nn.Module, rows: Tensor, packing: Packing, reverse: bool) -> Tensor:
    """Return a one-layer LSTM's output for each packed row."""
    weights, recurrent_weights, *biases = layer.parameters()
    steps = np.arange(len(packing.starts) - 1)[:: -1 if reverse else 1].copy()
    outputs: Tensor = _Recurrence.apply(
        rows, weights, recurrent_weights, biases[0] + biases[1], packing.starts, steps
    )
    return outputs


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weights: Tensor, recurrent: Tensor, bias: Tensor, *order: Array
    ) -> Tensor:
        gates = torch.addmm(bias, rows, weights.T)
        shape = (len(rows), recurrent.shape[1])
        states = rows.new_empty(3, *shape)
        outputs = rows.new_empty(shape)
        _run(lstm_steps.forward, gates, recurrent.T, *order, states, outputs)
        ctx.save_for_backward(rows, weights, recurrent, gates, states)
        ctx.order = order
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_outputs: Tensor) -> tuple[Tensor | None, ...]:
        rows, weights, recurrent, gates, states = ctx.saved_tensors
        _run(lstm_steps.backward, gates, recurrent, *ctx.order, states, d_outputs)
        torch.autograd.graph.increment_version(gates)  # So that a second pass is refused.
        d_rows = gates @ weights if ctx.needs_input_grad[0] else None
        return d_rows, gates.T @ rows, gates.T @ states[0], gates.sum(0), None, None


def _run(kernel: Any, *values: Tensor | Array) -> None:
    kernel(*(v.detach().contiguous().numpy() if isinstance(v, Tensor) else v for v in values))
