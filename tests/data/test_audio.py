"""Files as recorders, uploads and taggers leave them. Each is made here, with a known length."""

import io
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

import tbsearch
from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.decoding import decode
from tbsearch.data.audio.stream import stream
from tests.helpers import open_dataset, write_noise

ID3 = b"ID3\3\0\0\0\0\0\x10" + b"TIT2\0\0\0\6\0\0\0caf\xe9!"
ID3_V1 = b"TAG" + b"caf\xe9".ljust(125, b"\0")
FORMATS = {
    "wav": ("wav", "pcm_s16le", {}),
    "flac": ("flac", "flac", {}),
    "mp3": ("mp3", "libmp3lame", {}),
    "plain mp3": ("mp3", "libmp3lame", {"write_xing": "0", "id3v2_version": "0"}),
    "opus": ("ogg", "libopus", {}),
    "vorbis": None,
    "webm": ("webm", "libopus", {}),
    "live webm": ("webm", "libopus", {"live": "1"}),
    "m4a": ("ipod", "aac", {}),
    "fragmented m4a": ("mp4", "aac", {"movflags": "empty_moov", "frag_duration": "300000"}),
    "aac": ("adts", "aac", {}),
    "aiff": ("aiff", "pcm_s16be", {}),
    "caf": ("caf", "pcm_s16le", {}),
    "alac caf": ("caf", "alac", {}),
    "au": ("au", "pcm_s16be", {}),
    "w64": ("w64", "pcm_s16le", {}),
    "rf64": ("wav", "pcm_s16le", {"rf64": "always"}),
    "3gp": ("3gp", "aac", {}),
}


def tone(hertz, seconds, rate):
    noise = np.random.default_rng(hertz).normal(0, 0.02, round(seconds * rate))
    return (0.4 * np.sin(2 * np.pi * hertz * np.arange(len(noise)) / rate) + noise).astype("f4")


def encoded(kind, hertz=440, seconds=2, rate=16000, title="plain", gain=1):
    file, samples = io.BytesIO(), gain * tone(hertz, seconds, rate)
    if kind == "vorbis":
        soundfile.write(file, samples, rate, format="OGG")
        return file.getvalue()
    container, codec, options = FORMATS[kind]
    with av.open(file, "w", format=container, options=options) as out:
        out.metadata["title"] = title
        track = out.add_stream(codec, rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None], format="fltp", layout="mono")
        frame.sample_rate, frame.pts = rate, 0
        out.mux([*track.encode(frame), *track.encode(None)])
    return file.getvalue()


def read(data):
    """The samples and their rate, after checking that a stream of the file gives the same."""
    audio = decode(data)
    Path("file").write_bytes(data)
    assert np.array_equal(np.concatenate([b.samples for b in stream("file")]), audio.samples)
    return audio.samples, audio.sample_rate


def pitch(samples, rate):
    return np.abs(np.fft.rfft(samples)).argmax() * rate / len(samples)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_whole_file_reads_as_its_decoder_alone_reads_it(kind):
    samples, rate = read(data := encoded(kind))
    assert len(samples) / rate == pytest.approx(2, abs=0.2)
    assert np.array_equal(samples, decode(data, strict=False).samples)


