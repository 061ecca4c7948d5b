"""Fourier transforms as matrix products.

ONNX has a DFT operator. In onnxruntime it is several times as slow, and errs by 0.1% unless the
size is a power of two. The tables here are computed when the model is loaded, and not stored.
"""

import math

import numpy as np

from tbsearch.costs.front_ends import fourier_factors
from tbsearch.exporting.graph import FLOAT, Value
from trainables.examples import Array


def cosines_and_sines(rows: Value, columns: Value, size: Value | int) -> tuple[Value, Value]:
    """Return the tables of cos and sin of 2 pi x row x column / size."""
    if not isinstance(size, Value):
        size = rows.graph.constant(size)
    # Whole turns are dropped exactly, which keeps the angles small and so precise. `turns` is
    # row x column modulo `size`, from about -size / 2 to size / 2, so the angles lie within +-pi.
    turns = (rows.expand(1) * columns + size // 2) % size - size // 2
    angles = turns.to(FLOAT) * (2 * math.pi / size.to(FLOAT))
    return angles.op("Cos"), angles.op("Sin")


def frames_of(samples: Value, size: int, hop: int) -> Value:
    """Cut the last axis into frames x `size` samples, `hop` apart. No frame passes the end."""
    graph = samples.graph
    starts = graph.range((samples.size(-1) - size) // hop + 1) * hop
    return samples.take(starts.expand(1) + graph.range(size), axis=-1)


def power_spectrum(frames: Value, window: Array) -> Value:
    """Return frames x bins of squared magnitudes, by one step of Cooley and Tukey's method.

    The size is factored as `outer * inner`. Samples are numbered `inner * a + b`, and bins
    `k + outer * m`, where a and k both lie below `outer`. The sum over a comes first, and then
    that over b. With e(t) for exp(2 pi i t), and x for a frame times the window, a bin is

        sum over b of e(b m / inner) * e(b k / size) * (sum over a of e(a k / outer) * x[a, b])

    The middle term is called the twiddle factor. Two small tables thus replace one of size x size.
    The exponents' usual minus sign is left out, which does not change the magnitudes.
    """
    graph = frames.graph
    size = len(window)
    outer, inner = fourier_factors(size)
    a = graph.range(outer)  # It serves for k too, which has the same values.
    b = graph.range(inner)
    # Real samples have a symmetric spectrum, so m need only reach the bin `size // 2`.
    m = graph.range(size // 2 // outer + 1)
    # This is frames x b x a.
    parts = (frames * window.astype(np.float32)).reshape(-1, outer, inner).transpose(0, 2, 1)

    # Sum over a, which gives frames x b x k.
    cos, sin = cosines_and_sines(a, a, outer)
    real = parts @ cos
    imaginary = parts @ sin

    # Multiply by the twiddle factors, and put the imaginary parts after the real ones.
    cos, sin = cosines_and_sines(b, a, size)
    turned_real = real * cos - imaginary * sin
    turned_imaginary = real * sin + imaginary * cos
    turned = graph.join([turned_real, turned_imaginary], axis=1)

    # Sum over b, which gives frames x k x m. With the parts side by side, one real matrix product
    # gives the real part of the complex product, and another the imaginary part.
    cos, sin = cosines_and_sines(b, m, inner)
    turned = turned.transpose(0, 2, 1)
    real = turned @ graph.join([cos, sin.op("Neg")])
    imaginary = turned @ graph.join([sin, cos])
    # Flattening frames x m x k puts the bins in order. The last m may go past the bin `size // 2`.
    power = (real * real + imaginary * imaginary).transpose(0, 2, 1).op("Flatten", axis=1)
    return power.slice(0, size // 2 + 1, axis=1)
