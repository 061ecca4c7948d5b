"""Acoustic fingerprints, by which a clip is known after it was encoded, resampled or trimmed.

A fingerprint describes a clip's loudest frames between 200 and 3,200 Hz, which telephones and
codecs keep. Each frame has its strongest spectral peaks, by which likely pairs are looked up
(after Wang, 2003). It also has bits on how the spectrum's fine detail changes, by which a pair is
verified (after Haitsma and Kalker, 2002). That detail is random, so two coughs of one person do
not share it.
"""

from collections.abc import Sequence

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from trainables.examples import Array, State, lengths_of, unpack

FINGERPRINT_VERSION = 1
"""Part of the fingerprints' cache key. Increase it when a fingerprint changes."""
RATE = 8000
"""The sample rate to which every clip is converted first, in hertz."""
HOP = 128
"""The samples from one frame to the next, which last 16 ms."""
_WINDOW = np.hanning(1024).astype(np.float32)
_FIRST_BIN = 26
"""The frequency bin at about 200 Hz."""
BITS = 384
"""The bits of a frame: one for each frequency bin from `_FIRST_BIN` on."""
PEAKS = 7
"""The number of spectral peaks that are kept of each frame."""
_SMOOTHING_BINS = 33
"""A peak's height is measured from the mean level of this many bins around it."""
_BASE_FRAMES = 48
_FRAMES_PER_SECOND = 4
_MOST_FRAMES = 256
"""A clip may have `_BASE_FRAMES` frames described, and `_FRAMES_PER_SECOND` more for each second
of its length, but never over `_MOST_FRAMES`."""
_RANGE_DB = 25
"""Frames that are further than this below the loudest are not described."""
FRAME = np.dtype([("time", "<i4"), ("peaks", "<u2", PEAKS), ("bits", "u1", BITS // 8)])
"""A fingerprint is an array of these, in order of time.

`time` is the frame's number in the clip, `peaks` are bins counted from `_FIRST_BIN`, and `bits` are
packed eight to a byte.
"""


def acoustic_fingerprint(samples: Array, rate: int) -> Array:
    """Return a clip's fingerprint, which is empty for silence."""
    if rate != RATE:
        samples = soxr.resample(samples, rate, RATE)
    # The first difference keeps rumble, which codecs remove, from deciding what is loud.
    # Half a window of padding centres a frame on each end of the clip, and one more hop gives those
    # frames a neighbour on the outside.
    padded = np.pad(np.diff(samples), len(_WINDOW) // 2 + HOP)
    frames = sliding_window_view(padded, len(_WINDOW))[::HOP]
    times = _loudest_frames(padded, len(frames), len(samples) / RATE)
    # Only the chosen frames and their neighbours are transformed.
    needed = np.unique([times - 1, times, times + 1])
    magnitudes = np.abs(fft.rfft(frames[needed] * _WINDOW))
    # Some bins above the described ones are kept, since the highest are compared with them.
    magnitudes = magnitudes[:, : _FIRST_BIN + BITS + _SMOOTHING_BINS]
    # A floor 100 dB below the highest magnitude keeps the logarithm finite. `initial` serves a
    # silent clip, of which no frame is chosen.
    levels = np.log(magnitudes + np.float32(1e-5) * magnitudes.max(initial=1e-20))
    before = levels[np.searchsorted(needed, times - 1)]
    now = levels[np.searchsorted(needed, times)]
    after = levels[np.searchsorted(needed, times + 1)]

    result = np.empty(len(times), FRAME)
    change = (after - before)[:, _FIRST_BIN:]
    result["time"] = times
    result["peaks"] = _strongest_peaks(now)
    # A bit is set if, from the frame before to the frame after, the level rose more two bins higher
    # up than in the bit's own bin.
    result["bits"] = np.packbits(change[:, 2 : BITS + 2] > change[:, :BITS], axis=1)
    return result


def _loudest_frames(padded: Array, count: int, seconds: float) -> Array:
    """Return the numbers of the frames to describe, in order.

    The first and last of the `count` frames are never chosen, as the bits need both neighbours.
    """
    # A frame's energy is estimated without a transform: each hop's energy is weighted by the
    # squared window at the middle of that hop.
    hop_energies = np.square(padded[: len(padded) // HOP * HOP]).reshape(-1, HOP).sum(axis=1)
    energy = np.convolve(hop_energies, _WINDOW[HOP // 2 :: HOP] ** 2, "valid")[1 : count - 1]
    most = min(_BASE_FRAMES + int(_FRAMES_PER_SECOND * seconds), _MOST_FRAMES)
    loudest = np.argsort(-energy, kind="stable")[:most]
    least_energy = energy.max() * 10 ** (-_RANGE_DB / 10)
    return 1 + np.sort(loudest[energy[loudest] > least_energy])  # `energy` begins at frame 1.


def _strongest_peaks(levels: Array) -> Array:
    """Return the bins, in order, of the peaks that stand highest above their surroundings.

    `levels` is frames x frequency bins. The result is frames x `PEAKS`, with the bins counted from
    `_FIRST_BIN`.
    """
    sums = np.cumsum(levels, axis=1)
    reach = _SMOOTHING_BINS // 2
    # One more bin is taken at each end, so that every described bin has two neighbours.
    bins = np.arange(_FIRST_BIN - 1, _FIRST_BIN + BITS + 1)
    # The difference of two running sums is the sum of the bins within `reach` of each bin.
    moving_average = (sums[:, bins + reach] - sums[:, bins - reach - 1]) / _SMOOTHING_BINS
    heights = levels[:, bins] - moving_average
    middle = heights[:, 1:-1]
    is_peak = (middle > heights[:, :-2]) & (middle >= heights[:, 2:])
    peak_heights = np.where(is_peak, middle, -np.inf)
    strongest = np.argpartition(-peak_heights, PEAKS, axis=1)[:, :PEAKS]
    return np.sort(strongest, axis=1)


def pack_fingerprints(fingerprints: Sequence[Array]) -> State:
    """Return fingerprints as two arrays of ordinary numbers, which a safetensors file can hold.

    `frames` has the bytes of all frames, and `lengths` the number of frames in each fingerprint.
    """
    return {
        "frames": np.concatenate(fingerprints).view(np.uint8),
        "lengths": lengths_of(fingerprints),
    }


def unpack_fingerprints(state: State) -> list[Array]:
    """Return the fingerprints that `pack_fingerprints` was given."""
    return unpack(state["frames"].view(FRAME), state["lengths"])
