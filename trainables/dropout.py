"""Dropout with masks that are cheap to draw.

On a CPU, torch's own masks take a third of the time of training a transformer.
"""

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
    """Apply dropout as torch does.

    On a CPU, the mask is drawn by NumPy, with a seed from the generator `source` or, without one,
    from torch's global generator.
    """
    if not training or rate == 0 or values.device.type != "cpu":
        return torch.nn.functional.dropout(values, rate, training)
    count = values.numel()
    # A value is dropped if its draw is below the threshold. The cap leaves one level that keeps a
    # value, so that the scaling below never divides by zero.
    threshold = min(round(rate * _LEVELS), _LEVELS - 1)
    # The bound is simply a large one that fits torch's 64-bit integers.
    seed = int(torch.randint(2**62, (), generator=source))
    words = np.random.SFC64(seed).random_raw(math.ceil(count / _DRAWS_PER_WORD))
    draws = words.view(np.uint16)[:count]
    mask = (draws >= threshold).astype(np.float32)
    # Dividing by the chance of being kept leaves each value's expectation as it was.
    mask *= _LEVELS / (_LEVELS - threshold)
    return values * torch.from_numpy(mask).view(values.shape).to(values.dtype)
