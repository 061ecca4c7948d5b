import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import soundfile
import soxr

import tbsearch
from tbsearch import InputError
from tbsearch.config.settings import DataSettings
from tbsearch.data.audio import decoding as audio
from tbsearch.data.tables import table_formats
from tbsearch.data.tables.manifest_columns import inherit_column_names
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.spaces.configuration import configure
from tbsearch.tasks.classification.shortcuts import find_shortcuts, shortcut_warnings
from tests.helpers import (
    REAL_DATA,
    needs_real_data,
    open_dataset,
    read_rows,
    write_noise,
    write_rows,
)

TABLE = pd.DataFrame(
    {
        "path": ["咳.wav", "b.wav", "c.wav"],
        "patient": ["007", "NA", "Zoë"],
        "label": [1, 0, 0],
        "start": [0.01, None, 0],
        "age": [34, None, 51],
    }
)
WRITERS = {
    "xlsx": lambda file: TABLE.to_excel(
        file, index=False, startrow=2, startcol=1, engine="openpyxl"
    ),
    "parquet": lambda file: TABLE.astype({"start": "float32", "label": bool}).to_parquet(file),
    "json lines": lambda file: TABLE.to_json(file, orient="records", lines=True),
    "json lists": lambda file: file.write(json.dumps(TABLE.to_dict("list")).encode()),
    **{
        f"json {layout}": lambda file, layout=layout: TABLE.to_json(file, orient=layout)
        for layout in ("records", "columns", "index", "split")
    },
}


@pytest.fixture(autouse=True)
def sounds(in_scratch_folder):
    for seed, name in enumerate([*TABLE["path"], "d.wav"]):
        write_noise(name, seed)


def warnings_of(dataset):
    return shortcut_warnings(find_shortcuts(dataset))


def expected():
    return open_dataset(write_rows(TABLE.astype({"age": "Int64"}), "plain.csv")).fingerprint


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_same_dataset_whatever_its_extension(form):
    with Path("table.dat").open("wb") as file:
        WRITERS[form](file)
    assert open_dataset("table.dat").fingerprint == expected()


def test_a_workbook_is_read_as_it_is_shown():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet()
    for row in [["Path", "Patient", "Label"], [], ["b.wav", 7, True], ["gone.wav", 8, 0]]:
        sheet.append(row)
    sheet["B3"].number_format = "000"
    book.save("m.xlsx")
    dataset = open_dataset("m.xlsx", on_error="skip")
    assert dataset.patients["label"].to_dict() == {"007": 1} and dataset.skipped[
        "row"
    ].tolist() == [4]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04 and no more", "cannot be read as xlsx"),
        (b"PAR1 and no more", "cannot be read as Parquet"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b'[{"path": "b.wav",', "not a table in JSON"),
        (b'[{"path": "a", "path": "b"}]', "appears twice"),
        (b'{"path": ["a"], "patient": []}', "differ in length"),
        (
            b"path,subject,participant,label\nb.wav,a,b,1",
            "subject or participant could be the patient",
        ),
        (b"path,patient,label\n" + b"b.wav,a,1\n" * 11, "more than 10 rows"),
    ],
)
def test_a_damaged_or_doubtful_table_is_refused(content, cause, monkeypatch):
    monkeypatch.setattr(table_formats, "MOST_ROWS", 10)
    Path("m").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_dataset("m")


def test_columns_go_by_common_names_or_by_those_given():
    table = TABLE.astype({"age": "Int64"})
    common = table.rename(
        columns={"path": "Filename", "patient": "participant", "label": "TB status"}
    )
    assert open_dataset(write_rows(common)).fingerprint == expected()
    own = write_rows(
        table.rename(columns={"patient": "Who"}).assign(Xpert=["MTB", "none", "trace"])
    )
    dataset = open_dataset(own, patient="who", label="Xpert", positive="mtb", negative="None")
    assert dataset.patients["label"].to_dict() == {"007": 1, "NA": 0}
    assert dataset.skipped["cause"].tolist() == [
        "label 'trace' is neither data.positive nor data.negative"
    ]
    with pytest.raises(
        InputError, match=r"no row .* has the label nnone\. Its labels are: MTB; none"
    ):
        open_dataset(own, patient="who", label="Xpert", positive="mtb", negative="nnone")


def test_skipping_drops_every_row_that_a_fault_puts_in_doubt(search, cohort):
    names = [write_noise(f"{n}.wav", 10 + n) for n in range(6)]
    faulty = [
        *[(names[0], "both", 0), (names[1], "both", 1)],
        *[(names[2], "Ann", 1), (names[3], "ann", 1)],
        *[(names[4], "copied", 0), (names[4], "copier", 1)],
        ("gone.wav", "partly", 1),
    ]

    extra = pd.DataFrame([*faulty, (names[5], "partly", 1)], columns=["path", "patient", "label"])
    manifest = write_rows(pd.concat([extra, read_rows(cohort)[list(extra)]]))
    with pytest.raises(
        InputError, match=r"identical to that of patient copied in row 6, who has the other"
    ) as refusal:
        open_dataset(manifest)
    assert "data.on_error=skip" in refusal.value.__notes__[-1]
    keys = {"data.on_error": "skip", "search.trials": 1, "folds.kind": "holdout"}
    with pytest.warns(UserWarning, match="^Left out: 7 rows of"):
        result = search("logistic", keys, manifest)
    assert pd.read_csv(result.folder.skipped)["row"].tolist() == list(range(2, 9))
    assert set(result.splits["patient"]) & set(extra["patient"]) == {"partly"}


