"""Dropout with cheap masks: on a CPU, torch spends a third of a transformer's time on them."""

import numpy as np
import torch
from torch import Tensor

_LEVELS = 2**16


def dropout(
    values: Tensor, rate: float, training: bool, source: torch.Generator | None = None
) -> Tensor:
    """Apply dropout as torch does. On a CPU it is seeded by `source`, or by torch's generator."""
    if not training or rate == 0 or values.device.type != "cpu":
        return torch.nn.functional.dropout(values, rate, training)
    count = values.numel()
    cut = min(round(rate * _LEVELS), _LEVELS - 1)
    generator = np.random.SFC64(int(torch.randint(2**62, (), generator=source)))
    draws = generator.random_raw(-(-count // 4)).view(np.uint16)[:count]
    mask = (draws >= cut).astype(np.float32)
    mask *= _LEVELS / (_LEVELS - cut)
    return values * torch.from_numpy(mask).view(values.shape).to(values.dtype)
