"""Looks inside a trained network."""

from typing import Any

import numpy as np
import torch

from trainables.batches.batching import pad
from trainables.examples import Array, Clips

_STEPS = 150
_RATE = 0.02
_PULL_TO_CENTRE = 0.5


@torch.no_grad()
def attention(learner: Any, clip: Array) -> Array:
    """Return the attention weight of each frame of a clip."""
    learner.network.eval()
    weights = learner.network.attend(*pad([learner.scaler(clip)], learner.device))[1][0]
    return np.asarray(weights.cpu().numpy())


def idealised(learners: list[Any], examples: Clips, frames: int, label: int) -> tuple[Array, float]:
    """Return the input that the networks most agree has this label (Frost 9.3), and its score.

    It starts at the examples' mean, and stays within their range: unbounded, it would only grow.
    """
    values = torch.from_numpy(np.concatenate(examples))
    centre = values.mean(0)
    spread = values.std(0)
    low = values.amin(0)
    high = values.amax(0)
    # A little noise, since a network that normalises its input has no gradient at a constant.
    noise = torch.randn(frames, len(centre), generator=torch.Generator().manual_seed(0))
    change = (0.01 * noise).requires_grad_()
    optimizer = torch.optim.Adam([change], _RATE)
    lengths = torch.tensor([frames])
    for learner in learners:
        learner.network.eval().requires_grad_(False)

    def logits(clip: torch.Tensor) -> torch.Tensor:
        return torch.cat(
            [each.network(_scaled(each.scaler, clip)[None], lengths) for each in learners]
        )

    for _ in range(_STEPS):
        given = logits((centre + spread * change).clamp(low, high))
        loss = torch.nn.functional.binary_cross_entropy_with_logits(
            given, torch.full_like(given, label)
        )
        optimizer.zero_grad()
        (loss + _PULL_TO_CENTRE * loss.detach() * change.square().mean()).backward()
        optimizer.step()
    with torch.no_grad():
        clip = (centre + spread * change).clamp(low, high)
        return clip.numpy(), float(logits(clip).sigmoid().mean())


def _scaled(scaler: Any, clip: torch.Tensor) -> torch.Tensor:
    kept = clip[:, torch.tensor(scaler.columns)] if len(scaler.columns) else clip
    return (kept - torch.tensor(scaler.centre)) * torch.tensor(scaler.gain)
