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
    """Where each frame of a padded batch goes among the packed rows.

    The packed rows are the real frames in order of time. Within a time step, the clips are ranked
    from the longest to the shortest. `steps` is the padded batch's length in frames.
    """

    def __init__(self, lengths: Tensor, steps: int) -> None:
        counts = lengths.numpy()
        longest_first = np.argsort(-counts, kind="stable")
        has_frame = np.arange(counts.max())[:, None] < counts[longest_first]  # time x clips
        time, rank = has_frame.nonzero()
        self.starts = np.concatenate([[0], has_frame.sum(axis=1).cumsum()])
        """The first row of each time step, followed by the number of rows."""
        self.places = torch.from_numpy(longest_first[rank] * steps + time)
        """For each row, its place among the padded frames, with clips and time flattened."""
        # A clip's row at time 0 is its rank, and sorting an ordering gives the ranks.
        self.first = torch.from_numpy(np.argsort(longest_first))
        """The row of each clip's first frame."""
        # At every time step, a clip's row is that step's first row plus the clip's rank.
        self.last = torch.from_numpy(self.starts[counts - 1]) + self.first
        """The row of each clip's last frame."""


def packed_lstm(layer: nn.Module, rows: Tensor, packing: Packing, reverse: bool) -> Tensor:
    """Return a one-layer LSTM's output for each packed row.

    With `reverse`, each clip is read from its last frame to its first.
    """
    weights, recurrent_weights, input_bias, recurrent_bias = layer.parameters()
    steps: Array = np.arange(len(packing.starts) - 1)
    if reverse:
        steps = steps[::-1].copy()  # The compiled code takes only contiguous arrays.
    outputs: Tensor = _Recurrence.apply(
        rows, weights, recurrent_weights, input_bias + recurrent_bias, packing.starts, steps
    )
    return outputs


class _Recurrence(torch.autograd.Function):
    """Lets autograd differentiate through the compiled code of `lstm_steps`.

    `weights` act on the input rows, and `recurrent` on the previous output. `order` is two arrays:
    the first row of each time step (`Packing.starts`), and the time steps in the order to take
    them. `d_x` is the gradient of `x`.
    """

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weights: Tensor, recurrent: Tensor, bias: Tensor, *order: Array
    ) -> Tensor:
        # The inputs' contribution to the gates needs no recurrence, so one product gives it all.
        gates = torch.addmm(bias, rows, weights.T)
        shape = (len(rows), recurrent.shape[1])
        # The compiled code fills this with each row's previous output, previous cell and tanh of
        # its new cell, which the backward pass needs.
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
        # The gates were overwritten with their gradients, so torch must refuse a second pass.
        torch.autograd.graph.increment_version(gates)
        d_gates = gates
        previous_outputs = states[0]
        d_rows = d_gates @ weights if ctx.needs_input_grad[0] else None
        d_weights = d_gates.T @ rows
        d_recurrent = d_gates.T @ previous_outputs
        d_bias = d_gates.sum(0)
        # The two arrays of `order` have no gradient.
        return d_rows, d_weights, d_recurrent, d_bias, None, None


def _run(kernel: Any, *values: Tensor | Array) -> None:
    """Call a compiled function, passing tensors as NumPy arrays.

    A contiguous tensor shares its memory with the array, so it receives what the function writes.
    """
    arrays = [
        value.detach().contiguous().numpy() if isinstance(value, Tensor) else value
        for value in values
    ]
    kernel(*arrays)
