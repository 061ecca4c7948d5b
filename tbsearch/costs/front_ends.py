"""What it costs to compute a feature set from a clip of one second.

Each multiple of `NODE_BYTES` is an allowance for the ONNX operators of a part. A factor of 2 in the
arithmetic counts a multiplication and an addition.
"""

import math
from functools import lru_cache

import numpy as np

from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost, Parts
from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.measures import BANDS, frame_window
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import PRECOMPUTED, FeatureConfig
from tbsearch.features.descriptors import pitch_periods
from tbsearch.features.encoders.loading import require_layer
from tbsearch.features.frontends import compute, without_pooling
from tbsearch.features.spectrum import Spectrum
from tbsearch.features.waveform import preparation_key

BAND_PASS_SECONDS = 0.12
"""After this long, the response of the filter behind `features.coughs_only` has died away."""
_RESAMPLING_REACH = 150
"""How far soxr's filter reaches to each side, in samples of the lower rate."""
_MODULATION_TABLE_BYTES = 24_000
"""The room allowed for the table of sizes and band edges that `features.pool=modulation` uses."""
_TWO_PASS_POOLINGS = (
    "mean",
    "std",
    "mean_std",
    "summary",
    "percentiles",
    "thirds",
    "differentials",
)
"""The poolings that are counted as two passes over a clip's frames."""


@lru_cache(1024)
def feature_shape(config: FeatureConfig) -> tuple[int, int]:
    """Return the rows and columns of the features of a clip of one second."""
    if config.kind == PRECOMPUTED:
        # The user supplies these features, as one vector for each clip.
        return 1, config.size
    silence = Audio(np.zeros(config.sample_rate, np.float32), config.sample_rate)
    rows, columns = compute(silence, [(config, ORIGINAL)])[0].shape
    return rows, columns


def fourier_factors(size: int) -> tuple[int, int]:
    """Return the two factors of a transform's size that are nearest to each other.

    An exported Fourier transform is two smaller ones of these sizes, and its work grows with their
    sum.
    """
    smaller = max(factor for factor in range(1, math.isqrt(size) + 1) if size % factor == 0)
    return smaller, size // smaller


def resampling_filter_shape(source: int, target: int) -> tuple[int, int]:
    """Return the number of phases in the filter between two sample rates, and of taps in each.

    The filter imitates the resampler soxr. For every `down` samples that go in, `up` come out, each
    by its own set of taps, or phase. The taps cover those `down` samples, and the filter's reach on
    either side.
    """
    common_divisor = math.gcd(source, target)
    up = target // common_divisor
    down = source // common_divisor
    # The reach is converted from samples of the lower rate to samples of the source.
    reach = math.ceil(_RESAMPLING_REACH * max(source / target, 1))
    return up, down + 2 * reach


def resampling_cost(source: int, target: int) -> Cost:
    """Return the cost of resampling one second from the rate `source` to the rate `target`."""
    if source == target:
        return Cost()
    phases, taps = resampling_filter_shape(source, target)
    return Cost(FLOAT_BYTES * phases * taps + 30 * NODE_BYTES, 2 * taps * target)


@lru_cache(1024)
def front_end_parts(config: FeatureConfig) -> Parts:
    """Return the costs from samples at the features' own rate to the features."""
    if config.kind == PRECOMPUTED:
        return {config: Cost(10 * NODE_BYTES)}
    waveform_key = preparation_key(config)
    parts: Parts = {waveform_key: _preparation_cost(config)}
    unpooled = without_pooling(config)
    if config.kind == "embedding":
        from tbsearch.costs.encoders import encoder_parts  # It loads torch.

        encoder = require_layer(config)
        source_rate = encoder.source_rate(config)
        rates = (source_rate, encoder.sample_rate or source_rate)
        parts |= encoder_parts(unpooled)
        # The samples may have to be resampled to the encoder's own rate.
        parts[waveform_key, config.loudest, rates] = resampling_cost(*rates)
    else:
        parts |= _spectral_parts(unpooled)
    frames, columns = feature_shape(unpooled)
    # Pooling is counted as a number of passes over all the frames' values.
    if config.pool == "none":
        passes = 0
    elif config.pool == "modulation":
        parts["modulation", config.step] = Cost(_MODULATION_TABLE_BYTES)
        # Its Fourier transform over time is a matrix product, with about as many rows as frames.
        passes = frames
    elif config.pool in _TWO_PASS_POOLINGS:
        passes = 2
    else:
        raise NotImplementedError(f"features.pool={config.pool} has no cost")
    parts[config] = Cost(100 * NODE_BYTES, 2 * passes * frames * columns)
    return parts


