"""Self-supervised training: rebuild a spectrogram from a copy in which parts are blanked.

The method, and the four public constants, are from Haritaoglu et al. (2022, section III-D).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.batches.batching import pad
from trainables.examples import Array, Clips
from trainables.learners.epoch_loop import NetworkLearner

TIME_SHARE = 0.15
"""The share of a clip's frames that are blanked."""
MAX_FREQUENCY_SHARE = 0.2
"""The largest share of the features that the one blanked band can cover."""
NOISE_CHANCE = 0.1
"""The chance that a clip also gets Gaussian noise, whose variance is `NOISE_VARIANCE`."""
NOISE_VARIANCE = 0.2
_FRAMES_PER_MASK = 7
"""Frames are blanked in runs of this many."""


def mask_spectrogram(frames: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the corrupted frames, and a mask of the cells that were blanked."""
    length, width = frames.shape
    blanked = np.zeros(frames.shape, bool)
    # The clip is divided into equal blocks, and some of them are blanked. At least one frame always
    # is, since the error is a mean over the blanked cells.
    frames_to_blank = max(1, round(TIME_SHARE * length))
    block_length = min(_FRAMES_PER_MASK, frames_to_blank)
    blocks_to_blank = round(frames_to_blank / block_length)
    for block in rng.choice(length // block_length, blocks_to_blank, replace=False):
        blanked[block * block_length : (block + 1) * block_length] = True

    # One band of neighbouring features, which may be empty, is blanked in every frame. Each `+ 1`
    # makes the upper bound of a draw inclusive.
    max_band_width = int(MAX_FREQUENCY_SHARE * width)
    band_width = int(rng.integers(max_band_width + 1))
    band_start = int(rng.integers(width - band_width + 1))
    blanked[:, band_start : band_start + band_width] = True

    corrupted = np.where(blanked, 0, frames)
    if rng.random() < NOISE_CHANCE:
        corrupted += rng.normal(0, NOISE_VARIANCE**0.5, frames.shape).astype(frames.dtype)
    return corrupted, blanked


class ReconstructionLearner(NetworkLearner):
    """Trains a network's `encode` and ignores labels. Its "scores" are reconstruction errors.

    The network's `encode(frames, lengths)` must give a vector of `network.width` values per frame.
    """

    network: Any

    def make_auxiliary(self) -> nn.Module:
        """Return the layers that turn each encoded frame back into that frame's features."""
        width = self.network.width
        return nn.Sequential(
            nn.Linear(width, width), nn.GELU(), nn.Linear(width, self.scaler.width)
        )

    def loss(self, rows: Array, done: float, rng: np.random.Generator) -> Tensor:
        return self._errors([self.training.clips[row] for row in rows], rng).mean()

    @torch.no_grad()
    def predict(self, clips: Clips) -> Array:
        self.network.eval()
        # Seeded by its length, a clip gets the same masks every time, so epochs can be compared.
        errors = [self._errors([clip], np.random.default_rng(len(clip))) for clip in clips]
        return torch.cat(errors).cpu().double().numpy()

    def _errors(self, clips: Clips, rng: np.random.Generator) -> Tensor:
        """Return the mean squared error over each clip's blanked cells, in no fixed order."""
        errors = []
        for group in self.feeder.groups(clips):
            targets = [self.scaler(clips[position]) for position in group]
            masked = [mask_spectrogram(target, rng) for target in targets]
            corrupted, blanked = zip(*masked, strict=True)
            frames, lengths = pad(corrupted, self.device)
            is_blanked, _ = pad(blanked, self.device)
            rebuilt = self.auxiliary(self.network.encode(frames, lengths))
            squares = (rebuilt - pad(targets, self.device)[0]).square() * is_blanked
            errors.append(squares.sum((1, 2)) / is_blanked.sum((1, 2)))
        return torch.cat(errors)
