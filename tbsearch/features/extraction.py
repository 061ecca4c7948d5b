"""Features of whole datasets, each computed once and kept in the cache."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tbsearch.base import workers
from tbsearch.base.files import digest
from tbsearch.data.audio.clips import Clip
from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.recordings import load_recording
from tbsearch.data.cache import ArrayCache
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import PRECOMPUTED, FeatureConfig
from tbsearch.features.encoders.loading import encoder_key, load_encoder, require_layer
from tbsearch.features.frontends import Encoders, Request, compute_each
from trainables.devices import torch_device
from trainables.examples import Array, State, lengths_of, unpack

_VERSION = 2
"""Part of every cache key. Increase it when a front end's output changes."""
_BATCH_SECONDS = 60
_BYTES_IN_MEMORY = 256 * 2**20
"""The latest feature sets stay in memory up to this size: each ensemble reads many, often."""


class Extractor:
    """Computes and caches clips' features in batches. An entry is one feature set of one batch."""

    def __init__(self, clips: Sequence[Clip], cache: ArrayCache) -> None:
        self.clips = clips
        self.cache = cache
        self._recent: OrderedDict[Request, tuple[list[Array], int]] = OrderedDict()
        self.batches = {
            index: (digest([(clip.sound, clip.sample_rate) for clip in batch]), batch)
            for index, batch in enumerate(_batches(clips))
        }

    def prefetch(self, requests: Sequence[Request]) -> None:
        """Compute what the cache lacks in one pass, so that feature sets share their spectra."""
        requests = [request for request in requests if request[0].kind != PRECOMPUTED]
        names = {request: request_digest(request) for request in requests}

        def fill(index: int) -> None:
            lacking = {
                request: name
                for request, name in names.items()
                if not self.cache.has("features", self._key(index, name))
            }
            if lacking:
                self._compute(index, lacking, call)

        with _computing(requests) as call:
            workers.threaded(fill, self.batches)

    def features(self, request: Request) -> list[Array]:
        """Return one feature set of every clip, computing whatever the cache lacks."""
        if request in self._recent:
            self._recent.move_to_end(request)
            return self._recent[request][0]
        clips = self._read(request)
        self._recent[request] = clips, sum(clip.nbytes for clip in clips)
        while sum(size for _, size in self._recent.values()) > _BYTES_IN_MEMORY:
            self._recent.popitem(last=False)
        return clips

    def _read(self, request: Request) -> list[Array]:
        if request[0].kind == PRECOMPUTED:
            return [clip.embeddings[str(request[0].source)].values[None] for clip in self.clips]
        name = request_digest(request)
        entries = {
            index: self.cache.get("features", self._key(index, name)) for index in self.batches
        }
        if lacking := [index for index, entry in entries.items() if not entry]:
            with _computing([request]) as call:
                made = workers.threaded(
                    lambda i: self._compute(i, {request: name}, call)[0], lacking
                )
            entries |= zip(lacking, made, strict=True)
        return [clip for entry in entries.values() if entry for clip in unpack(**entry)]

    def originals(self, config: FeatureConfig, positions: Array | None = None) -> list[Array]:
        """Return the features of the unaltered clips: of all, or of those at `positions`."""
        clips = self.features((config, ORIGINAL))
        return clips if positions is None else [clips[position] for position in positions]

    def _key(self, index: int, name: str) -> str:
        return digest(self.batches[index][0], name)

    def _compute(
        self, index: int, names: dict[Request, str], call: Callable[..., Any]
    ) -> list[State]:
        requests = list(names)
        audio = list(self._audio(self.batches[index][1]))
        entries: list[State] = call(audio, requests)
        for name, entry in zip(names.values(), entries, strict=True):
            self.cache.put("features", self._key(index, name), entry)
        return entries

    def _audio(self, clips: Sequence[Clip]) -> Iterator[Audio]:
        opened = None
        for clip in clips:
            if clip.recording != opened:
                opened = clip.recording
                whole = load_recording(clip.recording, self.cache)
            # Copy, or a batch of short clips would keep all their recordings in memory.
            yield Audio(whole.samples[clip.first : clip.stop].copy(), whole.sample_rate)


@contextmanager
def _computing(requests: Sequence[Request]) -> Iterator[Callable[..., Any]]:
    """Yield a function that computes cache entries on a worker, from audio and requests."""
    sources = {encoder_key(config) for config, _ in requests if config.kind == "embedding"}
    if not sources:
        yield partial(workers.call, _entries)
        return
    with workers.serving(_EncodingService({key: load_encoder(*key) for key in sources})) as call:
        yield call


@dataclass(frozen=True)
class _EncodingService:
    encoders: Encoders

    @contextmanager
    def started(self, gpu: bool) -> Iterator[Callable[..., Any]]:
        import torch

        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # Batches are spread over the cores instead.
        try:
            for encoder in self.encoders.values():
                encoder.to(torch_device(gpu))
            with threadpool_limits(1):
                yield partial(_entries, encoders=self.encoders)
        finally:
            torch.set_num_threads(threads)
            for encoder in self.encoders.values():
                encoder.to("cpu")


def _entries(
    audio: list[Audio], requests: list[Request], encoders: Encoders | None = None
) -> list[State]:
    by_request = zip(*compute_each(audio, requests, encoders), strict=True)
    return [{"values": np.concatenate(clips), "lengths": lengths_of(clips)} for clips in by_request]


def request_digest(request: Request) -> str:
    """Return the digest that identifies a feature set in the cache."""
    config, version = request
    weights = require_layer(config).features_digest(config) if config.kind == "embedding" else None
    return digest(_VERSION, config.identity(), version.identity(), weights)


def _batches(clips: Sequence[Clip]) -> Iterator[list[Clip]]:
    batch = []
    seconds = 0.0
    for clip in clips:
        batch.append(clip)
        seconds += clip.seconds
        if seconds >= _BATCH_SECONDS:
            yield batch
            batch = []
            seconds = 0.0
    if batch:
        yield batch
