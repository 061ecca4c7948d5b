"""AMR with pauses, from frames that the test makes."""

import io
from functools import partial

import av
import numpy as np
import pytest

from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.decoding import decode

# By band: the file's header, its rate, a frame of speech's header and size, and a pause's header.
BANDS = {
    "narrow": (b"#!AMR\n", 8000, b"\x3c", 31, b"\x44"),
    "wide": (b"#!AMR-WB\n", 16000, b"\x14", 32, b"\x4c"),
}
NO_DATA = b"\x7c"


def amr(band, pause=6):
    """Half a second of sound, `pause` times 0.16 s of pause, and half a second more."""
    header, _, kind, size, noise = BANDS[band]
    rng = np.random.default_rng(0)
    speech = [b"".join(kind + rng.bytes(size) for _ in range(25)) for _ in range(2)]
    return header + speech[0] + (noise + bytes(5) + NO_DATA * 7) * pause + speech[1]


def in_3gp(data, shortest):
    """Keep the frames of at least so many bytes, at their times."""
    with av.open(io.BytesIO(data)) as source, av.open(file := io.BytesIO(), "w", "3gp") as target:
        stream = target.add_stream_from_template(source.streams.audio[0], opaque=True)
        for packet in source.demux():
            if packet.size >= shortest:
                packet.stream = stream
                target.mux(packet)
    return file.getvalue()


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize(
    "stored",
    [bytes, *(partial(in_3gp, shortest=size) for size in (1, 2, 7))],
    ids=["plain", "3gp", "3gp without empty frames", "3gp with speech alone"],
)
def test_what_follows_a_pause_keeps_its_time(band, stored):
    audio = decode(stored(amr(band)))
    frames = audio.samples.reshape(-1, BANDS[band][1] // 50)
    assert frames.any(axis=1).tolist() == [True] * 25 + [False] * 48 + [True] * 25


@pytest.mark.parametrize("band", BANDS)
def test_without_a_pause_the_samples_are_ffmpegs(band):
    with av.open(io.BytesIO(amr(band, pause=0))) as file:
        expected = np.concatenate([frame.to_ndarray()[0] for frame in file.decode()])
    assert np.array_equal(decode(amr(band, pause=0)).samples, expected)


def test_a_file_that_ends_within_a_frame_is_cut_short():
    with pytest.raises(AudioError, match="cut short"):
        decode(amr("narrow")[:-5])


def test_several_channels_are_not_read_as_one_of_twice_the_length():
    with pytest.raises(AudioError, match="several channels"):
        decode(b"#!AMR_MC1.0\n\0\0\0\2" + amr("narrow")[6:])
