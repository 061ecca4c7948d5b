"""Decodes one stream of audio: with libsndfile where it can, and else with FFmpeg."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby
from typing import Any, BinaryIO

import soundfile

from tbsearch.data.audio.amr import decode_amr, is_amr
from tbsearch.data.audio.containers import (
    HEADER_SLACK,
    STREAMED,
    AudioError,
    Part,
    require_stated_length,
)
from trainables.examples import Array

_BLOCK = 2**20
"""The samples of each channel that libsndfile reads at a time."""
_UNKNOWN_LENGTH = 2**62
"""libsndfile reports at least this many frames for a file that states no length."""
_STATE_THEIR_DURATION = ("asf", "wv")
"""FFmpeg's names of containers that state an exact duration and are checked nowhere else:
WMA's and WavPack's."""


class PartFile(io.RawIOBase):
    """A `Part` as a file to read: its `header`, followed by its range of the bytes of `file`.

    It has no name, which FFmpeg would take as a hint at the format.
    """

    def __init__(self, file: BinaryIO, part: Part) -> None:
        self.file = file
        self.part = part
        self.position = 0
        self.size = len(part.header) + part.stop - part.start

    def readinto(self, buffer: Any) -> int:
        wanted = max(min(len(buffer), self.size - self.position), 0)
        # Read what is left of the header, if anything, and the remainder from the file.
        data = self.part.header[self.position : self.position + wanted]
        self.file.seek(self.part.start + max(self.position - len(self.part.header), 0))
        data += self.file.read(wanted - len(data))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = (0, self.position, self.size)  # For SEEK_SET, SEEK_CUR and SEEK_END.
        self.position = max(origins[whence] + offset, 0)
        return self.position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def decode_part(file: PartFile, longest: float, strict: bool) -> Iterator[tuple[Array, int]]:
    """Yield blocks of samples x channels, each with the sample rate.

    If libsndfile finds a stated length of over `longest` seconds, the audio is refused before it is
    decoded. If `strict`, audio that is shorter than its header states is refused too. `strict` is
    the key `data.strict`, which is false for runs of format 1.
    """
    # An MP3 begins with an ID3 tag, or with the set bits that start a frame.
    is_mp3 = file.read(3).startswith((b"ID3", b"\xff"))
    sound = None
    file.seek(0)
    # libsndfile garbles an MP3 that is read in parts, and its decoder writes to the terminal.
    if not is_mp3:
        with suppress(soundfile.SoundFileError, ValueError):
            sound = soundfile.SoundFile(file)
    if sound is not None:
        with sound:
            if 0 < sound.frames < _UNKNOWN_LENGTH:  # libsndfile needs a stated length.
                limit_length(sound.frames / sound.samplerate, longest)
                yield from _with_libsndfile(sound, strict)
                return
    file.seek(0)
    yield from _with_ffmpeg(file, strict)


def limit_length(seconds: float, longest: float) -> None:
    """Raise `AudioError` if a recording lasts over `longest` seconds."""
    if seconds > longest:
        raise AudioError(
            f"is longer than the limit of {longest / 3600:g} hours; split it into shorter files"
        )


def _refuse_logged_shortfall(log: str, strict: bool) -> None:
    """Raise `CutShortError` if libsndfile's log shows that a file is cut short.

    libsndfile does not fail on such a file. It only notes the stated and the actual size, as in
    "data : 2000 (should be 1500)", under a name that depends on the format.
    """
    if strict:
        names = "data|SSND|Data Size|[Rr]iff(?: size)?"
        slack = HEADER_SLACK
    else:
        names = "data"
        slack = STREAMED  # So large that only `require_stated_length`'s limit of a tenth applies.
    for stated, actual in re.findall(rf"(?:{names}) +: (\d+) \(should be (\d+)\)", log):
        # A larger size is a placeholder, which says nothing of the length.
        if int(stated) < STREAMED:
            require_stated_length(int(actual), int(stated), "bytes of audio", slack)


def _with_libsndfile(sound: soundfile.SoundFile, strict: bool) -> Iterator[tuple[Array, int]]:
    _refuse_logged_shortfall(sound.extra_info, strict)
    count = 0
    try:
        while True:
            block = sound.read(_BLOCK, "float32", always_2d=True)
            if not len(block):
                break
            count += len(block)
            yield block, sound.samplerate
    except soundfile.SoundFileError as error:
        raise AudioError(f"cannot be decoded to its end ({error})") from None
    # A FLAC header states the number of samples, so that is compared with what was decoded.
    if strict and sound.format == "FLAC":
        require_stated_length(count, sound.frames, "samples")


def _with_ffmpeg(file: PartFile, strict: bool) -> Iterator[tuple[Array, int]]:
    import av

    # A playlist posing as audio must not make FFmpeg open other files or addresses.
    options = {"protocol_whitelist": "none"}
    seconds = 0.0
    try:
        # `metadata_errors` lets a file be read even if a tag, such as its title, is not UTF-8.
        with av.open(file, "r", options=options, metadata_errors="replace") as container:
            if not container.streams.audio:
                raise AudioError("has no audio stream")
            stream = container.streams.audio[0]
            frames = decode_amr(container, stream) if is_amr(stream) else container.decode(stream)
            for frame in _as_float(frames):
                seconds += frame.samples / frame.sample_rate
                yield frame.to_ndarray().T, frame.sample_rate
            if strict and container.format.name in _STATE_THEIR_DURATION:
                stated_ms = (container.duration or 0) // 1000  # FFmpeg counts microseconds.
                # Up to half a second may be missing.
                require_stated_length(round(seconds * 1000), stated_ms, "ms", slack=500)
    except AudioError:  # It is a `ValueError` too, but must keep its message.
        raise
    except (av.FFmpegError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        if isinstance(error, av.error.PatchWelcomeError):
            cause = "FFmpeg does not read this variant of its format; convert it to WAV"
        raise AudioError(f"cannot be decoded as audio ({cause})") from None


def _as_float(frames: Iterator[Any]) -> Iterator[Any]:
    """Yield FFmpeg's frames as large ones of floats, even if the rate or the channels change."""
    import av

    for _, same_format in groupby(frames, lambda frame: (frame.sample_rate, frame.layout.name)):
        # Given no rate, the resampler only converts and regroups the samples. "fltp" is float32 in
        # an array of channels x samples, and each new frame has 65,536 samples.
        to_float = av.AudioResampler(format="fltp", frame_size=_BLOCK // 16)
        for frame in chain(same_format, [None]):  # None flushes the resampler.
            yield from to_float.resample(frame)
