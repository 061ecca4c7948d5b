"""Reads a recording of any length in bounded memory."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soxr

from tbsearch.data.audio.clips import time_range_error
from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.decoding import Audio, blocks, unreadable
from trainables.examples import Array


def stream(source: str | Audio, start: float = 0, end: float = math.inf) -> Iterator[Audio]:
    """Yield the audio between two times in seconds, block by block, from a file or from memory."""
    done = 0  # The samples in the blocks before this one.
    for block in _blocks_of(source):
        rate = block.sample_rate
        count = len(block.samples)
        # `first` and `stop` are the wanted samples' bounds within this block.
        first = max(round(start * rate) - done, 0)
        stop = round(min(end * rate - done, count))
        if first < stop:
            yield Audio(block.samples[first:stop], rate, block.channels)
        done += count
        if done >= end * rate:
            break
    # If the loop did not break, `done` is the recording's whole length. The file is called "it",
    # since the caller puts its name before the message.
    if cause := time_range_error("it", start, end, done / rate):
        raise AudioError(f"is too short: {cause}")
    if round(start * rate) >= round(min(end * rate, done)):
        raise AudioError("has no sample between start and end")


def _blocks_of(source: str | Audio) -> Iterator[Audio]:
    """Yield a file's blocks, or audio that is already in memory as one block."""
    if isinstance(source, Audio):
        yield source
        return
    # The file is opened outside `with`, so that only a failure to open it is caught here.
    try:
        file = Path(source).open("rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        raise unreadable(error) from None
    with file:
        yield from blocks(file)


class Resampled:
    """An iterable of the blocks' samples, resampled to `rate`.

    Once all blocks have been read, `seconds` is their total length.
    """

    def __init__(self, source: Iterator[Audio], rate: int) -> None:
        self.source = source
        self.rate = rate
        self.seconds = 0.0

    def __iter__(self) -> Iterator[Array]:
        resampler = None
        for block in self.source:
            self.seconds += len(block.samples) / block.sample_rate
            if block.sample_rate == self.rate:
                yield block.samples
                continue
            if resampler is None:
                resampler = soxr.ResampleStream(block.sample_rate, self.rate, num_channels=1)
            yield resampler.resample_chunk(block.samples)
        if resampler:
            # An empty last chunk makes the resampler give up the samples that it still holds.
            yield resampler.resample_chunk(np.empty(0, np.float32), last=True)
            if self.seconds * self.rate < 1:  # So short a sound may resample to nothing.
                yield np.zeros(1, np.float32)
