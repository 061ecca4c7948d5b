"""Triangular filter banks of unit area (Frost 3.8), as sparse matrices.

Each spectrum bin feeds two filters at most, so a dense product would be mostly zeros.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, sparse

from trainables.examples import Array


def band_edges(scale: str, count: int, sample_rate: int) -> Array:
    """Return `count + 2` edges in Hz: filter i rises from edge i, peaks at i + 1, ends at i + 2."""
    top = sample_rate / 2
    if scale == "linear":
        return np.linspace(0, top, count + 2)
    if scale == "htk":
        return np.asarray(700 * np.expm1(np.linspace(0, np.log1p(top / 700), count + 2)))
    # Slaney's scale: 15 equal steps to 1 kHz, then 27 steps for each factor of 6.4.
    mels = np.linspace(0, 15 + 27 * np.log(top / 1000) / np.log(6.4), count + 2)
    return np.where(mels < 15, mels * 1000 / 15, 1000 * 6.4 ** ((mels - 15) / 27))


@lru_cache(64)
def filterbank(scale: str, count: int, sample_rate: int, fft_size: int) -> sparse.csr_array:
    """Return the filters x FFT bins matrix for the scale `linear`, `htk` or `slaney`."""
    edges = band_edges(scale, count, sample_rate)
    hertz = fft.rfftfreq(fft_size, 1 / sample_rate)
    low = edges[:-2, None]
    peak = edges[1:-1, None]
    high = edges[2:, None]
    triangles = np.minimum((hertz - low) / (peak - low), (high - hertz) / (high - peak)).clip(0)
    return sparse.csr_array((triangles * 2 / (high - low)).astype(np.float32))
