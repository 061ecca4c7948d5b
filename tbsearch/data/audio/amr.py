"""Decodes AMR whose pauses were left out (DTX), which FFmpeg's decoder refuses.

A frame lasts 20 ms. In a pause, a phone stores frames that describe the noise, or hold nothing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbsearch.data.audio.containers import CutShortError

_FRAMES_PER_SECOND = 50
_SPEECH_BYTES = {
    "amrnb": (13, 14, 16, 18, 20, 21, 27, 32),
    "amrwb": (18, 24, 33, 37, 41, 47, 51, 59, 61),
}
"""The size of a frame of speech, by the type in its header (RFC 4867). Higher types are pauses."""
_NOISE_BYTES = 6
"""The size of the next type, which describes a pause's noise."""
_LOST = 14
_NO_DATA = 15
_JITTER = 5
"""A gap of up to so many frames in the midst of speech is the clock's, and no pause."""


def is_amr(stream: Any) -> bool:
    return stream.codec_context.name in _SPEECH_BYTES and stream.codec_context.channels == 1


def decode_amr(container: Any, stream: Any) -> Iterator[Any]:
    """Yield FFmpeg's frames of the speech, and silence for as long as each pause lasted."""
    import av

    codec = stream.codec_context
    due = 0
    pausing = False
    for packet in container.demux(stream):
        if packet.pts is not None:
            start = round(packet.pts * packet.time_base * _FRAMES_PER_SECOND)
            # A 3GP file may hold no frame at all for a pause, or for the rest of one.
            if pausing or start - due > _JITTER:
                yield from (_silence(codec) for _ in range(start - due))
            due = start
        for frame, pausing in _frames(bytes(packet), _SPEECH_BYTES[codec.name]):
            yield from [_silence(codec)] if pausing else codec.decode(av.Packet(frame))
            due += 1


def _frames(packet: bytes, speech_bytes: tuple[int, ...]) -> Iterator[tuple[bytes, bool]]:
    """Yield each frame of a packet, and whether it is part of a pause."""
    sizes = dict(enumerate([*speech_bytes, _NOISE_BYTES])) | {_LOST: 1, _NO_DATA: 1}
    at = 0
    while at < len(packet):
        kind = packet[at] >> 3 & 15
        if kind not in sizes:
            raise ValueError(f"an AMR frame has the unknown type {kind}")
        if at + sizes[kind] > len(packet):
            raise CutShortError("is cut short: its last AMR frame is not whole")
        yield packet[at : at + sizes[kind]], kind >= len(speech_bytes)
        at += sizes[kind]


def _silence(codec: Any) -> Any:
    import av

    samples = np.zeros((1, codec.sample_rate // _FRAMES_PER_SECOND), np.float32)
    frame = av.AudioFrame.from_ndarray(samples, format="fltp", layout="mono")
    frame.sample_rate = codec.sample_rate
    return frame
