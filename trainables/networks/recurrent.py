"""Bidirectional recurrent layers that never read padding."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Self

import torch
from torch import Tensor, nn

from trainables.batches.batching import full_precision, send


class Bidirectional(nn.Module):
    """Two one-way stacks, the second reading each clip reversed within its own length.

    It equals torch's bidirectional layer on packed sequences, which is slow on a CPU. Many
    processors lack the fused kernel in bfloat16, so these layers keep float32.
    """

    def __init__(self, cell: type[nn.LSTM | nn.GRU], inputs: int, width: int, layers: int) -> None:
        super().__init__()
        sizes = [inputs] + [2 * width] * (layers - 1)
        self.forwards = nn.ModuleList(cell(size, width) for size in sizes)
        self.backwards = nn.ModuleList(cell(size, width) for size in sizes)

    def forward(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return every step's output (clips x time x 2 width), and both directions' final ones."""
        if not self._packs():
            return self._padded(frames, lengths)
        rows, places, final = self._packed(frames, lengths)
        outputs = rows.new_zeros(frames.shape[:2].numel(), rows.shape[1])
        return outputs.index_copy_(0, places, rows).unflatten(0, frames.shape[:2]), final

    def final(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return both directions' final outputs alone."""
        return (self._packed if self._packs() else self._padded)(frames, lengths)[-1]

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self._packs():  # Compile now: a time budget is planned by the first epoch's seconds.
            import_module("trainables.networks.packed_lstm")
        return self

    def _packs(self) -> bool:
        """Return whether to use our one-core kernel. Scoring never does, so needs no compiler."""
        if not (self.training and isinstance(layer := self.forwards[0], nn.LSTM)):
            return False
        return next(layer.parameters()).is_cpu and torch.get_num_threads() == 1

    def _packed(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        from trainables.networks.packed_lstm import Packing, packed_lstm

        packing = Packing(lengths, frames.shape[1])
        rows = frames.flatten(0, 1).index_select(0, packing.places).float()
        sides = []
        with full_precision(frames.device):
            for layers in zip(self.forwards, self.backwards, strict=True):
                sides = [packed_lstm(each, rows, packing, n == 1) for n, each in enumerate(layers)]
                rows = torch.cat(sides, 1)
        ends = sides[0].index_select(0, packing.last), sides[1].index_select(0, packing.first)
        return rows, packing.places, torch.cat(ends, 1)

    def _padded(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        clips, steps = frames.shape[:2]
        time = torch.arange(steps)[:, None]
        clip = torch.arange(clips)
        reversed_time = torch.where(time < lengths, lengths - 1 - time, time)
        reversal = send((reversed_time * clips + clip).flatten(), frames.device)
        last = send((lengths - 1) * clips + clip, frames.device)

        def reverse(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, reversal).view_as(values)

        outputs = frames.float().transpose(0, 1).contiguous()
        for forwards, backwards in zip(self.forwards, self.backwards, strict=True):
            with full_precision(frames.device), nullcontext() if self.training else _one_thread():
                ahead = forwards(outputs)[0]
                behind = backwards(reverse(outputs))[0]
            outputs = torch.cat([ahead, reverse(behind)], 2)
        final = torch.cat([side.flatten(0, 1).index_select(0, last) for side in (ahead, behind)], 1)
        return outputs.transpose(0, 1), final


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit torch to one thread within the block.

    Threads would meet at every small step, which on a busy machine takes many times as long.
    """
    before = torch.get_num_threads()
    if before == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
