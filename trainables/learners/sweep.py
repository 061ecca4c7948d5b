"""Picks a learning rate from a short run at rising rates, as in Frost (2023, section 3.7.3)."""

from collections.abc import Callable

import numpy as np

from trainables.examples import Array

_DIVERGED = 4.0
"""The sweep ends when the loss is this many times its best."""


def sweep(step: Callable[[float], float], highest: float, steps: int) -> float:
    """Raise the rate linearly to `highest`, and return the one at which the loss fell fastest.

    `step` updates the model once at a given rate and returns the loss before the update. It is
    called at most `steps` times.
    """
    # The first of these points is left out, because a rate of 0 would not train.
    rates = np.linspace(0, highest, steps + 1)[1:]
    losses: list[float] = []
    for rate in rates:
        loss = step(float(rate))
        if not np.isfinite(loss):
            break
        if losses and loss > _DIVERGED * min(losses):
            break
        losses.append(loss)
    return float(rates[steepest_descent(np.array(losses))])


def steepest_descent(losses: Array) -> int:
    """Return the index at which a line fitted through neighbouring losses falls fastest.

    The losses of single batches are too noisy to compare.
    """
    # Each line takes `reach` losses on either side of its centre, and so about a third of them all.
    reach = max(1, len(losses) // 6)
    # With too few losses for one line, the first and lowest rate is chosen.
    if len(losses) <= 2 * reach:
        return 0
    # Weighting each loss by its offset from the centre gives a constant multiple of the
    # least-squares slope. The first line is centred on the index `reach`.
    slopes = np.correlate(losses, np.arange(-reach, reach + 1), mode="valid")
    return int(slopes.argmin()) + reach
