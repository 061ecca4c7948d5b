"""Finds where the audio lies in a file, and whether all of it is there.

Decoders stop without a word at the end of a first stream, at a stale length in a header, or where
an upload broke off. So each container's framing is followed here, to the end of the file.
"""

import mmap
import re
import struct
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

Bytes = bytes | mmap.mmap
STREAMED = 2**30
"""A writer that cannot go back to its header states a size of at least this."""
_FEWEST_AUDIO_BYTES = 256
_TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICS", b"LIST", b"id3 ")
_WAV = re.compile(rb"(?s)RIFF....WAVE")
_PADDING = re.compile(rb"\0+|\xff+")
_HEADERS = (
    rb"fLaC[\0\x80]\0\0\x22",
    rb"FORM....AIF[FC]",
    rb"RF64....WAVE",
    rb"riff\x2e\x91\xcf\x11",
    rb"#!AMR(?:-WB)?\n",
    rb"\.snd\0\0\0",
)
"""Of the containers whose stated length the decoder checks, if they have one."""
_EBML = b"\x1a\x45\xdf\xa3"
_SEGMENT = b"\x18\x53\x80\x67"
_CLUSTER = b"\x1f\x43\xb6\x75"
_MPEG_KILOBITS = {
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    **dict.fromkeys(
        [(False, 2), (False, 3)], (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
    ),
}
"""The bit rates, by whether a frame is MPEG-1 and by its layer."""


class AudioError(ValueError):
    """A file is not usable audio. The message ends a sentence that begins with its name."""


class CutShortError(AudioError):
    """A file holds only part of its audio."""


class Part(NamedTuple):
    """A range of a file's bytes that can be decoded alone, after `header`."""

    start: int
    stop: int
    header: bytes = b""


def parts_of(data: Bytes) -> list[Part]:
    """Return the recordings that follow one another in a file; usually there is one.

    Raise `AudioError` if the container shows that some of the audio is missing.
    """
    start = _after_id3(data, 0)
    if re.match(rb"#!AMR(?:-WB)?_MC1\.0\n...[^\1]", data[start : start + 20], re.DOTALL):
        raise AudioError("is AMR with several channels, which would be misread; convert it to WAV")
    for signature, read in _READERS:
        if re.match(signature, data[start : start + 12], re.DOTALL):
            return read(data, start)
    if padding := re.match(rb"\0+", data[start : start + 4096]):
        start += padding.end()
    return _mpeg(data, start) if _mpeg_frame_size(data, start) else [Part(0, len(data))]


def require_stated_length(found: int, stated: int, unit: str, slack: int = 0) -> None:
    """Raise `AudioError` if more than `slack`, or a tenth, of what a header states is missing."""
    if stated - found > min(slack, found / 10):
        raise CutShortError(f"is cut short: it has {found} of its {stated} {unit}")


def _after_id3(data: Bytes, at: int) -> int:
    while data[at : at + 3] == b"ID3" and len(head := data[at : at + 10]) == 10:
        size = sum(byte << shift for byte, shift in zip(head[6:], (21, 14, 7, 0), strict=True))
        footer = 10 if head[5] & 0x10 else 0
        at += 10 + size + footer
        while data[at : at + 1] == b"\0" and data[at + 4 : at + 8] != b"ftyp":
            at += 1
    return at


def _between(starts: list[int], stop: int) -> list[Part]:
    return [Part(*bounds) for bounds in pairwise([*starts, stop])]


def _wav(data: Bytes, start: int) -> list[Part]:
    parts: list[Part] = []
    while start < len(data):
        at = start + 12
        while at + 8 <= len(data) and data[at : at + 4] != b"data":
            at = _after_chunk(data, at)
        if at + 8 > len(data):
            return [*parts, Part(start, len(data))]
        first = at + 8
        stated = int.from_bytes(data[at + 4 : at + 8], "little")
        if stated < STREAMED:  # Some writers count the header in, so a little may be missing.
            require_stated_length(len(data) - first, stated, "bytes of audio", slack=1024)
        end = min(first + stated, len(data))
        following = _WAV.search(data, end)
        stop = following.start() if following else len(data)
        if stop - end < _FEWEST_AUDIO_BYTES or _is_trailer(data, end, stop):
            parts.append(Part(start, stop))
        else:
            # The recorder stopped before it wrote the length, so the rest is audio too.
            size = min(stop - first, 2**32 - 1 - (first - start))
            riff = struct.pack("<I", first - start + size - 8)
            chunk = struct.pack("<I", size)
            parts.append(Part(first, stop, b"RIFF" + riff + data[start + 8 : at + 4] + chunk))
        start = stop
    return parts


def _after_chunk(data: Bytes, at: int) -> int:
    size = int.from_bytes(data[at + 4 : at + 8], "little")
    return at + 8 + size + size % 2


def _is_trailer(data: Bytes, at: int, stop: int) -> bool:
    """Return whether these bytes are padding, a tag, a chunk or text, and so no audio."""
    padding = _PADDING.match(data, at, stop)
    head = data[(first := padding.end() if padding else at) : min(first + 256, stop)]
    chunk = re.match(rb"(?s)[A-Za-z_][\w ]{3}...[\0\1]", head)
    return head.startswith(_TAGS) or bool(chunk or re.fullmatch(rb"[\t\r\n -~]*\0*", head))


def _ogg(data: Bytes, at: int) -> list[Part]:
    starts = list[int]()
    began = False
    ended = False
    while at < len(data):
        head = data[at : at + 27]
        if not b"OggS".startswith(head[:4]):
            following = data.find(b"OggS", at)
            if not ended and (
                following >= 0 or not head[0] or not _is_trailer(data, at, len(data))
            ):
                raise CutShortError(
                    f"is cut short or damaged: its Ogg pages break off at byte {at}"
                )
            if following < 0:
                break
            at = following
            continue
        stop = at + 27 + head[-1] + sum(data[at + 27 : at + 27 + head[-1]])
        if stop > len(data):
            raise CutShortError("is cut short: its last Ogg page is not whole")
        if not starts or (head[5] & 2 and not began):
            starts.append(at)
        # Voice messages often lack the mark of a stream's end, so that alone shows nothing.
        at = stop
        began = bool(head[5] & 2)
        ended = bool(head[5] & 4)
    return _between(starts, at)


def _split_at_headers(header: bytes, data: Bytes, start: int) -> list[Part]:
    found = re.compile(header, re.DOTALL).finditer(data, start + 1)
    return _between([start, *(each.start() for each in found)], len(data))


def _mp4(data: Bytes, at: int) -> list[Part]:
    starts = []
    while re.fullmatch(rb"[a-z]{4}", kind := data[at + 4 : at + 8]):
        size = int.from_bytes(data[at : at + 4])
        size = int.from_bytes(data[at + 8 : at + 16]) if size == 1 else size
        if kind == b"ftyp":
            starts.append(at)
        if size < 8:  # The last box may reach to the end of the file.
            break
        if kind in (b"mdat", b"moov", b"moof"):
            require_stated_length(len(data), at + size, "bytes")
        at += size
    if re.fullmatch(rb"(?s)\0.{3}[a-z]{1,3}", data[at : at + 8]):
        raise CutShortError("is cut short: its last MP4 box is not whole")
    return _between(starts, len(data))


def _caf(data: Bytes, start: int) -> list[Part]:
    at = start + 8
    while re.fullmatch(rb"(?!caff)[a-z]{4}", data[at : at + 4]):
        if (size := int.from_bytes(data[at + 4 : at + 12], signed=True)) < 0:
            break  # The last chunk may reach to the end of the file.
        at += 12 + size
        require_stated_length(len(data), at, "bytes")
    return _split_at_headers(b"caff\0\1\0\0desc", data, start)


def _matroska(data: Bytes, at: int) -> list[Part]:
    starts = []
    while at < len(data) and data[at] >= 0x10:
        name = data[at : (size_at := at + 9 - data[at].bit_length())]
        if _is_trailer(data, at, len(data)):
            break
        width = 9 - max(data[size_at : size_at + 1] or b"\1").bit_length()
        unknown = 2 ** (7 * width) - 1
        size = int.from_bytes(data[size_at : size_at + width]) & unknown
        if name == _EBML:
            starts.append(at)
        # A browser writes as it records, and leaves the sizes of these two unknown.
        at = size_at + width + (0 if size == unknown and name in (_SEGMENT, _CLUSTER) else size)
        require_stated_length(len(data), at, "bytes")
    return _between(starts, len(data))


def _mpeg(data: Bytes, at: int) -> list[Part]:
    parts: list[Part] = []
    while at < len(data):
        start = at
        stated = _stated_frames(data, at)
        count = 0
        while (size := _mpeg_frame_size(data, at)) and not (count and _stated_frames(data, at)):
            at = at + size
            count = count + 1
        following = _next_mpeg_frame(data, at)
        if (
            stated
            and following < len(data)
            and count < stated
            and not _stated_frames(data, following)
        ):
            return [
                *parts,
                Part(start, len(data)),
            ]  # Stray bytes between the frames are left to the decoder.
        require_stated_length(count, stated, "MP3 frames", slack=2)
        if at > len(data):
            raise CutShortError("is cut short: its last MP3 frame is not whole")
        parts.append(Part(start, at))
        at = following
    return parts


def _mpeg_frame_size(data: Bytes, at: int) -> int:
    """Return the bytes of the MP2 or MP3 frame that starts here; 0 if none does."""
    head = int.from_bytes(data[at : at + 4])
    version = head >> 19 & 3
    layer = 4 - (head >> 17 & 3)
    bits = head >> 12 & 15
    rate = head >> 10 & 3
    if head >> 21 != 0x7FF or version == 1 or layer not in (2, 3) or bits in (0, 15) or rate == 3:
        return 0
    hertz = (44_100, 48_000, 32_000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    samples = 1152 if version == 3 or layer == 2 else 576
    return samples * 125 * _MPEG_KILOBITS[version == 3, layer][bits - 1] // hertz + (head >> 9 & 1)


def _stated_frames(data: Bytes, at: int) -> int:
    """Return the number of frames that an encoder's header frame states; 0 for any other frame."""
    found = re.search(
        rb"(?s)(?:(?:Xing|Info)\0\0\0[\1\3\5\7\t\v\r\x0f]|VBRI.{10})(.{4})", data[at + 4 : at + 54]
    )
    return int.from_bytes(found[1]) if found else 0


def _next_mpeg_frame(data: Bytes, at: int) -> int:
    """Return where the next run of frames begins, past any tags; the file's length if none does."""
    while found := re.compile(rb"\xff[\xe2-\xff]|ID3[\2-\4]\0").search(data, at):
        at = ahead = found.start()
        for _ in range(3):
            ahead += (size := _mpeg_frame_size(data, ahead))
        if size:
            return at
        at = max(_after_id3(data, at), at + 1)
    return len(data)


_READERS: list[tuple[bytes, Callable[[Bytes, int], list[Part]]]] = [
    (_WAV.pattern, _wav),
    (b"OggS", _ogg),
    (b"....ftyp", _mp4),
    (b"caff", _caf),
    (_EBML, _matroska),
    *((header, partial(_split_at_headers, header)) for header in _HEADERS),
]
