"""Summaries of a network's steps over time, which ignore the padding."""

import math
from typing import Literal

import torch
from torch import Tensor

Pooling = Literal["mean", "mean_std", "mean_max"]
STATISTICS = {"mean": 1, "mean_std": 2, "mean_max": 2}
"""How many values each pooling gives for a channel."""
_VARIANCE_EPSILON = 1e-5
"""This is added to a variance, because the square root has no finite gradient at 0."""


def pool(steps: Tensor, valid: Tensor, how: Pooling) -> Tensor:
    """Return each channel's mean over time, followed by any deviations or maxima: clips x values.

    `steps` is clips x time x channels. `valid` is clips x time x 1, and is false for padding.
    """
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
