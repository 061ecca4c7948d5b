"""`predict`, the MLflow model and the ONNX file say the same of people unlike the study's."""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import soundfile
from scipy import signal

import tbsearch
from tbsearch.cli.main import main
from tests.apply.clinic import NEW, RATE, STUDY, hiss, write_people
from tests.compatibility.cohorts import write_cohorts
from tests.helpers import POOLED, ROOT, read_rows, write_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FEW = NEW[:6]
LOW_PASS = signal.butter(12, 3000, fs=RATE, output="sos")


def each(change):
    return {"audio": lambda clip, take: change(clip)}


def first(change):
    return {"audio": lambda clip, take: clip if take else change(clip)}


def uncut(clip):
    return np.pad(clip, 2 * RATE) + hiss(3e-4, len(clip) + 4 * RATE)


FAULTS = {
    "uncut": (each(uncut), "segment=energy"),
    "one uncut": (first(uncut), "longer than"),
    "a scrap": (each(lambda clip: clip[:800]), "shorter than"),
    "a 16-bit scale": (each(lambda clip: clip * 32768), "between -1 and 1"),
    "one on a 16-bit scale": (first(lambda clip: clip * 32768), "louder"),
    "faint": (each(lambda clip: clip / 30), "quieter"),
    "clipped": (each(lambda clip: np.clip(clip * 10, -0.9, 0.9)), "clipped"),
    "unsigned": (each(lambda clip: clip / 2 + 0.5), "centred"),
    "a telephone": (each(lambda clip: signal.sosfilt(LOW_PASS, clip)), "spectrum"),
    "noise": (each(lambda clip: hiss(0.1)), "steady noise"),
    "one muted": (first(lambda clip: hiss(2e-4)), "were left out"),
    "one cough": ({"takes": 1}, "Record about 3"),
    "a ward's coughs": ({"takes": 10}, "far more clips"),
    "Fahrenheit": ({"temp": lambda rows: (rows["temp"] * 1.8 + 32).round(1)}, "temp is far"),
    "in thousands": ({"cd4": lambda rows: (rows["cd4"] / 1000).round(2)}, "cd4 is far"),
    "a code": ({"cd4": -99}, "cd4 is far"),
    "no number": ({"temp": ""}, "temp is missing"),
    "another spelling": ({"fever": "y"}, "it knows no, yes"),
}
NOTHING = {
    "hiss": each(lambda clip: hiss(2e-4)),
    "hum": each(lambda clip: 1e-3 * np.sin(np.arange(4800) * 2 * np.pi * 50 / RATE)),
    "hiss with a click": each(lambda clip: hiss(3e-5) + 2e-3 * (np.arange(4800) == 900)),
    "zeros": each(lambda clip: clip * 0),
    "a constant": each(lambda clip: clip * 0 + 0.3),
    "no samples": each(lambda clip: clip[:0]),
    "a NaN": first(lambda clip: np.append(clip, np.nan)),
    "an infinity": first(lambda clip: np.append(clip, np.inf)),
}


@pytest.fixture(scope="module")
def onnx(screen):
    """Return a function from a manifest to each person's score, decision and warning's text."""
    session = onnxruntime.InferenceSession(
        tbsearch.export(screen.path, screen.path / "m.onnx").path
    )
    facts = session.get_modelmeta().custom_metadata_map
    texts, known = json.loads(facts["warnings"]), json.loads(facts["categories"])["fever"]

    def score(rows):
        clips = [soundfile.read(path, dtype="float32")[0] for path in rows["path"]]
        lengths, row = np.array([len(clip) for clip in clips]), rows.iloc[0]
        inputs = {
            "audio": np.array([np.pad(clip, (0, lengths.max() - len(clip))) for clip in clips]),
            "lengths": lengths,
            "fever": np.array(known.index(row["fever"]) if row["fever"] in known else 7),
        }
        inputs |= {name: np.array(row[name], np.float32) for name in ("temp", "cd4")}
        score, decision, code = session.run(None, inputs)
        return float(score), int(decision), texts[str(code)] if code else ""

    def run(manifest):
        people = pd.read_csv(manifest).groupby("patient")
        return pd.DataFrame([score(rows) for _, rows in people], columns=["s", "d", "w"])

    run.session = session
    return run


