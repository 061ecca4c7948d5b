"""Decodes audio files by their content, whatever their extension."""

import io
from dataclasses import dataclass

import numpy as np
import soundfile

from trainables.examples import Array


class AudioError(ValueError):
    """Says what is wrong with a file, as the end of a sentence that begins with its name."""


@dataclass(frozen=True)
class Audio:
    samples: Array
    """Mono float32."""
    sample_rate: int


def decode(data: bytes) -> Audio:
    if not data:
        raise AudioError("is empty")
    try:
        channels, rate = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True)
    except (soundfile.SoundFileError, ValueError, MemoryError):
        channels, rate = _decode_with_ffmpeg(data)
    if not len(channels):
        raise AudioError("holds no samples")
    samples = channels[:, 0] if channels.shape[1] == 1 else channels.mean(axis=1)
    if not np.isfinite(samples).all():
        raise AudioError("holds samples that are not finite numbers")
    return Audio(np.ascontiguousarray(samples), int(rate))


def _decode_with_ffmpeg(data: bytes) -> tuple[Array, int]:
    """WebM, M4A and whatever else libsndfile does not know."""
    import av

    try:
        # A playlist posing as audio must not make FFmpeg open other files or addresses.
        with av.open(io.BytesIO(data), options={"protocol_whitelist": "none"}) as container:
            if not container.streams.audio:
                raise AudioError("has no audio stream")
            to_float = av.AudioResampler(format="fltp")
            frames = [
                out for frame in container.decode(audio=0) for out in to_float.resample(frame)
            ]
    except av.FFmpegError as error:
        raise AudioError(f"cannot be decoded as audio ({error.strerror})") from None
    if not frames:
        raise AudioError("holds no samples")
    return np.concatenate([frame.to_ndarray() for frame in frames], axis=1).T, frames[0].sample_rate
