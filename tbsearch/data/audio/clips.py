"""The stretch of a recording that a manifest's row names."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tbsearch.base.files import digest
from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.decoding import Audio, has_no_signal
from tbsearch.data.audio.fingerprints import (
    FINGERPRINT_VERSION,
    acoustic_fingerprint,
    pack_fingerprints,
    unpack_fingerprints,
)
from tbsearch.data.audio.measures import MEASURES_VERSION, measure_clip
from tbsearch.data.audio.recordings import Recording, open_recording, sound_digest
from tbsearch.data.cache import ArrayCache
from trainables.examples import Array

END_TOLERANCE = 0.05
"""Seconds that a time may lie past the recording: decoders and editors round differently."""


class Embedding(NamedTuple):
    """A clip's features from one file of `data.embeddings`, and their names."""

    values: Array
    columns: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Clip:
    """The samples from `first` up to `stop` of a recording, which one manifest row names."""

    recording: Recording
    first: int
    stop: int
    sample_rate: int
    sound: str
    """The digest of the clip's samples."""
    whole_sound: str
    """The digest of all samples of its recording."""
    silent: bool
    """Whether the clip has no signal, as from a muted microphone."""
    channels: int
    """The number of channels in the file, before they were averaged."""
    whole_seconds: float
    """The length of its recording."""
    acoustic_fingerprint: Array = field(compare=False, repr=False)
    """A description by which the sound is recognised even after it was encoded anew."""
    measures: Array = field(compare=False, repr=False)
    """The values of `measures.MEASURES`, which say how the clip was recorded and cut."""
    embeddings: dict[str, Embedding] = field(default_factory=dict, compare=False, repr=False)
    """The features that the user supplied for the clip, by the file's name in `data.embeddings`."""

    @property
    def seconds(self) -> float:
        return (self.stop - self.first) / self.sample_rate


def cut_clips(
    path: str, spans: list[tuple[int, float, float]], cache: ArrayCache, strict: bool
) -> dict[int, Clip | str]:
    """Return the clip of each row that names this file, or a message on why the row has none.

    A span is a row's number, and its start and end in seconds. `strict` is the key `data.strict`,
    which is false for runs of format 1.
    """
    try:
        recording, audio = open_recording(path, cache, strict)
    except AudioError as error:
        return {row: f"{path} {error}" for row, _, _ in spans}
    rate = audio.sample_rate
    length = len(audio.samples)
    whole_sound = sound_digest(audio.samples)
    clips: dict[int, Clip | str] = {}
    bounds: dict[int, tuple[int, int]] = {}
    for row, start, end in spans:
        first = round(start * rate)
        stop = round(min(end * rate, length))
        if cause := time_range_error(path, start, end, length / rate):
            clips[row] = cause
        elif first >= stop:
            clips[row] = "start and end are less than one sample apart"
        else:
            bounds[row] = (first, stop)
    if not bounds:
        return clips
    descriptions = _descriptions(audio, whole_sound, list(bounds.values()), cache)
    for row, (fingerprint, measures) in zip(bounds, descriptions, strict=True):
        first, stop = bounds[row]
        samples = audio.samples[first:stop]
        sound = whole_sound if len(samples) == length else sound_digest(samples)
        # In format 1, only a clip of exact zeros counted as silent.
        silent = has_no_signal(samples) if strict else not samples.any()
        clips[row] = Clip(
            recording=recording,
            first=first,
            stop=stop,
            sample_rate=rate,
            sound=sound,
            whole_sound=whole_sound,
            silent=silent,
            channels=audio.channels,
            whole_seconds=length / rate,
            acoustic_fingerprint=fingerprint,
            measures=measures,
        )
    return clips


def _descriptions(
    audio: Audio, sound: str, bounds: list[tuple[int, int]], cache: ArrayCache
) -> list[tuple[Array, Array]]:
    """Return the acoustic fingerprint and the measures of each clip, from the cache if it can.

    `sound` is the digest of the whole recording, and `bounds` has each clip's (first, stop)
    samples. All of the recording's clips share one entry in the cache.
    """
    key = digest(FINGERPRINT_VERSION, MEASURES_VERSION, sound, audio.sample_rate, bounds)
    stored = cache.get("fingerprints", key)
    if not stored:
        clips = [audio.samples[first:stop] for first, stop in bounds]
        rate = audio.sample_rate
        stored = pack_fingerprints([acoustic_fingerprint(clip, rate) for clip in clips])
        stored["measures"] = np.array([measure_clip(clip, rate) for clip in clips])
        cache.put("fingerprints", key, stored)
    return list(zip(unpack_fingerprints(stored), stored["measures"], strict=True))


def time_range_error(path: str, start: float, end: float, seconds: float) -> str | None:
    """Return an error message if the times lie outside a recording of `seconds`, else None."""
    ends_too_late = seconds + END_TOLERANCE < end < math.inf  # Infinity means the recording's end.
    if start < seconds and not ends_too_late:
        return None
    time = f"start ({start:g} s)" if start >= seconds else f"end ({end:g} s)"
    return f"{time} is outside {path}, which lasts {seconds:.3f} s"
