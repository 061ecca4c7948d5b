"""The bidirectional LSTM with attention of Frost (2023, section 6.1.3)."""

import math

from pydantic import PositiveInt
from torch import Tensor, nn

from trainables.batches.batching import valid_frames
from trainables.network import Rate
from trainables.networks.bilstm import BiLSTM


class BiLSTMAttention(BiLSTM):
    """A BiLSTM with one attention head, whose query is the BiLSTM's final outputs."""

    def __init__(
        self, inputs: int, layers: PositiveInt = 1, width: PositiveInt = 64, dropout: Rate = 0.5
    ) -> None:
        super().__init__(inputs, layers, width, dropout)
        # The BiLSTM's outputs have `width` values from each of its two directions.
        self.query = nn.Linear(2 * width, 2 * width)
        # A bias on the keys would add the same to every step, which softmax ignores.
        self.key = nn.Linear(2 * width, 2 * width, bias=False)
        self.value = nn.Linear(2 * width, 2 * width)
        self.output = nn.Linear(2 * width, 2 * width)

    def attend(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the BiLSTM's outputs (clips x time x values) and their weights (clips x time)."""
        outputs, final = self.encoder(frames, lengths)
        # A step's affinity is the query's dot product with that step's key, over the square root of
        # their size. With one query, it is cheaper to apply the keys' matrix to the query than to
        # every step. The result, `probe`, is then compared with the outputs directly.
        probe = self.query(final) @ self.key.weight / math.sqrt(final.shape[1])
        affinity = _weighted_sum(outputs, probe[:, None], axis=2)
        is_padding = ~valid_frames(lengths, frames)
        return outputs, affinity.masked_fill(is_padding, -math.inf).softmax(1)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        outputs, weights = self.attend(frames, lengths)
        attended = _weighted_sum(outputs, weights[..., None], axis=1)
        # The weights sum to 1, so the value layer can be applied once, after the sum.
        embedding: Tensor = self.output(self.value(attended))
        return embedding


def _weighted_sum(values: Tensor, weights: Tensor, axis: int) -> Tensor:
    """Return the weighted sum along an axis, without using a matrix product.

    The gradient of a matrix product would be a batched outer product. On CUDA, torch hands those to
    Triton, which needs a C compiler and Python's headers.
    """
    return (values * weights).sum(axis)
