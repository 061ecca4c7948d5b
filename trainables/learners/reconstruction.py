"""Self-supervised training: rebuild a spectrogram from a masked copy (Haritaoglu III-D)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.batches.batching import pad
from trainables.examples import Array, Clips
from trainables.learners.epoch_loop import NetworkLearner

TIME_SHARE = 0.15
MAX_FREQUENCY_SHARE = 0.2
NOISE_CHANCE = 0.1
NOISE_VARIANCE = 0.2
_FRAMES_PER_MASK = 7


def mask_spectrogram(frames: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the corrupted frames, and a mask of the cells that were blanked."""
    length, width = frames.shape
    blanked = np.zeros(frames.shape, bool)
    frames_to_blank = max(1, round(TIME_SHARE * length))
    block_length = min(_FRAMES_PER_MASK, frames_to_blank)
    blocks_to_blank = round(frames_to_blank / block_length)
    for block in rng.choice(length // block_length, blocks_to_blank, replace=False):
        blanked[block * block_length : (block + 1) * block_length] = True

    max_band_width = int(MAX_FREQUENCY_SHARE * width)
    band_width = int(rng.integers(max_band_width + 1))
    band_start = int(rng.integers(width - band_width + 1))
    blanked[:, band_start : band_start + band_width] = True

    corrupted = np.where(blanked, 0, frames)
    if rng.random() < NOISE_CHANCE:
        corrupted += rng.normal(0, NOISE_VARIANCE**0.5, frames.shape).astype(frames.dtype)
    return corrupted, blanked


class ReconstructionLearner(NetworkLearner):
    """Trains a network's `encode` and ignores labels. Its "scores" are reconstruction errors."""

    network: Any

    def make_auxiliary(self) -> nn.Module:
        width = self.network.width
        return nn.Sequential(
            nn.Linear(width, width), nn.GELU(), nn.Linear(width, self.scaler.width)
        )

    def loss(self, rows: Array, done: float, rng: np.random.Generator) -> Tensor:
        return self._errors([self.training.clips[row] for row in rows], rng).mean()

    @torch.no_grad()
    def predict(self, clips: Clips) -> Array:
        self.network.eval()
        # A clip gets the same masks every time, so that epochs can be compared.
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
