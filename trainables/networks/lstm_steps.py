"""The steps of one LSTM layer in one direction, compiled by Numba.

Frames are packed as in torch's `PackedSequence`: the rows from `starts[t]` up to `starts[t + 1]`
are step t of every clip that is still going, longest clip first. `steps` is the order to take them
in. A row of gates is in torch's order: input (`i`), forget (`f`), candidate (`g`), output (`o`).
`h` is a clip's output, `c` is its cell, and `k` indexes their units. `d_x` is the gradient of `x`.

The slices for `f` and `g` run on to the end of their row, but only their first `width` values are
used.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

from trainables.examples import Array

# Python's floats would make Numba compute in float64.
_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_ONE = np.float32(1)
_SATURATED = np.float32(9)
"""Beyond this, tanh is 1 to the precision of float32."""
_ODD_NUMBERS = tuple(np.arange(25, 0, -2, dtype=np.float32))
"""The terms of the continued fraction in `_tanh`, from the innermost (25) to the outermost (1)."""
_PASS_SIGNATURE = "void(f4[:, ::1], f4[:, ::1], i8[::1], i8[::1], f4[:, :, ::1], f4[:, ::1])"
"""The types of the arguments of `forward` and `backward`, in Numba's notation.

`f4` is float32 and `i8` is int64. Each axis has a colon, and `::1` marks the contiguous one.
"""


def _compiled(signature: str) -> Callable[[Any], Any]:
    """Return a decorator that compiles a function now, or loads it from Numba's cache on disk."""
    # Fusing a multiplication with an addition and reordering sums are allowed, but not assuming
    # that a number is finite: a NaN must propagate. NumPy's error model spares each division a
    # check for zero.
    jit = partial(numba.njit, signature, fastmath={"contract", "reassoc"}, error_model="numpy")

    def decorate(function: Any) -> Any:
        # The cache has no lock, so nodes that share an installation must not share its files.
        # Numba names those after the function, so a checksum of the CPU's features is appended.
        function.__qualname__ += f"_{zlib.crc32(get_host_cpu_features().encode())}"
        try:
            return jit(cache=True)(function)
        except (RuntimeError, OSError):  # The cache cannot be used.
            return jit()(function)

    return decorate


@_compiled("f4(f4)")
def _tanh(x: np.float32) -> np.float32:
    """Return tanh(x) in a way that the compiler can vectorise, unlike the C library's.

    It uses Lambert's continued fraction, x / (1 + x^2 / (3 + x^2 / (5 + ...))). The fraction is
    built from the inside out as a numerator and a denominator, so that only one division is needed.
    """
    x = _SATURATED if x > _SATURATED else x
    x = -_SATURATED if x < -_SATURATED else x
    numerator = _ZERO
    denominator = _ONE
    for odd in _ODD_NUMBERS:
        numerator, denominator = denominator, odd * denominator + x * x * numerator
    return np.float32(x * numerator / denominator)


@_compiled(_PASS_SIGNATURE)
def forward(
    gates: Array, weights: Array, starts: Array, steps: Array, states: Array, outputs: Array
) -> None:
    """Run the layer, and write each row's output to `outputs` (rows x width).

    `gates` (rows x 4 width) comes in as the inputs' contribution to each gate, and is overwritten
    with the gates' values. `weights` (width x 4 width) gives the previous output's contribution.

    `states` (3 x rows x width) is filled for the backward pass, with each row's previous output,
    its previous cell, and the tanh of its new cell.
    """
    width = outputs.shape[1]
    # Every clip has a step 0, so `starts[1]` is the number of clips. These arrays have a row for
    # each.
    output = np.zeros((starts[1], width), np.float32)
    cell = np.zeros((starts[1], width), np.float32)
    recurrent = np.empty((starts[1], 4 * width), np.float32)
    for step in steps:
        first = starts[step]
        count = starts[step + 1] - starts[step]
        # The third argument of `dot` receives the product.
        np.dot(output[:count], weights, recurrent[:count])
        for clip in range(count):
            row = first + clip
            gate = gates[row]
            added = recurrent[clip]
            h = output[clip]
            c = cell[clip]
            for k in range(4 * width):
                # The candidate takes tanh, and the three other gates take the logistic function,
                # which is tanh(x / 2) / 2 + 1 / 2. One formula thus serves for all four.
                scale = _ONE if 2 * width <= k < 3 * width else _HALF
                gate[k] = scale * _tanh(scale * (gate[k] + added[k])) + (_ONE - scale)
            i = gate[:width]
            f = gate[width:]
            g = gate[2 * width :]
            o = gate[3 * width :]
            # These are views, so the loops below write into `states`.
            old_h = states[0, row]
            old_c = states[1, row]
            tanh_c = states[2, row]
            for k in range(width):
                old_h[k] = h[k]
                old_c[k] = c[k]
            for k in range(width):
                c[k] = f[k] * c[k] + i[k] * g[k]
            for k in range(width):
                tanh_c[k] = _tanh(c[k])
            for k in range(width):
                outputs[row, k] = h[k] = o[k] * tanh_c[k]


@_compiled(_PASS_SIGNATURE)
def backward(
    gates: Array, weights: Array, starts: Array, steps: Array, states: Array, d_outputs: Array
) -> None:
    """Overwrite each gate with the gradient of its input, given the gradient of the outputs.

    `gates` and `states` must be as `forward` left them. `weights` is the transpose of the matrix
    that `forward` took.
    """
    width = d_outputs.shape[1]
    # For each clip, these carry the gradients that reach its output and its cell from the steps
    # already undone. `d_outputs`, in contrast, comes from the layer above, and has every row.
    d_output = np.zeros((starts[1], width), np.float32)
    d_cell = np.zeros((starts[1], width), np.float32)
    for step in steps[::-1]:
        first = starts[step]
        count = starts[step + 1] - starts[step]
        for clip in range(count):
            row = first + clip
            gate = gates[row]
            d_h = d_output[clip]
            d_c = d_cell[clip]
            i = gate[:width]
            f = gate[width:]
            g = gate[2 * width :]
            o = gate[3 * width :]
            old_c = states[1, row]
            tanh_c = states[2, row]
            for k in range(width):
                # The derivative of a tanh with the value t is 1 - t^2, and that of a logistic gate
                # with the value s is s (1 - s). For the gates `o`, `i` and `f`, the factor s is
                # already in `d_tanh_c`, `d_g` and `d_c`.
                d_tanh_c = (d_h[k] + d_outputs[row, k]) * o[k]
                d_c[k] += d_tanh_c * (_ONE - tanh_c[k] * tanh_c[k])
                o[k] = d_tanh_c * tanh_c[k] * (_ONE - o[k])
            for k in range(width):
                d_g = d_c[k] * i[k]
                i[k] = d_g * g[k] * (_ONE - i[k])
                g[k] = d_g * (_ONE - g[k] * g[k])
            for k in range(width):
                # This makes `d_c` the gradient of the previous cell, which the next line needs too.
                d_c[k] *= f[k]
                f[k] = d_c[k] * old_c[k] * (_ONE - f[k])
        # The gates' gradients give that of the previous output, which is written to `d_output`.
        np.dot(gates[first : first + count], weights, d_output[:count])