@pytest.mark.parametrize("second_rate", [16000, 24000])
@pytest.mark.parametrize("kind", FORMATS)
def test_files_joined_end_to_end_are_read_whole(kind, second_rate):
    samples, rate = read(encoded(kind, 440, 1) + encoded(kind, 1000, 2, second_rate))
    assert len(samples) / rate == pytest.approx(3, abs=0.3)
    ends = pitch(samples[: rate // 2], rate), pitch(samples[-rate:], rate)
    assert ends == pytest.approx((440, 1000), abs=3)


@pytest.mark.parametrize("share", [0.5, 0.93])
@pytest.mark.parametrize("kind", FORMATS)
def test_part_of_an_upload_is_refused(kind, share):
    data = encoded(kind, seconds=4)
    with pytest.raises(AudioError, match=r"cut short|cannot be decoded"):
        decode(data[: int(len(data) * share) + 5])


@pytest.mark.parametrize("kind", ["wav", "flac", "mp3", "plain mp3", "opus", "aiff", "m4a"])
def test_tags_change_nothing(kind):
    plain, _ = read(data := encoded(kind))
    assert np.array_equal(read(ID3 + data)[0], plain)
    assert np.array_equal(read(data + ID3_V1)[0], plain)


@pytest.mark.parametrize("kind", ["m4a", "webm", "wav", "flac", "3gp"])
def test_a_tag_need_not_be_utf_8(kind):
    data = encoded(kind, title="cafX")
    assert np.array_equal(read(data.replace(b"cafX", b"caf\xe9"))[0], read(data)[0])


@pytest.mark.parametrize("stated", [0, 8000, 2**32 - 1])
@pytest.mark.parametrize("riff_too", [False, True])
def test_a_wav_with_a_stale_header_is_read_whole(stated, riff_too):
    data = bytearray(whole := encoded("wav"))
    at = data.index(b"data") + 4
    data[at : at + 4] = struct.pack("<I", stated)
    if riff_too:
        data[4:8] = struct.pack("<I", min(at - 4 + stated, 2**32 - 1))
    assert np.array_equal(read(bytes(data))[0], read(whole)[0])


TAILS = {
    "chunk": b"note" + struct.pack("<I", 999) + b"\x90" * 999,
    "part of a chunk": b"iXML" + struct.pack("<I", 9999) + b"\x90" * 999,
    "zeros": bytes(4096),
    "erased flash": b"\xff" * 4096,
    "a padded tag": bytes(200) + ID3_V1,
    "text": b"\r\n--boundary--\r\n" * 30,
}


@pytest.mark.parametrize("tail", TAILS)
def test_what_follows_a_wavs_audio_is_not_audio(tail):
    assert len(read(encoded("wav") + TAILS[tail])[0]) == 32000
    assert len(read(encoded("wav") + TAILS[tail] + encoded("wav"))[0]) == 64000


@pytest.mark.parametrize("kind", ["webm", "live webm", "opus", "mp3", "m4a"])
def test_an_uploads_boundary_does_not_make_it_cut_short(kind):
    assert len(read(encoded(kind) + b"--boundary--\r\n")[0]) == len(read(encoded(kind))[0])


@pytest.mark.parametrize(("right", "gain"), [(-1, 1), (-0.9, 0.95), (0, 0.5), (0.5, 0.75)])
def test_channels_are_averaged_and_never_cancel(right, gain):
    left, file = tone(440, 1, 16000), io.BytesIO()
    soundfile.write(file, np.column_stack([left, right * left]), 16000, "FLOAT", format="WAV")
    np.testing.assert_allclose(read(file.getvalue())[0], gain * left, atol=1e-6)


@pytest.mark.parametrize("muted", ["zeros", "offset", "dither", "opus", "mp3", "stretch"])
def test_a_clip_without_a_signal_is_a_fault(muted):
    flicker = np.random.default_rng(0).integers(-1, 2, 16000).astype(np.int16)
    quiet = {"offset": np.full(16000, 0.25), "dither": flicker}.get(muted, np.zeros(16000))
    soundfile.write(
        "b.wav", np.r_[quiet, tone(440, 1, 16000)] if muted == "stretch" else quiet, 16000
    )
    if muted in FORMATS:
        Path("b.wav").write_bytes(encoded(muted, gain=0))
    soundfile.write("faint.wav", tone(440, 1, 16000) / 2000, 16000)
    Path("m.csv").write_text("path,patient,label,end\nfaint.wav,a,1,\nb.wav,b,0,0.9\n")
    with pytest.raises(tbsearch.InputError, match="row 3: the clip has no signal"):
        open_dataset("m.csv")
    assert open_dataset("m.csv", on_error="skip").rows.index.tolist() == [2]
    assert len(open_dataset("m.csv", strict=False).rows) == 2


def test_a_folder_gives_all_its_audio_and_counts_the_rest():
    Path("in").mkdir()
    names = {
        "a.3gp": "3gp",
        "b.CAF": "caf",
        "c.mp4": "m4a",
        "d": "mp3",
        "e.dat": "wav",
        "f.au": "au",
    }
    for number, (name, kind) in enumerate(names.items()):
        Path("in", name).write_bytes(encoded(kind, 300 + 100 * number))
    write_noise("in/g.wav")
    Path("in/notes.txt").write_text("Not audio")
    Path("in/photo.jpg").write_bytes(b"\xff\xd8\xff\xe0" + np.random.default_rng(0).bytes(9000))
    found = tbsearch.check("in")
    assert [Path(path).name for path in found.files["path"]] == [*names, "g.wav"]
    assert "2 files with no playable audio: 1 with .jpg, 1 with .txt" in found.warnings[0]
    assert len(tbsearch.check("in/e.dat").files) == 1
    Path("in/half.mp4").write_bytes(encoded("m4a")[:4000])
    assert "half.mp4 is cut short" in tbsearch.check("in").dropped["cause"].iloc[-1]
