"""Stores weights as 8-bit whole numbers. They are turned back into floats when a model is loaded.

Activations stay float32, so no calibration data is needed, and the time per cough is unchanged.
"""

import numpy as np

from trainables.examples import Array

_FEWEST_VALUES = 1024
"""A smaller array is not quantised, as it would save only a few kilobytes."""
_LARGEST_INT8 = 127


def worth_quantising(values: Array) -> bool:
    """Return whether values are a large matrix. Biases and normalisations keep their precision."""
    return values.size >= _FEWEST_VALUES and np.squeeze(values).ndim > 1


def quantise(values: Array) -> tuple[Array, Array]:
    """Return int8 values, and scales by which to multiply them to get about the `values` back.

    Each slice along one axis has its own scale, which maps its largest magnitude to 127. Every axis
    is tried, and the one with the least rounding error is used.
    """
    values = values.astype(np.float32)  # In half precision, a small scale would round to zero.

    def along(axis: int) -> tuple[Array, Array]:
        others = tuple(other for other in range(values.ndim) if other != axis)
        largest = np.abs(values).max(axis=others, keepdims=True)
        # A slice of zeros gets a scale above 0 too, since the values are divided by it.
        scales = (np.where(largest > 0, largest, 1) / _LARGEST_INT8).astype(np.float32)
        return np.round(values / scales).astype(np.int8), scales

    def squared_error(form: tuple[Array, Array]) -> float:
        quantised, scales = form
        return float(np.square(quantised * scales - values).sum())

    forms = [along(axis) for axis in range(values.ndim)]
    return min(forms, key=squared_error)
