"""Dropout with cheap masks: on a CPU, torch spends a third of a transformer's time on them."""

import math

import numpy as np
import torch
from torch import Tensor

_LEVELS = 2**16
"""Each value is kept or dropped by one random 16-bit number."""
_DRAWS_PER_WORD = 4
"""NumPy's generator gives 64 random bits at a time."""


def dropout(
    values: Tensor, rate: float, training: bool, source: torch.Generator | None = None
) -> Tensor:
    """Apply dropout as torch does. On a CPU it is seeded by `source`, or by torch's generator."""
    if not training or rate == 0 or values.device.type != "cpu":
        return torch.nn.functional.dropout(values, rate, training)
    count = values.numel()
    threshold = min(round(rate * _LEVELS), _LEVELS - 1)
    seed = int(torch.randint(2**62, (), generator=source))
    words = np.random.SFC64(seed).random_raw(math.ceil(count / _DRAWS_PER_WORD))
    draws = words.view(np.uint16)[:count]
    mask = (draws >= threshold).astype(np.float32)
    mask *= _LEVELS / (_LEVELS - threshold)
    return values * torch.from_numpy(mask).view(values.shape).to(values.dtype)
