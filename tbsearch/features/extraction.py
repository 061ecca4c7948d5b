"""Features of whole datasets, each computed once and kept in the cache.

A feature set is what one `Request` gives: an array of frames x features for each clip.
"""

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
"""The seconds of audio in a batch, which is what a worker computes and the cache stores at once."""
_BYTES_IN_MEMORY = 256 * 2**20
"""The latest feature sets stay in memory up to this size, as ensembles read the same ones often."""


class Extractor:
    """Computes and caches clips' features in batches.

    An entry of the cache is one feature set of one batch.
    """

    def __init__(self, clips: Sequence[Clip], cache: ArrayCache) -> None:
        self.clips = clips
        self.cache = cache
        self._recent: OrderedDict[Request, tuple[list[Array], int]] = OrderedDict()
        """The latest feature sets, oldest first, each with its size in bytes."""
        self.batches = {
            index: (digest([(clip.sound, clip.sample_rate) for clip in batch]), batch)
            for index, batch in enumerate(_batches(clips))
        }
        """By index: the digest of a batch's audio, and its clips."""

    def prefetch(self, requests: Sequence[Request]) -> None:
        """Compute what the cache lacks in one pass, so that feature sets share their spectra."""
        # Precomputed features come with the clips, so there is nothing to compute or cache for
        # them.
        requests = [(config, version) for config, version in requests if config.kind != PRECOMPUTED]
        names = {request: request_digest(request) for request in requests}

        def fill(call: Callable[..., Any], index: int) -> None:
            """Compute what one batch lacks."""
            lacking = {
                request: name
                for request, name in names.items()
                if not self.cache.has("features", self._key(index, name))
            }
            if lacking:
                self._compute(index, lacking, call)

        with _computing(requests) as call:
            workers.threaded(partial(fill, call), self.batches)

    def features(self, request: Request) -> list[Array]:
        """Return one feature set of every clip, computing whatever the cache lacks."""
        if request in self._recent:
            self._recent.move_to_end(request)
            clips, _ = self._recent[request]
            return clips
        clips = self._read(request)
        self._recent[request] = clips, sum(clip.nbytes for clip in clips)
        while sum(size for _, size in self._recent.values()) > _BYTES_IN_MEMORY:
            self._recent.popitem(last=False)
        return clips

    def _read(self, request: Request) -> list[Array]:
        """Return one feature set of every clip: as precomputed, from the cache, or computed now."""
        config, _ = request
        if config.kind == PRECOMPUTED:
            # A precomputed vector becomes a clip of one frame.
            return [clip.embeddings[str(config.source)].values[None] for clip in self.clips]
        name = request_digest(request)
        entries = {
            index: self.cache.get("features", self._key(index, name)) for index in self.batches
        }
        lacking = [index for index, entry in entries.items() if not entry]
        if lacking:
            with _computing([request]) as call:
                computed = workers.threaded(
                    lambda index: self._compute(index, {request: name}, call)[0], lacking
                )
            entries.update(zip(lacking, computed, strict=True))
        features: list[Array] = []
        for entry in entries.values():
            if entry:  # Every batch has one by now, but its type still allows None.
                features.extend(unpack(**entry))
        return features

    def originals(self, config: FeatureConfig, positions: Array | None = None) -> list[Array]:
        """Return the features of the unaltered clips: of all, or of those at `positions`."""
        clips = self.features((config, ORIGINAL))
        return clips if positions is None else [clips[position] for position in positions]

    def _key(self, index: int, name: str) -> str:
        """Return the cache key of a batch's entry. `name` is the `request_digest`."""
        audio_digest, _ = self.batches[index]
        return digest(audio_digest, name)

    def _compute(
        self, index: int, names: dict[Request, str], call: Callable[..., Any]
    ) -> list[State]:
        """Compute and cache one batch's entries.

        `names` has each request's digest, and `call` is the function that `_computing` yields.
        """
        requests = list(names)
        _, batch = self.batches[index]
        audio = list(self._audio(batch))
        entries: list[State] = call(audio, requests)
        for name, entry in zip(names.values(), entries, strict=True):
            self.cache.put("features", self._key(index, name), entry)
        return entries

    def _audio(self, clips: Sequence[Clip]) -> Iterator[Audio]:
        """Yield each clip's audio. Consecutive clips of one recording share one reading of it."""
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
    encoder_keys = {encoder_key(config) for config, _ in requests if config.kind == "embedding"}
    if not encoder_keys:
        yield partial(workers.call, _entries)
        return
    encoders = {key: load_encoder(*key) for key in encoder_keys}
    with workers.serving(_EncodingService(encoders)) as call:
        yield call


@dataclass(frozen=True)
class _EncodingService:
    """Keeps encoders on a worker's device while it computes many batches with them."""

    encoders: Encoders

    @contextmanager
    def started(self, gpu: bool) -> Iterator[Callable[..., Any]]:
        """Yield the function that computes entries, and free the device afterwards."""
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
    """Return a cache entry for each request: the features of all these clips, end to end."""
    by_request = zip(*compute_each(audio, requests, encoders), strict=True)
    return [{"values": np.concatenate(clips), "lengths": lengths_of(clips)} for clips in by_request]


def request_digest(request: Request) -> str:
    """Return the digest that identifies a feature set in the cache.

    For embeddings this loads the encoder, and raises `InputError` if it lacks the layer.
    """
    config, version = request
    encoder_digest = None
    if config.kind == "embedding":
        encoder = require_layer(config)
        encoder_digest = encoder.features_digest(config)
    return digest(_VERSION, config.identity(), version.identity(), encoder_digest)


def _batches(clips: Sequence[Clip]) -> Iterator[list[Clip]]:
    """Yield consecutive clips, in batches that end once they have `_BATCH_SECONDS` of audio."""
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
