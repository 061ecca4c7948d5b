"""Finds where the audio lies in a file, and whether all of it is there.

Decoders stop without an error at the end of a first stream, at a stale length in a header, or where
an upload broke off. So each container's framing is followed here, to the end of the file.

Throughout, `at` is the position in the file's bytes that has been reached.

Each format has a reader in `_READERS`, except MP2 and MP3, which have no signature. A reader takes
the bytes and the position of the format's first header, and returns what `parts_of` does.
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
"""A stated size of at least this is a placeholder, from a writer that could not go back to its
header when it had finished."""
HEADER_SLACK = 1024
"""The bytes of audio that may be missing, as some writers count the header into the stated size."""
_FEWEST_AUDIO_BYTES = 256
"""Fewer bytes than this after a WAV's stated end are ignored, and not taken for more audio."""
_ID3_HEADER_BYTES = 10
_ID3_HAS_FOOTER = 0x10
"""A bit in the flags of an ID3 tag, which holds metadata such as a title. The tag's header has
"ID3", a version of 2 bytes, the flags in 1 byte and the size in 4. A footer is as long as the
header."""
_OGG_HEADER_BYTES = 27
_OGG_BEGINS_STREAM = 2
_OGG_ENDS_STREAM = 4
"""The bits in an Ogg page's flags that mark the first and the last page of a stream."""
_TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICS", b"LIST", b"id3 ")
"""How the blocks of metadata begin that may follow the audio."""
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
"""The headers of FLAC, AIFF, RF64, Wave64, AMR and AU.

Such files are only split at each header. Any length that they state is checked during decoding.
"""
_EBML = b"\x1a\x45\xdf\xa3"
_SEGMENT = b"\x18\x53\x80\x67"
_CLUSTER = b"\x1f\x43\xb6\x75"
"""The ids of Matroska's elements: a file's header, its whole content, and a run of its audio."""
_MPEG_1 = 3
_MPEG_2 = 2
_MPEG_2_5 = 0
"""The codes of the versions in a frame's header."""
_MPEG_SYNC = 0x7FF
"""The eleven set bits with which every frame begins."""
_MPEG_1_RATES = (44_100, 48_000, 32_000)
_MPEG_RATE_DIVISORS = {_MPEG_1: 1, _MPEG_2: 2, _MPEG_2_5: 4}
"""MPEG-1's sample rates by their code, and what each version divides those rates by."""
_BYTES_PER_KILOBIT = 125
_MPEG_KILOBITS = {
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
"""The kilobits per second of the codes 1 to 14, by whether a frame is MPEG-1 and by its layer."""


class AudioError(ValueError):
    """A file is not usable audio. The message ends a sentence that begins with its name."""


class CutShortError(AudioError):
    """A file holds only part of its audio."""


class Part(NamedTuple):
    """A range of a file's bytes that can be decoded alone, after `header`."""

    start: int
    stop: int
    header: bytes = b""
    """A mended header to put before the range. It is empty if the range holds a usable header."""


def parts_of(data: Bytes) -> list[Part]:
    """Return the recordings that follow one another in a file; usually there is one.

    Raise `AudioError` if the container shows that some of the audio is missing.
    """
    start = _after_id3(data, 0)
    # The multi-channel AMR header ends in 4 bytes, of which the last counts the channels.
    if re.match(rb"#!AMR(?:-WB)?_MC1\.0\n...[^\x01]", data[start : start + 20], re.DOTALL):
        raise AudioError("is AMR with several channels, which would be misread; convert it to WAV")
    for signature, read in _READERS:
        if re.match(signature, data[start : start + 12], re.DOTALL):
            return read(data, start)
    # The first frame of an MP3 may follow some zeros.
    if padding := re.match(rb"\0+", data[start : start + 4096]):
        start += padding.end()
    if _mpeg_frame_size(data, start):
        return _mpeg(data, start)
    # The format is unknown here, so the whole file is left to the decoders.
    return [Part(0, len(data))]


def require_stated_length(actual: int, stated: int, unit: str, slack: int = 0) -> None:
    """Raise `CutShortError` if the `actual` length falls too far short of the `stated` one.

    The shortfall may be up to `slack`, but never over a tenth of the actual length, so that a very
    short file cannot lose most of its audio unnoticed. `unit` is for the message.
    """
    if stated - actual > min(slack, actual / 10):
        raise CutShortError(f"is cut short: it has {actual} of its {stated} {unit}")


def _after_id3(data: Bytes, at: int) -> int:
    """Return the position after any ID3 tags that start here, and after their padding."""
    while data[at : at + 3] == b"ID3":
        header = data[at : at + _ID3_HEADER_BYTES]
        if len(header) < _ID3_HEADER_BYTES:
            break
        # The size is written in four bytes of seven bits each.
        size = sum(byte << shift for byte, shift in zip(header[6:], (21, 14, 7, 0), strict=True))
        footer = _ID3_HEADER_BYTES if header[5] & _ID3_HAS_FOOTER else 0
        at += _ID3_HEADER_BYTES + size + footer
        # An MP4 file begins with zeros too, which are part of its first box's size.
        while data[at : at + 1] == b"\0" and data[at + 4 : at + 8] != b"ftyp":
            at += 1
    return at


def _between(starts: list[int], stop: int) -> list[Part]:
    """Return the parts that reach from each start to the next, and from the last to `stop`."""
    return [Part(*bounds) for bounds in pairwise([*starts, stop])]


def _wav(data: Bytes, start: int) -> list[Part]:
    """Return a part for each RIFF header, with a mended header if the stated size is stale."""
    parts: list[Part] = []
    while start < len(data):
        at = start + 12  # The chunks follow "RIFF", the size and "WAVE".
        # Look for the chunk "data", which holds the audio. A chunk's name and size take 8 bytes.
        while at + 8 <= len(data) and data[at : at + 4] != b"data":
            at = _after_chunk(data, at)
        # If there is no such chunk, the rest of the file is left to the decoder to judge.
        if at + 8 > len(data):
            return [*parts, Part(start, len(data))]
        audio_start = at + 8
        stated = int.from_bytes(data[at + 4 : at + 8], "little")
        if stated < STREAMED:
            require_stated_length(len(data) - audio_start, stated, "bytes of audio", HEADER_SLACK)
        stated_end = min(audio_start + stated, len(data))
        next_wav = _WAV.search(data, stated_end)
        stop = next_wav.start() if next_wav else len(data)
        if stop - stated_end < _FEWEST_AUDIO_BYTES or _is_trailer(data, stated_end, stop):
            parts.append(Part(start, stop))
        else:
            # The recorder stopped before it wrote the length, so the rest is audio too.
            header = _with_wav_sizes(data[start:audio_start], stop - audio_start)
            parts.append(Part(audio_start, stop, header))
        start = stop
    return parts


def _with_wav_sizes(header: bytes, audio_bytes: int) -> bytes:
    """Return a WAV header that states this much audio, or as much as its 32 bits can state.

    `header` is all that precedes the audio. It holds two sizes: after "RIFF", that of the file less
    its first 8 bytes, and in its last 4 bytes, that of the audio.
    """
    size = min(audio_bytes, 2**32 - 1 - len(header))
    riff_size = struct.pack("<I", len(header) + size - 8)
    data_size = struct.pack("<I", size)
    return b"RIFF" + riff_size + header[8:-4] + data_size


def _after_chunk(data: Bytes, at: int) -> int:
    """Return the end of the RIFF chunk that starts here.

    A chunk has a name and a size of 4 bytes each, and then its content, padded to an even length.
    """
    size = int.from_bytes(data[at + 4 : at + 8], "little")
    return at + 8 + size + size % 2


def _is_trailer(data: Bytes, at: int, stop: int) -> bool:
    """Return whether the bytes from `at` to `stop` are no audio, as judged by their beginning.

    Such a *trailer* is padding, a tag, a RIFF chunk or text.
    """
    if padding := _PADDING.match(data, at, stop):
        at = padding.end()
    head = data[at : min(at + 256, stop)]
    # A chunk has a name of four characters, and then a size whose highest byte is 0 or 1.
    is_chunk = bool(re.match(rb"(?s)[A-Za-z_][\w ]{3}...[\0\1]", head))
    # Text is printable ASCII, which zeros may follow.
    is_text = bool(re.fullmatch(rb"[\t\r\n -~]*\0*", head))
    return head.startswith(_TAGS) or is_chunk or is_text


def _ogg(data: Bytes, at: int) -> list[Part]:
    """Follow the Ogg pages, and start a part wherever a new run of streams begins.

    Streams that play together have their first pages side by side, and belong to one part.
    """
    starts: list[int] = []
    last_page_began_stream = False
    last_page_ended_stream = False
    while at < len(data):
        header = data[at : at + _OGG_HEADER_BYTES]
        is_page = b"OggS".startswith(header[:4])  # The file may end within these four bytes.
        if not is_page:
            # `find` gives -1 if no page follows.
            next_page = data.find(b"OggS", at)
            # Voice messages often lack the mark of a stream's end. So a missing mark is a fault
            # only if more pages follow, or zeros, or bytes that are no trailer.
            if not last_page_ended_stream and (
                next_page >= 0 or header[0] == 0 or not _is_trailer(data, at, len(data))
            ):
                raise CutShortError(
                    f"is cut short or damaged: its Ogg pages break off at byte {at}"
                )
            if next_page < 0:
                break
            at = next_page
            continue
        # The header's last byte counts the page's segments. A byte with each one's size follows.
        sizes_start = at + _OGG_HEADER_BYTES
        sizes_stop = sizes_start + header[-1]
        stop = sizes_stop + sum(data[sizes_start:sizes_stop])
        if stop > len(data):
            raise CutShortError("is cut short: its last Ogg page is not whole")
        flags = header[5]
        begins_stream = bool(flags & _OGG_BEGINS_STREAM)
        begins_run_of_streams = begins_stream and not last_page_began_stream
        if not starts or begins_run_of_streams:  # The first page begins a part, whatever its flags.
            starts.append(at)
        at = stop
        last_page_began_stream = begins_stream
        last_page_ended_stream = bool(flags & _OGG_ENDS_STREAM)
    return _between(starts, at)


def _split_at_headers(header: bytes, data: Bytes, start: int) -> list[Part]:
    """Return a part for each match of the pattern `header`, of which the first is at `start`."""
    matches = re.compile(header, re.DOTALL).finditer(data, start + 1)
    later_starts = [match.start() for match in matches]
    return _between([start, *later_starts], len(data))


def _mp4(data: Bytes, at: int) -> list[Part]:
    """Follow the MP4 boxes, which begin with a size and a type of 4 bytes each."""
    starts = []
    while re.fullmatch(rb"[a-z]{4}", data[at + 4 : at + 8]):
        kind = data[at + 4 : at + 8]
        size = int.from_bytes(data[at : at + 4])
        if size == 1:  # The real size follows the type, in 8 bytes.
            size = int.from_bytes(data[at + 8 : at + 16])
        # Every MP4 file begins with this box, so a second one begins another recording.
        if kind == b"ftyp":
            starts.append(at)
        # A size of 0 means that the box reaches to the end of the file, and any other below 8 is
        # invalid. Either way, no next box can be found.
        if size < 8:
            break
        # These boxes hold the audio and its indexes. Others may be incomplete without harm.
        if kind in (b"mdat", b"moov", b"moof"):
            require_stated_length(len(data), at + size, "bytes")
        at += size
    # This matches a file that ends after a box's size and only part of its type.
    if re.fullmatch(rb"(?s)\0.{3}[a-z]{1,3}", data[at : at + 8]):
        raise CutShortError("is cut short: its last MP4 box is not whole")
    return _between(starts, len(data))


def _caf(data: Bytes, start: int) -> list[Part]:
    """Follow the CAF chunks, which begin with a type of 4 bytes and a size of 8."""
    # The chunks follow "caff", a version and flags. Another "caff" begins another recording.
    at = start + 8
    while re.fullmatch(rb"(?!caff)[a-z]{4}", data[at : at + 4]):
        size = int.from_bytes(data[at + 4 : at + 12], signed=True)
        if size < 0:
            break  # The last chunk may reach to the end of the file.
        at += 12 + size
        require_stated_length(len(data), at, "bytes")
    # A recording begins with "caff", version 1, no flags, and the chunk "desc".
    return _split_at_headers(b"caff\0\1\0\0desc", data, start)


def _matroska(data: Bytes, at: int) -> list[Part]:
    """Follow the elements of a Matroska or WebM file, which begin with an id and a size."""
    starts = []
    # An id has at most 4 bytes, so its first byte has at most three leading zeros.
    while at < len(data) and data[at] >= 0x10:
        if _is_trailer(data, at, len(data)):
            break
        size_at = at + _ebml_width(data[at])
        element = data[at:size_at]
        # If the file ends before the size, 1 gives the widest size, which then fails the check
        # below.
        first_size_byte = data[size_at] if size_at < len(data) else 1
        width = _ebml_width(first_size_byte)
        # Of a size's bits, one per byte goes to stating its width. This masks the others, which
        # hold the value. A value with all of them set means that the size is unknown.
        all_ones = 2 ** (7 * width) - 1
        size = int.from_bytes(data[size_at : size_at + width]) & all_ones
        if element == _EBML:
            starts.append(at)
        at = size_at + width
        # A browser writes as it records, and leaves the sizes of segments and clusters unknown.
        # Such an element cannot be skipped, so the elements inside it are followed.
        is_open_ended = size == all_ones and element in (_SEGMENT, _CLUSTER)
        if not is_open_ended:
            at += size
        require_stated_length(len(data), at, "bytes")
    return _between(starts, len(data))


def _ebml_width(first_byte: int) -> int:
    """Return the bytes of a Matroska id or size: one more than its first byte's leading zeros."""
    return 9 - first_byte.bit_length()


def _mpeg(data: Bytes, at: int) -> list[Part]:
    """Follow the MP2 or MP3 frames, and return a part for each run of them."""
    parts: list[Part] = []
    while at < len(data):
        start = at
        stated = _stated_frames(data, at)
        count = 0
        while size := _mpeg_frame_size(data, at):
            if count and _stated_frames(data, at):
                break  # A second header frame begins another recording.
            at += size
            count += 1
        next_run = _next_mpeg_frame(data, at)
        # Frames are missing, but more follow that do not begin a new recording.
        if count < stated and next_run < len(data) and not _stated_frames(data, next_run):
            # The recording goes on after stray bytes, which are left to the decoder.
            return [*parts, Part(start, len(data))]
        # Up to two frames fewer than the header frame states are tolerated.
        require_stated_length(count, stated, "MP3 frames", slack=2)
        if at > len(data):
            raise CutShortError("is cut short: its last MP3 frame is not whole")
        parts.append(Part(start, at))
        at = next_run
    return parts


def _mpeg_frame_size(data: Bytes, at: int) -> int:
    """Return the bytes of the MP2 or MP3 frame that starts here; 0 if none does."""
    # The fields are those of the 32-bit frame header in the MPEG audio standard.
    header = int.from_bytes(data[at : at + 4])
    sync = header >> 21
    version = (header >> 19) & 0b11
    # The codes 3, 2 and 1 stand for layers 1, 2 and 3.
    layer = 4 - ((header >> 17) & 0b11)
    bit_rate_code = (header >> 12) & 0b1111
    sample_rate_code = (header >> 10) & 0b11
    padding = (header >> 9) & 1
    if sync != _MPEG_SYNC or version not in _MPEG_RATE_DIVISORS or layer not in (2, 3):
        return 0
    if bit_rate_code in (0, 15) or sample_rate_code == 3:  # These codes name no rate.
        return 0
    is_mpeg_1 = version == _MPEG_1
    hertz = _MPEG_1_RATES[sample_rate_code] // _MPEG_RATE_DIVISORS[version]
    # The standard fixes the samples in a frame. The frame's bytes are its duration, `samples /
    # hertz`, times the bytes per second, plus one if the padding bit is set.
    samples = 1152 if is_mpeg_1 or layer == 2 else 576
    kilobits = _MPEG_KILOBITS[is_mpeg_1, layer][bit_rate_code - 1]
    return samples * _BYTES_PER_KILOBIT * kilobits // hertz + padding


def _stated_frames(data: Bytes, at: int) -> int:
    """Return the number of frames that an encoder's header frame states; 0 for any other frame."""
    # Such a frame holds a tag in its first bytes. "Xing" or "Info" is followed by 4 bytes of flags,
    # which are odd if the count comes next. "VBRI" is followed by 10 other bytes and then the
    # count.
    before_count = rb"(?:Xing|Info)\0\0\0[\x01\x03\x05\x07\x09\x0b\x0d\x0f]|VBRI.{10}"
    match = re.search(rb"(?s)(?:" + before_count + rb")(.{4})", data[at + 4 : at + 54])
    return int.from_bytes(match[1]) if match else 0


def _next_mpeg_frame(data: Bytes, at: int) -> int:
    """Return where the next run of frames begins, past any tags; the file's length if none does."""
    # This matches the sync bits that begin a frame, or the header of an ID3 tag of version 2.2 to
    # 2.4.
    frame_or_tag = re.compile(rb"\xff[\xe2-\xff]|ID3[\2-\4]\0")
    while match := frame_or_tag.search(data, at):
        at = match.start()
        if _begins_mpeg_run(data, at):
            return at
        # Skip the whole tag or, if the match was no tag, one byte.
        at = max(_after_id3(data, at), at + 1)
    return len(data)


def _begins_mpeg_run(data: Bytes, at: int) -> bool:
    """Return whether three frames follow one another from here. One header could be chance."""
    for _ in range(3):
        size = _mpeg_frame_size(data, at)
        if not size:
            return False
        at += size
    return True


_READERS: list[tuple[bytes, Callable[[Bytes, int], list[Part]]]] = [
    (_WAV.pattern, _wav),
    (b"OggS", _ogg),
    (b"....ftyp", _mp4),
    (b"caff", _caf),
    (_EBML, _matroska),
    *((header, partial(_split_at_headers, header)) for header in _HEADERS),
]
"""The pattern with which each format begins, and the function that finds its parts."""