def everywhere(screen, onnx, manifest):
    """Return `predict`'s table, once the MLflow model and the ONNX file agree with it."""
    table, exported = tbsearch.predict(screen.path, manifest).table, onnx(manifest)
    served = mlflow.pyfunc.load_model(screen.path / "models/final").predict(pd.read_csv(manifest))
    pd.testing.assert_frame_equal(served, table)
    np.testing.assert_allclose(exported["s"], table["score"], atol=2e-3)
    assert exported["d"].tolist() == table["decision"].tolist()
    for gravest, every in zip(exported["w"], table["warning"], strict=True):
        assert every.startswith(gravest) and bool(every) == bool(gravest)
    return table


def test_people_like_the_studys_have_no_warning(screen, onnx):
    table = everywhere(screen, onnx, manifest := write_people())
    assert set(table["warning"]) == {""} and set(table["decision"]) == {0, 1}
    assert not tbsearch.predict(screen.path, manifest).summary["warnings"]


@pytest.mark.parametrize("fault", FAULTS)
def test_each_person_with_a_fault_is_told_of_it(screen, onnx, fault):
    change, text = FAULTS[fault]
    table = everywhere(screen, onnx, write_people(FEW, **change))
    assert table["warning"].str.contains(text).all() and (table["decision"] >= 0).all()


@pytest.mark.parametrize("fault", NOTHING)
def test_nobody_is_cleared_if_there_is_nothing_to_score(screen, onnx, fault):
    table = everywhere(screen, onnx, write_people(FEW, **NOTHING[fault]))
    assert table["decision"].tolist() == [-1] * 6 and table["score"].isna().all()
    assert table["warning"].str.startswith("There is nothing to score").all()


def test_the_onnx_file_decides_nothing_without_clips(onnx):
    inputs = {"audio": np.zeros((0, 9), "f"), "lengths": np.zeros(0, int), "fever": np.array(0)}
    inputs |= {"temp": np.array(37, "f"), "cd4": np.array(500, "f")}
    score, decision, warning = onnx.session.run(None, inputs)
    assert np.isnan(score) and (decision, warning) == (-1, 1)
    assert onnx(write_people(FEW[:1], temp=-np.inf))["d"].tolist() == [-1]


def test_the_mlflow_model_takes_floats_as_they_are(screen):
    rows = pd.read_csv(write_people(FEW[:2], takes=1)).assign(cd4=[412.125, 950.0])
    model = mlflow.pyfunc.load_model(screen.path / "models/final")
    assert not model.predict(rows)["warning"].str.contains("cd4").any()


def test_a_muted_clip_does_not_count_towards_the_score(screen):
    with_muted = write_people(FEW, lambda clip, take: clip * (take < 2))
    ours, theirs = (
        tbsearch.predict(screen.path, m).table for m in (with_muted, write_people(FEW, takes=2))
    )
    assert ours["score"].tolist() == theirs["score"].tolist()


def test_a_person_whose_files_are_skipped_is_still_listed(screen):
    manifest = write_people(FEW, path=lambda rows: rows["path"].where(rows.index > 2, "gone.wav"))
    table = tbsearch.predict(screen.path, manifest, **{"data.on_error": "skip"}).table
    assert (table["decision"] == -1).tolist() == [True] + [False] * 5


def test_kinds_of_sound_that_the_model_would_average_are_warned_of(screen):
    people = write_people(kind=lambda rows: np.resize(["cough", "cough", "breath"], len(rows)))
    warnings = tbsearch.predict(screen.path, people).summary["warnings"]
    assert any("kind looks like a kind of sound" in warning for warning in warnings)


def test_a_shifted_cohort_is_warned_of_though_nobody_stands_out(screen):
    prediction = tbsearch.predict(screen.path, write_people(audio=lambda clip, take: clip / 2))
    (warning,) = prediction.summary["warnings"]
    assert "as a whole" in warning and "peak level (-" in warning
    assert set(prediction.table["warning"]) == {""}


