"""A temporal convolutional network: dilated residual convolutions over the frames of a clip."""

from typing import Annotated

import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from trainables.batches.batching import frame_places, send, valid_frames
from trainables.dropout import dropout
from trainables.network import Network, Rate
from trainables.pooling import STATISTICS, Pooling, pool


class TCN(Network):
    """One convolution, and `depth` residual ones whose dilation doubles, all of `width` channels.

    The mean of all a clip's values is removed first, which for features in decibels removes its
    loudness. The first convolution takes a step every `stride` frames. In training, up to `mask`
    neighbouring features of each clip are blanked, but never more than a quarter of them.
    """

    def __init__(
        self,
        inputs: int,
        width: PositiveInt = 48,
        depth: Annotated[int, Field(ge=1, le=10)] = 4,
        stride: Annotated[int, Field(ge=1, le=5)] = 1,
        pooling: Pooling = "mean_std",
        dropout: Rate = 0.1,
        mask: NonNegativeInt = 6,
    ) -> None:
        super().__init__()
        self.stride = stride
        self.pooling = pooling
        self.rate = dropout
        self.mask = min(mask, inputs // 4)
        # Dropout and masks draw from this alone, so several of these networks can train in threads.
        self.own_generator = torch.Generator()
        self.first = _Convolution(inputs, width, kernel=5, stride=stride)
        self.layers = nn.ModuleList(
            _Convolution(width, width, kernel=3, dilation=2**level) for level in range(depth)
        )
        self.head = nn.Linear(STATISTICS[pooling] * width, 1)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        valid = valid_frames(lengths, frames)[..., None]
        mean_level = pool(frames, valid, "mean").mean(1)[:, None, None]
        frames = (frames - mean_level) * valid
        if self.training and self.mask:
            frames = frames * self._unmasked(frames)
        # The first convolution gives a clip frames / stride steps, rounded up.
        step_counts = (lengths + self.stride - 1) // self.stride
        steps = self.first(frames, step_counts)
        for layer in self.layers:
            steps = steps + dropout(
                layer(steps, step_counts), self.rate, self.training, self.own_generator
            )
        return pool(steps, valid_frames(step_counts, steps)[..., None], self.pooling)

    def _unmasked(self, frames: Tensor) -> Tensor:
        """Return a clips x 1 x features mask that is false in one random band of each clip."""
        clips, _, features = frames.shape
        # A band has from 0 to `self.mask` features, and starts anywhere that it fits. Each `+ 1`
        # makes an upper bound inclusive.
        widths = torch.randint(self.mask + 1, (clips, 1, 1), generator=self.own_generator)
        starts = torch.rand(clips, 1, 1, generator=self.own_generator) * (features - widths + 1)
        offsets = torch.arange(features) - starts.long()
        return send((offsets < 0) | (offsets >= widths), frames.device)


class _Convolution(nn.Module):
    """A convolution over time, batch norm and a ReLU. Padding stays zero, and is never counted."""

    def __init__(
        self, inputs: int, width: int, kernel: int, stride: int = 1, dilation: int = 1
    ) -> None:
        super().__init__()
        # Unlike `Conv1d`, `Conv2d` can read clips x time x channels without copying them.
        self.convolution = nn.Conv2d(
            inputs,
            width,
            kernel_size=(1, kernel),
            stride=(1, stride),
            padding=(0, dilation * (kernel // 2)),
            dilation=(1, dilation),
            bias=False,
        )
        self.norm = nn.BatchNorm1d(width)

    def forward(self, steps: Tensor, lengths: Tensor) -> Tensor:
        """Convolve clips x time x channels. `lengths` are the clips' lengths in the output."""
        image = steps[:, None].permute(0, 3, 1, 2)  # clips x channels x 1 x time
        steps = self.convolution(image).permute(0, 2, 3, 1)[:, 0]
        rows = steps.flatten(0, 1)
        if not self.training:
            # Outside training, batch norm uses its stored statistics, so padding cannot affect it.
            normalised = self.norm(rows).view_as(steps)
            return functional.relu(normalised) * valid_frames(lengths, steps)[..., None]
        has_padding = int(lengths.min()) != steps.shape[1]
        if not has_padding:
            return functional.relu(self.norm(rows)).view_as(steps)
        # Padding is left out, so that it does not enter batch norm's statistics.
        places = frame_places(lengths, steps)
        activations = functional.relu(self.norm(rows.index_select(0, places)))
        return activations.new_zeros(rows.shape).index_copy_(0, places, activations).view_as(steps)
