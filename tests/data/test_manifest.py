from pathlib import Path

import numpy as np
import pytest
import soundfile

from tbsearch import InputError
from tbsearch.data.audio import recordings
from tbsearch.data.tables.clinical import read_clinical
from tests.helpers import REAL_DATA, needs_real_data, open_dataset, write_noise

TABLE = "path,patient,label,start,end\né.wav,007,1,0.01,0.05\nb.wav,NA,0,,\n"


@pytest.fixture(autouse=True)
def audio(in_scratch_folder):
    for seed, name in enumerate(["é.wav", "b.wav", "c.wav"]):
        write_noise(name, seed)


def load(text, encoding="utf-8"):
    Path("m.csv").write_bytes(text.encode(encoding))
    return open_dataset("m.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE, "utf-8-sig"),
        (TABLE, "utf-16"),
        (TABLE, "cp1252"),
        (TABLE.replace(",", "\t"), "utf-8"),
        (TABLE.replace(",", ";").replace("0.0", "0,0"), "utf-8"),
        (TABLE.replace("\n", "\r\n"), "utf-8"),
        ("My study\n\n" + TABLE.replace("path,patient", " Path , PATIENT") + ",,,,\n", "utf-8"),
        (TABLE.replace(",1,", ",TB,").replace(",0,", ",No,").replace("b.wav", ".\\b.wav"), "utf-8"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(text, encoding):
    dataset = load(text, encoding)
    assert dataset.patients["label"].to_dict() == {"007": 1, "NA": 0}
    assert [(clip.first, clip.stop) for clip in dataset.clips] == [(160, 800), (0, 1600)]


def test_every_fault_is_listed_at_once_with_its_row():
    Path("empty.wav").touch()
    Path("text.wav").write_text("not audio at all")
    rows = [
        ("é.wav,a,1,,", None),
        ("gone.wav,b,0,,", "gone.wav does not exist"),
        ("empty.wav,c,0,,", "empty.wav is empty"),
        ("text.wav,d,0,,", "cannot be decoded"),
        ("b.wav,a,0,0,0.02", "patient a has label 0 here but 1 in row 2"),
        ("b.wav,e,maybe,0.02,0.03", "label 'maybe'"),
        ("b.wav,f,0,0.05,9", "end (9 s) is outside"),
        ("b.wav,g,0,0.08,0.07", "is not after start"),
        ("b.wav,h,0,soon,0.06", "start 'soon'"),
        ("c.wav,A,1,,", "only in case or spacing from 'a' in row 2"),
        ("é.wav,i,1,,", "identical to that of patient a in row 2"),
        ("c.wav,,1,0,0.01", "patient is empty"),
        ("é.wav,j,1,0.09,", "overlaps that of patient a in row 2"),
    ]
    with pytest.raises(InputError) as refusal:
        load("\n".join(["path,patient,label,start,end", *(row for row, _ in rows)]))
    heading, *lines = str(refusal.value).splitlines()
    assert heading == "m.csv has 12 faults:"
    for number, (line, (_, cause)) in enumerate(zip(lines, rows[1:], strict=True), 3):
        assert line.startswith(f"  row {number}: ") and cause in line


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (
            "path,patient,label,site\nb.wav,a,1,N\nc.wav,b,0,n",
            "row 3: site 'n' differs only in case",
        ),
        ("path,patient,label\n", "no rows"),
        ("path,person,label\nb.wav,a,1", "no column patient"),
        ("path,patient,label,label\nb.wav,a,1,0", "label appears 2 times"),
        ("path,patient,label\nb.wav,a,1,extra", "row 2: 4 cells under 3 columns"),
    ],
)
def test_a_malformed_table_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_a_stray_byte_does_not_turn_utf_8_into_windows_1252():
    Path("m.csv").write_bytes(TABLE.encode().replace(b"NA", b"N\xe9"))
    with pytest.raises(InputError, match="line 3: a byte is not UTF-8"):
        open_dataset("m.csv")


def test_a_no_break_space_is_a_space():
    dataset = load("path,patient,label\nb.wav,a 1,1\nc.wav,a\xa01,1\n")
    assert list(dataset.patients.index) == ["a 1"]


def test_a_file_is_decoded_once_for_all_its_rows_and_all_runs(monkeypatch):
    calls, decode = [], recordings.decode
    monkeypatch.setattr(recordings, "decode", lambda *given: calls.append(1) or decode(*given))
    text = "path,patient,label,start,end\nb.wav,a,1,0,0.05\nb.wav,a,1,0.05,0.1\n"
    assert load(text).fingerprint == load(text).fingerprint
    assert len(calls) == 1


def test_the_fingerprint_follows_content_and_not_place():
    before = load(TABLE).fingerprint
    soundfile.write("moved.flac", *soundfile.read("b.wav", dtype="int16"))
    assert load(TABLE.replace("b.wav", "moved.flac")).fingerprint == before
    assert load(TABLE.replace("b.wav", "c.wav")).fingerprint != before
    assert load(TABLE.replace("NA,0", "NA,1")).fingerprint != before


@pytest.mark.parametrize(("container", "codec"), [("webm", "libopus"), ("ipod", "aac")])
def test_formats_beyond_libsndfile_decode_whatever_their_extension(container, codec):
    import av

    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(48000) / 48000, dtype=np.float32)
    with av.open("tone.wav", "w", format=container) as file:
        stream = file.add_stream(codec, rate=48000, layout="mono")
        frame = av.AudioFrame.from_ndarray(tone[None], format="fltp", layout="mono")
        frame.sample_rate = 48000
        file.mux([*stream.encode(frame), *stream.encode(None)])
    audio = recordings.decode(Path("tone.wav").read_bytes())
    peak = np.abs(np.fft.rfft(audio.samples)).argmax() * audio.sample_rate / len(audio.samples)
    assert peak == pytest.approx(440, abs=2)


def test_clinical_values_are_checked_by_row():
    text = "path,patient,label,age\né.wav,a,1,30\nb.wav,b,0,{}\nc.wav,a,1,{}\n"
    assert read_clinical(load(text.format("NA", "")), ["Age"]).table["age"].tolist() == ["30", ""]
    with pytest.raises(
        InputError, match=r"row 3: age 'old' is not a number.*\n.*row 4: patient a has"
    ):
        read_clinical(load(text.format("old", "31")), ["age"])
    with pytest.raises(InputError, match="Did you mean age"):
        read_clinical(load(text.format(1, 30)), ["aeg"])


@needs_real_data
def test_the_real_manifest_has_its_published_size():
    dataset = open_dataset(REAL_DATA / "coughvid-segmented" / "coughs-sex.csv")
    assert (len(dataset.clips), len(dataset.patients)) == (608, 132)