def input_checks_cost(rate: int) -> Cost:
    """Return the cost of the exported file's checks of a clip at this sample rate.

    The file measures the clip, compares the measures with stored limits, and holds the texts of the
    warnings.
    """
    size = len(frame_window(rate))
    # The frames overlap by half, so a second has twice as many as would fit end to end.
    frames = 2 * rate / size
    bins = size // 2 + 1
    # Each frequency bin is allowed one stored value, and a product with each frame and each band.
    measures = Cost(FLOAT_BYTES * bins + 200 * NODE_BYTES, 2 * bins * (frames + len(BANDS)))
    return Cost.sum([_spectrum_cost(size, frames), measures])


def _preparation_cost(config: FeatureConfig) -> Cost:
    """Return the cost of preparing the waveform for a front end.

    With `features.coughs_only`, that includes a band-pass filter, exported as one long convolution.
    """
    if not config.coughs_only:
        return Cost(20 * NODE_BYTES)
    taps = round(BAND_PASS_SECONDS * config.sample_rate)
    return Cost(FLOAT_BYTES * taps + 170 * NODE_BYTES, 2 * taps * config.sample_rate)


def _spectral_parts(config: FeatureConfig) -> Parts:
    """Return the costs from the waveform to the frames, for a front end that is not an encoder."""
    spectrum_key = (preparation_key(config), Spectrum.key(config))
    transform_size = config.fft_size
    if config.subframes > 1:
        # Each frame is cut into `subframes` windows that overlap by half, each with its own
        # transform.
        transform_size = 2 * config.fft_size // config.subframes
    # Frames are centred on the multiples of the step, and the first is at time 0.
    frames = (1 + (config.seconds or 1) / config.step) * config.subframes
    bins = transform_size // 2 + 1
    parts: Parts = {}
    # Raw frames and their level need no spectrum, unless it is to find the loudest stretch.
    if config.kind not in ("frames", "level") or config.loudest:
        parts[spectrum_key] = _spectrum_cost(transform_size, frames)
    # These count the step that comes after the spectrum and any filter bank.
    stored_values = 0
    products_per_frame = 0
    if config.kind in ("mfcc", "descriptors"):
        # One matrix turns the mel bands into cepstral coefficients. The descriptors include those.
        stored_values = config.mels * config.size
        products_per_frame = stored_values
    elif config.kind == "cepstrum":
        # Each bin has one stored weight, and each of the `config.size` ranges of pitch is allowed
        # the room of 40 values. The cepstrum takes a product of each bin with each lag, from the
        # shortest period to the longest.
        periods = pitch_periods(config.sample_rate, transform_size, config.size)
        stored_values = bins + 40 * config.size
        products_per_frame = bins * int(np.ptp(periods))
    if config.kind in ("mel", "linear", "mfcc", "descriptors"):
        scale = "linear" if config.kind == "linear" else config.mel_scale
        bands = config.size if config.kind in ("mel", "linear") else config.mels
        # A bin falls in two filters, and each of its two weights is stored with an index, which
        # makes four values. The arithmetic is counted as that of the full matrix.
        filterbank_bytes = 4 * FLOAT_BYTES * bins
        parts[spectrum_key, scale, bands] = Cost(filterbank_bytes, 2 * frames * bins * bands)
    parts["frames", config] = Cost(
        FLOAT_BYTES * stored_values + 120 * NODE_BYTES, 2 * frames * products_per_frame
    )
    return parts


def _spectrum_cost(size: int, frames: float) -> Cost:
    """Return the cost of `exporting.fourier.power_spectrum` on frames of `size` samples."""
    outer, inner = fourier_factors(size)
    # Each of the two smaller transforms takes 4 operations per sample for each of its points, since
    # it has a real and an imaginary part. The 9 covers the window, the rotation between the two
    # transforms, and the squaring. Only the window is stored.
    flops_per_sample = 4 * (outer + inner) + 9
    return Cost(FLOAT_BYTES * size + 90 * NODE_BYTES, frames * size * flops_per_sample)