@needs_real_data
@pytest.mark.slow
def test_the_published_covid_data_loses_its_broken_and_contradicting_files():
    folder = REAL_DATA / "covid19-cough"
    dataset = open_dataset(folder / "as-published.csv", on_error="skip", near_copies="ignore")
    assert set(dataset.rows["patient"]) == set(pd.read_csv(folder / "clean.csv")["patient"])
    assert dataset.skipped["cause"].str.contains("identical").sum() == len(dataset.skipped) - 2
    assert "sample rate (0.75)" in warnings_of(dataset)[0]


@pytest.mark.parametrize(
    ("form", "subtype", "rate", "channels"),
    [
        ("WAV", "PCM_U8", 8000, 1),
        ("WAV", "PCM_24", 192000, 2),
        ("WAV", "PCM_32", 22050, 1),
        ("WAV", "DOUBLE", 44100, 2),
        ("FLAC", "PCM_24", 96000, 2),
        ("MP3", "MPEG_LAYER_III", 44100, 2),
        ("OGG", "VORBIS", 32000, 1),
        ("OGG", "OPUS", 48000, 2),
    ],
)
def test_a_tone_is_the_same_in_every_kind_of_file(form, subtype, rate, channels):
    tone = 0.5 * np.sin(2 * np.pi * 1000 * np.arange(rate) / rate)
    soundfile.write("a.dat", np.column_stack([tone] * channels), rate, subtype, format=form)
    decoded = audio.decode(Path("a.dat").read_bytes())
    assert (decoded.sample_rate, decoded.channels, len(decoded.samples)) == (rate, channels, rate)
    request = FeatureConfig(sample_rate=16000, size=20), ORIGINAL
    plain = audio.Audio(soxr.resample(tone, rate, 16000).astype(np.float32), 16000)
    ours, theirs = (compute(sound, [request])[0][15] for sound in (decoded, plain))
    assert ours.argmax() == theirs.argmax() and ours.max() == pytest.approx(theirs.max(), abs=0.5)


def test_peaks_above_one_are_kept_and_an_endless_recording_is_refused(monkeypatch):
    soundfile.write("b.wav", np.full(16000, 3.0), 8000, "FLOAT")
    assert audio.decode(Path("b.wav").read_bytes()).samples.max() == 3
    monkeypatch.setattr(audio, "LONGEST_SECONDS", 1)
    with pytest.raises(InputError, match=r"row 3: .*b\.wav is longer than the limit"):
        expected()


@pytest.mark.parametrize("telling", [True, False])
def test_a_sample_rate_that_predicts_the_label_draws_a_warning(telling):
    labels = np.arange(40) % 2
    rates = np.where(labels if telling else np.arange(40) < 20, 8000, 16000)
    paths = [write_noise(f"{n}.wav", n, rate=rate) for n, rate in enumerate(rates)]
    dataset = open_dataset(
        write_rows(pd.DataFrame({"path": paths, "patient": paths, "label": labels}))
    )
    assert ["sample rate" in warning for warning in warnings_of(dataset)] == [True] * telling


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)),
        "model: &loop {name: *loop}",
        "# " + "x" * 1_000_000,
    ],
    ids=["aliases", "loop", "length"],
)
def test_a_space_file_past_the_limits_is_refused(text):
    Path("space.yaml").write_text(text)
    with pytest.raises(tbsearch.InputError, match="1,000,000"):
        configure("space.yaml", {})


@pytest.mark.parametrize("later", ["", '"'])
def test_an_unclosed_quote_never_swallows_rows(later):
    rows = ["path,patient,label,note", 'b.wav,a,1,"barking', "c.wav,b,0,", f"d.wav,c,0,{later}"]
    Path("m.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="line 2: a quotation mark is never closed"):
        open_dataset("m.csv")
    Path("m.csv").write_text("\n".join(rows[:3]).replace("barking", 'two\nlines"'))
    assert len(open_dataset("m.csv").clips) == 2


def test_a_workbook_loses_no_sheet_and_no_formula():
    book = openpyxl.Workbook()
    for row in [["path", "patient", "label", "end"], ["b.wav", "a", 1, "=1/20"]]:
        book.active.append(row)
    book.save("m.xlsx")
    with pytest.raises(InputError, match="formula in D2 has no stored result"):
        open_dataset("m.xlsx")
    book.active["D2"] = 0.05
    book.copy_worksheet(book.active)
    book.save("m.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        open_dataset("m.xlsx")


def test_times_go_by_common_names_and_repeated_rows_draw_a_warning():
    rows = pd.DataFrame({"path": "b.wav", "patient": "a", "label": 1, "Start time": [0, 0.05]})
    assert [clip.first for clip in open_dataset(write_rows(rows)).clips] == [0, 800]
    (warning,) = open_dataset(write_rows(rows.assign(**{"Start time": "12:30"}))).warnings
    assert "only repeat the audio" in warning
    with pytest.warns(UserWarning) as caught:
        tbsearch.segment(write_rows(TABLE[["path"]]))
    assert "each file counts as one person" in str(caught[0].message)


def test_a_wav_that_is_cut_short_is_refused_and_one_never_closed_is_read():
    data = Path("b.wav").read_bytes()
    with pytest.raises(audio.AudioError, match="cut short"):
        audio.decode(data[:2000])
    assert len(audio.decode(data[:40] + bytes(4) + data[44:]).samples) == 1600


def test_a_runs_column_names_carry_over_where_the_new_table_has_them():
    earlier = DataSettings(patient="who", label="xpert", positive="mtb", negative="none")
    table = write_rows(TABLE.rename(columns={"patient": "Who"}))
    assert inherit_column_names(DataSettings(manifest=table), earlier) == DataSettings(
        manifest=table, patient="who"
    )
