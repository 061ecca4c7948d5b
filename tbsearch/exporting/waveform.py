"""`features/waveform.py` as a graph: what happens to a clip's samples before any front end."""

import math

import numpy as np
import soxr

from tbsearch.costs.front_ends import resampling_filter_shape
from tbsearch.exporting.energy import coughs_only
from tbsearch.exporting.graph import Value
from tbsearch.features.config import FeatureConfig
from trainables.examples import Array


def prepare(samples: Value, rate: int, config: FeatureConfig) -> Value:
    """Resample a clip from `rate`, and cut and normalise it as `config` says."""
    samples = resample(samples, rate, config.sample_rate)
    if config.coughs_only:
        samples = coughs_only(samples, config.sample_rate)
    if config.seconds:
        length = max(round(config.seconds * config.sample_rate), 1)
        # A longer clip is cut to this length, and a shorter one is filled up with zeros.
        samples = samples.pad(0, length).slice(0, length)
    if config.normalise == "peak":
        samples = samples / samples.op("Abs").reduce("Max").op("Max", 1e-6)  # Silence stays 0.
    return samples


def resample(samples: Value, source: int, target: int) -> Value:
    """Resample from the rate `source` to the rate `target`, as the library soxr does in training.

    The two rates line up after every `down` input samples, which make one *period*. Each output
    sample in a period is a *phase*, and has its own filter over that period and `reach` samples on
    either side. One strided convolution applies them all.
    """
    if source == target:
        return samples
    taps = _polyphase_filter(source, target)
    down = source // math.gcd(source, target)
    reach = (taps.shape[1] - down) // 2
    # The further `down` zeros complete a last period that the samples only begin.
    padded = samples.pad(reach, reach + down)
    phases = padded.expand(0, 1).op("Conv", taps[:, None], strides=[down])
    # This is the number of samples times target / source, rounded to the nearest whole number.
    length = (samples.size() * (2 * target) + source) // (2 * source)
    # `phases` is 1 x phases x periods. Reading it period by period puts the samples in order.
    interleaved = phases.transpose(0, 2, 1).reshape(-1)
    return interleaved.slice(0, length.op("Max", 1))


def _polyphase_filter(source: int, target: int) -> Array:
    """Return phases x taps, from soxr's response to an impulse at each place in its period.

    In one period, `down` samples go in and `up` samples come out. Resampling is linear and the same
    in every period, so these responses give all of its weights.
    """
    up, width = resampling_filter_shape(source, target)
    down = source // math.gcd(source, target)
    reach = (width - down) // 2
    # This many periods of silence on either side of the impulse hold the whole of its response.
    periods = width // down + 1
    taps = np.zeros((up, width), np.float32)
    for offset in range(down):
        impulse = np.zeros((2 * periods + 1) * down)
        place = periods * down + offset
        impulse[place] = 1
        # The response is periods x phases.
        response = soxr.resample(impulse, source, target).reshape(-1, up)
        # The filters of period p begin at the input sample `p * down - reach`. Counted from there,
        # the impulse's place is the tap whose weights that period's response shows.
        columns = place + reach - down * np.arange(len(response))
        inside = (columns >= 0) & (columns < width)
        taps[:, columns[inside]] = response[inside].T
    return taps
