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
    done = 0
    for block in [source] if isinstance(source, Audio) else _read(source):
        rate = block.sample_rate
        count = len(block.samples)
        first = round(start * rate) - done
        stop = round(min(end * rate - done, count))
        if max(first, 0) < stop:
            yield Audio(block.samples[max(first, 0) : stop], rate, block.channels)
        done += count
        if done >= end * rate:
            break
    if cause := time_range_error("it", start, end, done / rate):
        raise AudioError(f"is too short: {cause}")
    if round(start * rate) >= round(min(end * rate, done)):
        raise AudioError("has no sample between start and end")


def _read(path: str) -> Iterator[Audio]:
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        raise unreadable(error) from None
    with file:
        yield from blocks(file)


class Resampled:
    """An iterable of blocks resampled to `rate`. Once they are read, `seconds` is their length."""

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
            resampler = resampler or soxr.ResampleStream(block.sample_rate, self.rate, 1)
            yield resampler.resample_chunk(block.samples)
        if resampler:
            yield resampler.resample_chunk(np.empty(0, np.float32), last=True)
            if self.seconds * self.rate < 1:
                yield np.zeros(1, np.float32)
