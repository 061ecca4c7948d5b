"""Triangular filter banks of unit area, as in Frost (2023), section 3.8, as sparse matrices.

Each spectrum bin feeds two filters at most, so a dense product would be mostly zeros. librosa
gives the mel scales. It has no bank on a linear scale, so the triangles are drawn here.
"""

from functools import lru_cache

import librosa
import numpy as np
from scipy import fft, sparse

from trainables.examples import Array


def band_edges(scale: str, count: int, sample_rate: int) -> Array:
    """Return `count + 2` edges in Hz: filter i rises from edge i, peaks at i + 1, ends at i + 2."""
    top = sample_rate / 2
    if scale == "linear":
        return np.linspace(0, top, count + 2)
    return np.asarray(librosa.mel_frequencies(count + 2, fmin=0, fmax=top, htk=scale == "htk"))


@lru_cache(maxsize=64)
def filterbank(scale: str, count: int, sample_rate: int, fft_size: int) -> sparse.csr_array:
    """Return the filters x FFT bins matrix for the scale `linear`, `htk` or `slaney`.

    `htk` and `slaney` are the two usual formulas for the mel scale.
    """
    edges = band_edges(scale, count, sample_rate)
    hertz = fft.rfftfreq(fft_size, 1 / sample_rate)
    low = edges[:-2, None]
    peak = edges[1:-1, None]
    high = edges[2:, None]
    rising = (hertz - low) / (peak - low)
    falling = (high - hertz) / (high - peak)
    triangles = np.minimum(rising, falling).clip(0)
    # A triangle of height 1 has an area of half its base, by which it is divided.
    return sparse.csr_array((triangles * 2 / (high - low)).astype(np.float32))
