"""Decoded recordings, each decoded once and then read from the cache."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tbsearch.base import workers
from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.decoding import Audio, decode, unreadable
from tbsearch.data.cache import ArrayCache
from tbsearch.errors import SearchError
from trainables.examples import Array

_PCM16 = 32768
"""The full scale of 16-bit audio: a sample of 1.0 is this integer."""


@dataclass(frozen=True)
class Recording:
    """A reference to an audio file and to its decoded samples in the cache."""

    path: str
    key: str
    """The digest of the file's bytes, followed by `s` if they were decoded strictly."""
    strict: bool = True
    """The key `data.strict`, as it was when the file was decoded. See `decode`."""


def open_recording(path: str, cache: ArrayCache, strict: bool = True) -> tuple[Recording, Audio]:
    """Return a file's reference and its audio, decoding it only if the cache lacks it."""
    try:
        data = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise unreadable(error) from None
    bytes_digest = hashlib.sha256(data).hexdigest()[:32]
    recording = Recording(path, f"{bytes_digest}s" if strict else bytes_digest, strict)
    audio = _cached(recording, cache)
    if audio is None:
        audio = workers.call(decode, data, strict)
        layout = np.array([audio.sample_rate, audio.channels])
        cache.put("audio", recording.key, {"samples": _compact(audio.samples), "layout": layout})
    return recording, audio


def load_recording(recording: Recording, cache: ArrayCache) -> Audio:
    """Return the audio that `open_recording` gave, even if the cache has dropped it since."""
    if audio := _cached(recording, cache):
        return audio
    try:
        reopened, audio = open_recording(recording.path, cache, recording.strict)
    except AudioError as error:
        raise SearchError(f"{recording.path} changed during the run: it {error}") from None
    if reopened != recording:
        raise SearchError(f"{recording.path} changed during the run")
    return audio


def sound_digest(samples: Array | Iterator[Array]) -> str:
    """Return a digest of samples, which may come whole or in blocks.

    Unlike a digest of the file's bytes, it is the same in every lossless format.
    """
    digest = hashlib.sha256()
    blocks = [samples] if isinstance(samples, np.ndarray) else samples
    for block in blocks:
        digest.update(block.data)
    return digest.hexdigest()[:32]


def _cached(recording: Recording, cache: ArrayCache) -> Audio | None:
    """Return a recording's audio from the cache, or None if it must be decoded."""
    stored = cache.get("audio", recording.key)
    # `layout` holds the sample rate and the number of channels. An entry is useless without it.
    if stored is None or "layout" not in stored:
        return None
    samples = stored["samples"]
    if samples.dtype == np.int16:
        samples = samples / np.float32(_PCM16)
    sample_rate, channels = stored["layout"].tolist()
    return Audio(samples, sample_rate, channels)


def _compact(samples: Array) -> Array:
    """Return the samples as int16, at half the size, if that loses nothing; else unchanged."""
    integers = np.clip(samples * _PCM16, -_PCM16, _PCM16 - 1).astype(np.int16)
    is_lossless = (integers / np.float32(_PCM16)).tobytes() == samples.tobytes()
    return integers if is_lossless else samples
