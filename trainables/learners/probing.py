"""Looks inside a trained network, for `tbsearch explain`. A `learner` is a `NetworkLearner`."""

from typing import Any

import numpy as np
import torch

from trainables.batches.batching import pad
from trainables.examples import Array, Clips

_STEPS = 150
"""The number of gradient steps that `idealised` takes on its input."""
_LEARNING_RATE = 0.02
_INITIAL_NOISE = 0.01
"""The size of the noise that the input starts with, in standard deviations of each feature."""
_PULL_TO_CENTRE = 0.5
"""The strength of the penalty on the input's distance from the mean frame."""


@torch.no_grad()
def attention(learner: Any, clip: Array) -> Array:
    """Return the attention weight of each frame of a clip. The network must have `attend`."""
    learner.network.eval()
    frames, lengths = pad([learner.scaler(clip)], learner.device)
    _, weights = learner.network.attend(frames, lengths)
    return np.asarray(weights[0].cpu().numpy())


def idealised(learners: list[Any], examples: Clips, frames: int, label: int) -> tuple[Array, float]:
    """Return the input that the networks most agree has this label, and their mean score of it.

    This is the "idealised cough" of Frost (2023, section 9.3), which shows what the networks listen
    for. It has `frames` frames, and is found by gradient descent on the input. It starts at the
    examples' mean frame, and stays within their range: unbounded, it would only grow.

    The networks are left with their gradients turned off, and so cannot be trained further.
    """
    values = torch.from_numpy(np.concatenate(examples))
    centre = values.mean(0)
    spread = values.std(0)
    low = values.amin(0)
    high = values.amax(0)
    # Noise is added because a network that normalises its input has no gradient at a constant one.
    noise = torch.randn(frames, len(centre), generator=torch.Generator().manual_seed(0))
    # What is optimised is each value's distance from `centre`, in units of its feature's `spread`.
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
        # The penalty is scaled by the current loss, so it stays in proportion as the loss nears 0.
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
