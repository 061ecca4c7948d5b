"""What the networks that score every frame share (Sharan 2.2)."""

from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from trainables.batches.batching import frame_places
from trainables.network import Network
from trainables.networks.recurrent import Bidirectional

Cell = Literal["none", "gru", "lstm"]


class Detector(Network):
    """A network that embeds each frame, optionally runs a bidirectional RNN, and scores each."""

    expects: ClassVar[dict[str, object]] = {"train.task": "detection"}

    def __init__(self, size: int, cell: Cell, width: int, layers: int, dropout: float) -> None:
        super().__init__()
        cell_class = nn.GRU if cell == "gru" else nn.LSTM
        self.recurrent = None if cell == "none" else Bidirectional(cell_class, size, width, layers)
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(2 * width if self.recurrent else size, 1)

    def describe(self, frames: Tensor, places: Tensor) -> Tensor:
        """Return one vector for each frame that is not padding. `places` are their flat indices."""
        return frames.flatten(0, 1).index_select(0, places)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return one vector per frame, clip after clip."""
        places = frame_places(lengths, frames)
        rows: Tensor = self.dropout(self.describe(frames, places))
        if self.recurrent is None:
            return rows
        clips, steps = frames.shape[:2]
        padded = torch.zeros(clips * steps, rows.shape[1], device=rows.device)
        padded = padded.index_copy(0, places, rows.float()).view(clips, steps, -1)
        outputs, _ = self.recurrent(padded, lengths)
        rows = self.dropout(outputs.flatten(0, 1).index_select(0, places))
        return rows