def test_the_screen_sums_the_warnings_up(screen, capsys):
    manifest = write_people(FEW, takes=1, cd4="")
    assert main(["predict", f"model={screen.path}", f"data={manifest}", "out=scores.csv"]) == 0
    output = capsys.readouterr().out
    assert "6 of 6 patients: There are fewer clips" in output and "cd4 is empty for 6" in output


def test_another_unit_than_the_studys_is_refused(screen):
    with pytest.raises(tbsearch.InputError, match=r"gives temp in 'f'.* in 'c'"):
        tbsearch.predict(screen.path, write_people(FEW, temp="99.1 F"))
    with pytest.raises(tbsearch.InputError, match=r"gives cd4 in 'k'.* a plain number"):
        tbsearch.predict(screen.path, write_people(FEW, cd4="1.2k"))


def test_whole_recordings_are_cut_and_scored_in_one_command(screen):
    recordings = write_people(FEW, lambda clip, take: uncut(clip))
    tbsearch.segment(recordings, out="cut.csv")
    rows = read_rows(recordings)
    soundfile.write("room.wav", hiss(0.01, 3 * RATE), RATE)
    rows.loc[len(rows)] = rows.iloc[0].to_dict() | {"patient": "silent", "path": "room.wav"}
    table = tbsearch.predict(screen.path, write_rows(rows), segment="energy").table
    pd.testing.assert_frame_equal(table[:-1], tbsearch.predict(screen.path, "cut.csv").table)
    assert table["decision"].iloc[-1] == -1 and not table["warning"].str.contains("longer").any()


def test_a_stored_run_gets_the_checks_that_its_files_allow():
    shutil.copytree(ROOT / "tests/compatibility/format2/jobs/ensemble", "run")
    shutil.copytree(ROOT / "tests/compatibility/format1/jobs/detector", "detector")
    write_cohorts(Path.cwd())
    rows = read_rows(Path("strangers/synthetic.csv").absolute()).drop_duplicates("patient")[:5]
    clip, rate = soundfile.read(rows["path"].iloc[0])
    for n, samples in enumerate([np.tile(clip, 30), clip * 32768, hiss(2e-4)]):
        soundfile.write(f"{n}.wav", samples, rate, "FLOAT")
        rows.loc[rows.index[n], "path"] = f"{n}.wav"
    rows.loc[rows.index[3], "age"] = "480"
    warnings = tbsearch.predict("run", write_rows(rows)).table["warning"].tolist()
    for warning, text in zip(warnings, ["longer", "louder", "nothing", "age is far"], strict=False):
        assert text in warning
    assert warnings[4] == ""

    rows = read_rows(Path("recordings/synthetic.csv").absolute()).assign(age=40, sex="male")
    found = tbsearch.segment(manifest := write_rows(rows), "detector", out="cut.csv")
    cut = tbsearch.predict("run", manifest, segment="detector").table.dropna()
    assert (
        len(found)
        and cut["score"].tolist() == tbsearch.predict("run", "cut.csv").table["score"].tolist()
    )


def test_no_id_reaches_the_card_the_onnx_file_or_mlflow(search):
    def numbers(rows):
        return rows["patient"].str.replace("person", "labno")

    space = write_space(model={"name": "logistic"}, features=POOLED)
    for key in ("clinical.columns", "subgroups"):
        with pytest.raises(tbsearch.InputError, match="lab_no nearly identifies people"):
            search(space, {key: "lab_no"}, write_people(STUDY, takes=1, lab_no=numbers))

    def mostly_common(rows):
        return numbers(rows).where(rows.index < 8, "routine")

    study = write_people(STUDY, takes=1, note=mostly_common)
    keys = {"clinical.columns": "note", "subgroups": "note", "protocol.final": True}
    run = search(space, keys | {"mlflow.enabled": True, "report.enabled": True}, study)
    exported = tbsearch.export(run.path, "model.onnx")
    logged = [file for file in Path("mlartifacts").rglob("*") if file.is_file()]
    assert "routine" in exported.card.read_text() and len(logged) > 15
    for file in [exported.path, exported.card, Path("mlflow.db"), *logged]:
        assert not any(name in file.read_bytes() for name in (b"labno-", b"person-")), file
