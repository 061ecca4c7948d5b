"""Bidirectional recurrent layers in which padding never affects the output for a real frame."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Self

import torch
from torch import Tensor, nn

from trainables.batches.batching import full_precision, send


class Bidirectional(nn.Module):
    """Two one-way stacks, the second reading each clip reversed within its own length.

    It equals torch's bidirectional layer on packed sequences, which is slow on a CPU. The layers
    compute in float32 even under mixed precision, because many processors lack torch's fast
    recurrent kernel in bfloat16.

    There are two ways to the same result. `_packed` runs our compiled LSTM on the real frames
    alone, and `_padded` runs torch's layers on the whole padded batch.
    """

    def __init__(self, cell: type[nn.LSTM | nn.GRU], inputs: int, width: int, layers: int) -> None:
        super().__init__()
        # Each layer after the first reads both directions of the layer before it.
        sizes = [inputs] + [2 * width] * (layers - 1)
        self.forwards = nn.ModuleList(cell(size, width) for size in sizes)
        self.backwards = nn.ModuleList(cell(size, width) for size in sizes)

    def forward(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return every step's output (clips x time x 2 width), and both directions' final ones.

        The final outputs are clips x 2 width: the forward stack's at the clip's last frame, and the
        backward stack's at its first.
        """
        if not self._packs():
            return self._padded(frames, lengths)
        rows, places, final = self._packed(frames, lengths)
        outputs = rows.new_zeros(frames.shape[:2].numel(), rows.shape[1])
        return outputs.index_copy_(0, places, rows).unflatten(0, frames.shape[:2]), final

    def final(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return the final outputs alone, which spares `forward`'s unpacking of every step."""
        if self._packs():
            _, _, final = self._packed(frames, lengths)
        else:
            _, final = self._padded(frames, lengths)
        return final

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self._packs():
            # Importing compiles the kernel. That must not count towards the first epoch's seconds,
            # from which a time budget is planned.
            import_module("trainables.networks.packed_lstm")
        return self

    def _packs(self) -> bool:
        """Return whether to use our compiled kernel, which trains an LSTM on one CPU thread.

        Scoring never uses it, and so never waits for it to be compiled.
        """
        if not self.training:
            return False
        layer = self.forwards[0]
        if not isinstance(layer, nn.LSTM):
            return False
        return next(layer.parameters()).is_cpu and torch.get_num_threads() == 1

    def _packed(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the packed outputs, their places among the padded frames, and the final ones."""
        from trainables.networks.packed_lstm import Packing, packed_lstm

        packing = Packing(lengths, frames.shape[1])
        rows = frames.flatten(0, 1).index_select(0, packing.places).float()
        with full_precision(frames.device):
            for forwards, backwards in zip(self.forwards, self.backwards, strict=True):
                ahead = packed_lstm(forwards, rows, packing, reverse=False)
                behind = packed_lstm(backwards, rows, packing, reverse=True)
                rows = torch.cat([ahead, behind], 1)
        final_ahead = ahead.index_select(0, packing.last)
        final_behind = behind.index_select(0, packing.first)
        return rows, packing.places, torch.cat([final_ahead, final_behind], 1)

    def _padded(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `forward` does, by running torch's layers on the padded frames."""
        clips, steps = frames.shape[:2]
        time = torch.arange(steps)[:, None]
        clip = torch.arange(clips)
        # This is time x clips. It mirrors each clip's real frames, and leaves its padding at the
        # end.
        reversed_time = torch.where(time < lengths, lengths - 1 - time, time)
        # Both of these index the frames with time and clips flattened, in that order.
        reversal = send((reversed_time * clips + clip).flatten(), frames.device)
        last = send((lengths - 1) * clips + clip, frames.device)

        def reverse(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, reversal).view_as(values)

        # torch's layers take time x clips x values. The frames are the first layer's input.
        outputs = frames.float().transpose(0, 1).contiguous()
        for forwards, backwards in zip(self.forwards, self.backwards, strict=True):
            # Training keeps the threads that its trial was given. Scoring takes one.
            thread_limit = nullcontext() if self.training else _one_thread()
            with full_precision(frames.device), thread_limit:
                ahead = forwards(outputs)[0]
                behind = backwards(reverse(outputs))[0]
            outputs = torch.cat([ahead, reverse(behind)], 2)
        # `behind` is still in reversed time, so its final output is at the index `last` too.
        final_ahead = ahead.flatten(0, 1).index_select(0, last)
        final_behind = behind.flatten(0, 1).index_select(0, last)
        final = torch.cat([final_ahead, final_behind], 1)
        return outputs.transpose(0, 1), final


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit torch to one thread within the block.

    Threads would wait for each other at every small step, which on a busy machine makes the layer
    many times as slow.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
