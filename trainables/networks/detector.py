"""The base of the networks that score every frame, after Sharan (2023, section 2.2)."""

from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from trainables.batches.batching import frame_places
from trainables.network import Network
from trainables.networks.recurrent import Bidirectional

Cell = Literal["none", "gru", "lstm"]
"""The kind of recurrent layer that runs across the frames. With `none` there is no such layer."""


class Detector(Network):
    """A network that describes each frame, may run a bidirectional RNN, and scores each frame.

    `size` is the length of the vector that `describe` gives for a frame. The RNN has `layers`
    layers, with `width` units in each direction.
    """

    expects: ClassVar[dict[str, object]] = {"train.task": "detection"}
    """The values that a space must give to other keys in order to use this network."""

    def __init__(self, size: int, cell: Cell, width: int, layers: int, dropout: float) -> None:
        super().__init__()
        cell_class = nn.GRU if cell == "gru" else nn.LSTM
        self.recurrent = None if cell == "none" else Bidirectional(cell_class, size, width, layers)
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(2 * width if self.recurrent else size, 1)

    def describe(self, frames: Tensor, places: Tensor) -> Tensor:
        """Return one vector for each frame that is not padding: here, simply its features.

        `places` are the indices of those frames, with clips and time flattened. A subclass
        overrides this to put its own layers before the RNN.
        """
        return frames.flatten(0, 1).index_select(0, places)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return one vector per frame, clip after clip."""
        places = frame_places(lengths, frames)
        rows: Tensor = self.dropout(self.describe(frames, places))
        if self.recurrent is None:
            return rows
        # The RNN needs clips x time x values in float32, so the rows go back to their padded
        # places.
        clips, steps = frames.shape[:2]
        padded = torch.zeros(clips * steps, rows.shape[1], device=rows.device)
        padded = padded.index_copy(0, places, rows.float()).view(clips, steps, -1)
        outputs, _ = self.recurrent(padded, lengths)
        rows = self.dropout(outputs.flatten(0, 1).index_select(0, places))
        return rows
