"""Looks inside a trained network."""

from typing import Any

import numpy as np
import torch

from trainables.batches.batching import pad
from trainables.examples import Array, Clips

_STEPS = 150
_LEARNING_RATE = 0.02
_INITIAL_NOISE = 0.01
_PULL_TO_CENTRE = 0.5


@torch.no_grad()
def attention(learner: Any, clip: Array) -> Array:
    """Return the attention weight of each frame of a clip."""
    learner.network.eval()
    frames, lengths = pad([learner.scaler(clip)], learner.device)
    _, weights = learner.network.attend(frames, lengths)
    return np.asarray(weights[0].cpu().numpy())


def idealised(learners: list[Any], examples: Clips, frames: int, label: int) -> tuple[Array, float]:
    """Return the input that the networks most agree has this label (Frost 9.3), and its score.

    It starts at the examples' mean, and stays within their range: unbounded, it would only grow.
    """
    values = torch.from_numpy(np.concatenate(examples))
    centre = values.mean(0)
    spread = values.std(0)
    low = values.amin(0)
    high = values.amax(0)
    # Noise is added because a network that normalises its input has no gradient at a constant one.
    noise = torch.randn(frames, len(centre), generator=torch.Generator().manual_seed(0))
    change = (_INITIAL_NOISE * noise).requires_grad_()
    optimizer = torch.optim.Adam([change], lr=_LEARNING_RATE)
    lengths = torch.tensor([frames])
    for learner in learners:
        learner.network.eval().requires_grad_(False)

    def logits(clip: torch.Tensor) -> torch.Tensor:
        return torch.cat(
            [learner.network(_scaled(learner.scaler, clip)[None], lengths) for learner in learners]
        )

    def current_clip() -> torch.Tensor:
        return (centre + spread * change).clamp(low, high)

    for _ in range(_STEPS):
        outputs = logits(current_clip())
        targets = torch.full_like(outputs, label)
        loss = torch.nn.functional.binary_cross_entropy_with_logits(outputs, targets)
        optimizer.zero_grad()
        penalty = _PULL_TO_CENTRE * loss.detach() * change.square().mean()
        (loss + penalty).backward()
        optimizer.step()
    with torch.no_grad():
        clip = current_clip()
        return clip.numpy(), float(logits(clip).sigmoid().mean())


def _scaled(scaler: Any, clip: torch.Tensor) -> torch.Tensor:
    """Apply a `Scaler` in torch, so that gradients pass through it."""
    kept = clip[:, torch.tensor(scaler.columns)] if len(scaler.columns) else clip
    return (kept - torch.tensor(scaler.centre)) * torch.tensor(scaler.gain)
