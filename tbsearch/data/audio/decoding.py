"""Decodes audio files by their content, whatever their extension."""

import io
import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, groupby
from operator import itemgetter
from typing import BinaryIO

import numpy as np
import soxr

from tbsearch.data.audio.containers import AudioError, Part, parts_of
from tbsearch.data.audio.decoders import PartFile, decode_part, limit_length
from trainables.examples import Array

LONGEST_SECONDS = 3 * 3600
"""The maximum length of a recording that is decoded whole. Streams have no limit."""
NOT_FINITE = "holds samples that are not finite numbers"
NO_SAMPLES = "holds no samples"
MISSING_FILE = "does not exist"
"""Messages of `AudioError`. They have names because callers recognise these faults by them."""
_SAMPLE_RATES = range(1_000, 768_001)
"""The believable sample rates, in hertz. Any other is taken for a damaged header."""
_EIGHT_BIT_STEP = 1 / 128
"""The step between two values of 8-bit audio, which is the coarsest."""
_CANCELLED = 0.2
"""Channels are taken to cancel if their mean has under this share of the power that the mean of
unrelated channels would have."""


@dataclass(frozen=True)
class Audio:
    """A mono waveform and its sample rate."""

    samples: Array
    """The waveform, as mono float32."""
    sample_rate: int
    channels: int = 1
    """The number of channels in the file, before they were averaged."""


def decode(data: bytes, strict: bool = True) -> Audio:
    """Decode a whole file's bytes to mono. Raise `AudioError` if they are not usable audio.

    `strict` is the key `data.strict`, which is false for runs of format 1. The file then goes to a
    decoder whole, without a check of its container, and its channels are averaged even if they
    cancel.
    """
    parts = parts_of(data) if strict else [Part(0, len(data))]
    decoded = list(_blocks(io.BytesIO(data), parts, LONGEST_SECONDS, strict))
    samples = np.concatenate([block.samples for block in decoded])
    return Audio(samples, decoded[0].sample_rate, decoded[0].channels)


def blocks(file: BinaryIO) -> Iterator[Audio]:
    """Yield an open file's audio in blocks of bounded size."""
    # An empty file cannot be mapped into memory.
    if not file.read(1):
        raise AudioError("is empty")
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        parts = parts_of(data)
    yield from _blocks(file, parts, np.inf, strict=True)


def has_no_signal(samples: Array) -> bool:
    """Return whether samples are constant, or only flicker in their last bit, as when muted."""
    spread = float(np.ptp(samples))
    if spread < 1e-6:
        return True
    # A flicker takes at most three values: a resting one, and one step above and below it.
    return spread <= 2 * _EIGHT_BIT_STEP and len(np.unique(samples)) <= 3


def unreadable(error: OSError | ValueError) -> AudioError:
    """Return the `AudioError` that describes a failure to open a file.

    A `ValueError`, which has no `strerror`, comes of an invalid path, such as one with a null byte.
    """
    if isinstance(error, FileNotFoundError):
        return AudioError(MISSING_FILE)
    return AudioError(f"cannot be read: {getattr(error, 'strerror', error)}")


def _blocks(file: BinaryIO, parts: list[Part], longest: float, strict: bool) -> Iterator[Audio]:
    """Yield the parts' audio one after another, all at the first one's sample rate.

    Raise `AudioError` once there are more than `longest` seconds.
    """
    # The last part ends at byte 0 only if the file has no bytes.
    if not parts[-1].stop:
        raise AudioError("is empty")
    decoded = chain.from_iterable(
        decode_part(PartFile(file, part), longest, strict) for part in parts
    )
    sample_count = 0
    first_rate = 0
    # `decoded` yields pairs of a block (samples x channels) and its sample rate.
    for rate, same_rate in groupby(decoded, itemgetter(1)):
        if rate not in _SAMPLE_RATES:
            raise AudioError(f"has an impossible sample rate, {rate} Hz")
        first_rate = first_rate or int(rate)
        resampler = None
        if rate != first_rate:
            resampler = soxr.ResampleStream(rate, first_rate, num_channels=1)
        for channels, _ in same_rate:
            if not np.isfinite(channels).all():
                raise AudioError(NOT_FINITE)
            samples = np.ascontiguousarray(_mono(channels, strict))
            if resampler:
                samples = resampler.resample_chunk(samples)
            sample_count += len(samples)
            limit_length(sample_count / first_rate, longest)
            yield Audio(samples, first_rate, channels.shape[1])
        if resampler:
            # An empty last chunk makes the resampler give up the samples that it still holds.
            yield Audio(resampler.resample_chunk(np.empty(0, np.float32), last=True), first_rate)
    if not sample_count:
        raise AudioError(NO_SAMPLES)


def _mono(channels: Array, strict: bool) -> Array:
    """Return the mean over the channels of an array of samples x channels.

    If `strict` and the channels cancel, those of reversed polarity are negated first.
    """
    if channels.shape[1] == 1:
        return channels[:, 0]
    mean = channels.mean(axis=1)
    powers = np.array([channel.var() for channel in channels.T])
    # The mean of n unrelated channels has their average power divided by n.
    if not strict or mean.var() >= _CANCELLED * powers.mean() / len(powers):
        return np.asarray(mean)
    centred = channels - channels.mean(axis=0)
    is_strong = powers >= powers.max() / 4
    # The reference is the first channel within 6 dB of the strongest. It keeps its polarity, and a
    # channel that correlates negatively with it is reversed.
    reference = centred[:, np.argmax(is_strong)]
    is_reversed = reference @ centred < 0
    return np.asarray(np.where(is_reversed, -channels, channels).mean(axis=1))
