"""Finds the loud parts of a recording, which are taken for coughs when there is no detector.

A recording is divided into *steps* of `STEP_SECONDS`. A step's *level* is its power in dB.
"""

from collections.abc import Iterable

import numpy as np

from trainables.examples import Array

STEP_SECONDS = 0.01
_BAND_HZ = (100, 2000)
"""The band in which levels are measured, where a cough is loudest."""
START_DB = -15.0
END_DB = -30.0
"""The level that a cough must reach, and the level above which it lasts.

0 dB is the loudest step nearby.
"""
START_ABOVE_NOISE_DB = 15.0
END_ABOVE_NOISE_DB = 6.0
"""The same two levels, in dB above the noise. A step must pass both kinds of limit."""
NOISE_PERCENTILE = 10
"""The noise is taken to be this percentile of the levels nearby."""
DIGITAL_SILENCE_DB = -120.0
"""A step at or below this level holds only zeros, as a noise gate or an editor leaves them."""
LONGEST_GATED_STEPS = 200
"""A sound of up to this many steps between digital silences is taken to hold no noise."""
NEARBY_STEPS = 3001
"""The window in which the loudest level and the noise are measured: a step, and 15 s each way."""
MARGIN_STEPS = 3
"""The steps that are added on each side of a loud part."""


def loudest_start(energy: Array, length: int) -> int:
    """Return the index at which the `length` consecutive values with the highest sum begin.

    `energy` has a value for each frame, or for each sample.
    """
    if len(energy) <= length:
        return 0
    totals = np.concatenate([[0], np.cumsum(energy, dtype=np.float64)])
    # The difference of two running totals is the sum of the window between them.
    return int(np.argmax(totals[length:] - totals[:-length]))


def band_pass(rate: int) -> Array:
    """Return the filter that keeps a cough's loudest band, as second-order sections."""
    from scipy import signal

    band = (_BAND_HZ[0], min(_BAND_HZ[1], 0.45 * rate))  # It must end below half the rate.
    # This is a Butterworth filter of order 4.
    return np.asarray(signal.butter(4, band, "bandpass", fs=rate, output="sos"))


def band_levels(blocks: Iterable[Array], rate: int) -> Array:
    """Return the band-passed power in dB of each step of a recording that comes in blocks."""
    from scipy import signal

    sections = band_pass(rate)
    step = round(STEP_SECONDS * rate)
    # The filter's memory, two values for each section, is carried from one block to the next.
    state = np.zeros((len(sections), 2))
    means = []
    leftover = np.empty(0)  # The power of the samples that do not fill a step yet.
    for block in filter(len, blocks):
        filtered, state = signal.sosfilt(sections, block, zi=state)
        power = np.concatenate([leftover, filtered**2])
        whole_steps, leftover = np.split(power, [len(power) // step * step])
        means.append(whole_steps.reshape(-1, step).mean(axis=1))
    # An incomplete last step counts as if it were filled up with silence.
    last_step = [leftover.sum() / step] if len(leftover) else []
    means.append(np.array(last_step))
    # The floor keeps the logarithm of silence finite.
    return np.asarray(10 * np.log10(np.maximum(np.concatenate(means), 1e-20)))


def loud_steps(levels: Array) -> Array:
    """Return a mask of the steps that stand out from the noise and come near the loudest level.

    `levels` is what `band_levels` returns. The method is modelled on the segmentation of coughs in
    Haritaoglu et al. (2022), section III-B. It has two thresholds: a sound must reach the higher
    one somewhere, and it then extends both ways for as long as it stays above the lower one.
    """
    from scipy import ndimage

    # A window of twice the length plus one covers all steps, on whichever step it is centred.
    window = min(NEARBY_STEPS, 2 * len(levels) + 1)
    peak = ndimage.maximum_filter1d(levels, window)
    # The noise is measured within each stretch between digital silences, since the silence would
    # make it seem too low. A short stretch is all sound, so there the silence counts as the noise.
    noise = np.full(len(levels), DIGITAL_SILENCE_DB)
    for first, stop in runs(levels > DIGITAL_SILENCE_DB):
        length = stop - first
        # A recording without any digital silence has its noise measured, however short it is.
        if length > LONGEST_GATED_STEPS or length == len(levels):
            window_in_stretch = min(window, 2 * length + 1)
            noise[first:stop] = ndimage.percentile_filter(
                levels[first:stop], NOISE_PERCENTILE, window_in_stretch
            )
    above_high = levels > np.maximum(peak + START_DB, noise + START_ABOVE_NOISE_DB)
    above_low = levels > np.maximum(peak + END_DB, noise + END_ABOVE_NOISE_DB)
    # This keeps each run of `above_low` that holds a step of `above_high`.
    loud = ndimage.binary_propagation(above_high, mask=above_low)
    return np.asarray(ndimage.binary_dilation(loud, iterations=MARGIN_STEPS))


def runs(mask: Array) -> Array:
    """Return a row of (first, stop) for each run of true values. `stop` is the index after it."""
    # With false at both ends, the changes alternate between a run's start and its stop.
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def cough_spans(samples: Array, rate: int) -> list[tuple[int, int]]:
    """Return the (first, stop) sample range of each loud part."""
    levels = band_levels([samples], rate)
    spans = runs(loud_steps(levels)) * round(STEP_SECONDS * rate)
    return [(first, min(stop, len(samples))) for first, stop in spans.tolist()]


def coughs_only(samples: Array, rate: int) -> Array:
    """Return a recording's coughs joined end to end, or all of it if nothing stands out."""
    spans = cough_spans(samples, rate)
    if not spans:
        return samples
    return np.concatenate([samples[first:stop] for first, stop in spans])
