"""Features of whole datasets, each computed once and kept in the cache."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np

from tbsearch.data.audio import Audio
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Clip
from tbsearch.data.recordings import load_recording
from tbsearch.features.frontends import Request, compute
from tbsearch.files import digest
from tbsearch.machine import usable_cores
from trainables.examples import Array, State, lengths_of, unpack

_VERSION = 1
"""Raise it when a front end's output changes, so that stale entries are not read."""
_BATCH_SECONDS = 60


class Extractor:
    """Works through clips in batches; a cache entry is one feature set of one batch."""

    def __init__(self, clips: Sequence[Clip], cache: ArrayCache) -> None:
        self.cache = cache
        self.batches = {
            index: (digest([(clip.sound, clip.sample_rate) for clip in batch]), batch)
            for index, batch in enumerate(_batches(clips))
        }

    def prefetch(self, requests: Sequence[Request]) -> None:
        """Compute what the cache lacks in one pass, so that feature sets share their spectra."""
        names = {request: request_digest(request) for request in requests}

        def fill(index: int) -> None:
            lacking = {
                request: name
                for request, name in names.items()
                if not self.cache.has("features", self._key(index, name))
            }
            if lacking:
                self._compute(index, lacking)

        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(fill, self.batches))

    def features(self, request: Request) -> list[Array]:
        name = request_digest(request)

        def load(index: int) -> list[Array]:
            entry = self.cache.get("features", self._key(index, name))
            return unpack(**(entry or self._compute(index, {request: name})[0]))

        with ThreadPoolExecutor(usable_cores()) as pool:
            return [clip for batch in pool.map(load, self.batches) for clip in batch]

    def _key(self, index: int, name: str) -> str:
        return digest(self.batches[index][0], name)

    def _compute(self, index: int, names: dict[Request, str]) -> list[State]:
        requests = list(names)
        by_clip = [compute(audio, requests) for audio in self._audio(self.batches[index][1])]
        entries = []
        for name, clips in zip(names.values(), zip(*by_clip, strict=True), strict=True):
            entries.append({"values": np.concatenate(clips), "lengths": lengths_of(clips)})
            self.cache.put("features", self._key(index, name), entries[-1])
        return entries

    def _audio(self, clips: Sequence[Clip]) -> Iterator[Audio]:
        opened = None
        for clip in clips:
            if clip.recording != opened:
                opened, whole = clip.recording, load_recording(clip.recording, self.cache)
            yield Audio(whole.samples[clip.first : clip.stop], whole.sample_rate)


def request_digest(request: Request) -> str:
    config, change = request
    weights = None
    if config.kind == "embedding":
        from tbsearch.features.encoders import encoder_digest

        weights = encoder_digest(config)
    return digest(_VERSION, config.model_dump(), asdict(change), weights)


def _batches(clips: Sequence[Clip]) -> Iterator[list[Clip]]:
    batch, seconds = [], 0.0
    for clip in clips:
        batch.append(clip)
        seconds += clip.seconds
        if seconds >= _BATCH_SECONDS:
            yield batch
            batch, seconds = [], 0.0
    if batch:
        yield batch
