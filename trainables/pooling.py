"""Summaries of a network's steps over time, which ignore the padding."""

import math
from typing import Literal

import torch
from torch import Tensor

Pooling = Literal["mean", "mean_std", "mean_max"]
STATISTICS = {"mean": 1, "mean_std": 2, "mean_max": 2}
"""How many values each pooling gives for a channel."""
_VARIANCE_EPSILON = 1e-5


def pool(steps: Tensor, valid: Tensor, how: Pooling) -> Tensor:
    """Return clips x values, from clips x time x channels and a mask of clips x time x 1."""
    count = valid.sum(1)
    mean = (steps * valid).sum(1) / count
    if how == "mean":
        return mean
    if how == "mean_max":
        maximum = steps.masked_fill(~valid, -math.inf).amax(1)
        return torch.cat([mean, maximum], dim=1)
    variance = ((steps - mean[:, None]) * valid).square().sum(1) / count
    std = (variance + _VARIANCE_EPSILON).sqrt()
    return torch.cat([mean, std], dim=1)
