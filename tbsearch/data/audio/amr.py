"""Decodes AMR whose pauses were left out, which FFmpeg's decoder refuses.

AMR is the speech codec of phones, and leaving out pauses is its discontinuous transmission (DTX). A
frame lasts 20 ms. In a pause, a phone stores frames that describe the noise, or hold nothing.

The containers, streams, codecs and frames that are typed `Any` are PyAV's, which wraps FFmpeg.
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
"""The bytes of a frame of speech, for the narrow-band and the wide-band codec. The index is the
type in the frame's header, as RFC 4867 defines it. Higher types are pauses."""
_NOISE_BYTES = 6
"""The size of a frame that describes a pause's noise. Its type follows the last of speech."""
_LOST = 14
_NO_DATA = 15
"""The types of the frames that are only a header of one byte."""
_JITTER = 5
"""During speech, a gap of up to this many frames is an error of the timestamps, not a pause."""


def is_amr(stream: Any) -> bool:
    """Return whether `decode_amr` can read a stream: it must be AMR, and mono."""
    return stream.codec_context.name in _SPEECH_BYTES and stream.codec_context.channels == 1


def decode_amr(container: Any, stream: Any) -> Iterator[Any]:
    """Yield FFmpeg's frames of the speech, and silence for as long as each pause lasted."""
    import av

    codec = stream.codec_context
    next_frame = 0  # The time up to which audio has been yielded, in frames.
    # Whether the latest frame was part of a pause. The inner loop below sets it.
    pausing = False
    for packet in container.demux(stream):
        # `pts` is the time at which the packet starts, in units of `time_base` seconds.
        if packet.pts is not None:
            start = round(packet.pts * packet.time_base * _FRAMES_PER_SECOND)
            # A 3GP file may hold no frame at all for a pause, or for the rest of one.
            gap = start - next_frame
            if pausing or gap > _JITTER:
                for _ in range(gap):
                    yield _silence(codec)
            next_frame = start
        for frame, pausing in _frames(bytes(packet), _SPEECH_BYTES[codec.name]):
            if pausing:
                yield _silence(codec)
            else:
                yield from codec.decode(av.Packet(frame))
            next_frame += 1


def _frames(packet: bytes, speech_bytes: tuple[int, ...]) -> Iterator[tuple[bytes, bool]]:
    """Yield each frame of a packet, and whether it is part of a pause."""
    # The bytes of a frame, by its type.
    sizes = dict(enumerate([*speech_bytes, _NOISE_BYTES])) | {_LOST: 1, _NO_DATA: 1}
    at = 0
    while at < len(packet):
        # The type is in bits 3 to 6 of the frame's first byte.
        kind = (packet[at] >> 3) & 0b1111
        if kind not in sizes:
            raise ValueError(f"an AMR frame has the unknown type {kind}")
        if at + sizes[kind] > len(packet):
            raise CutShortError("is cut short: its last AMR frame is not whole")
        is_pause = kind >= len(speech_bytes)
        yield packet[at : at + sizes[kind]], is_pause
        at += sizes[kind]


def _silence(codec: Any) -> Any:
    """Return one FFmpeg frame of silence, as long as an AMR frame."""
    import av

    samples = np.zeros((1, codec.sample_rate // _FRAMES_PER_SECOND), np.float32)
    # "fltp" is FFmpeg's name for float32 samples in an array of channels x samples.
    frame = av.AudioFrame.from_ndarray(samples, format="fltp", layout="mono")
    frame.sample_rate = codec.sample_rate
    return frame
