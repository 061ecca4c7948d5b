"""`tbsearch export`, from a search to other runtimes."""

import json
import re
import shutil
import subprocess
import venv
from importlib import metadata
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import soundfile

import tbsearch
from tbsearch.cli.main import main
from tbsearch.exporting import log_odds
from tests.exporting.browser import run_in_chromium
from tests.helpers import POOLED, QUICK, ROOT, make_cohort, read_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAGE = (ROOT / "docs" / "export.md").read_text()


@pytest.fixture(scope="module")
def auto(cluster, tmp_path_factory):
    """A run of `auto` and a network, at a rate from which its encoder's audio is resampled."""
    folder = tmp_path_factory.mktemp("auto")
    cohort = make_cohort(folder, patients=24, coughs=2, effect=1, seconds=0.2, sample_rate=22050)
    keys = QUICK | {"folds.outer": 2, "folds.inner": 2, "protocol.members": 60}
    keys |= {"search.trials": 55, "train.epochs": 1}
    run = tbsearch.run("auto", cohort, out=folder / "run", **keys)
    return run, cohort, tbsearch.export(run.path, folder / "model.onnx")


def inputs_of(paths):
    clips = [soundfile.read(path, dtype="float32")[0] for path in paths]
    lengths = np.array([len(clip) for clip in clips])
    audio = np.array([np.pad(clip, (0, lengths.max() - len(clip))) for clip in clips])
    return {"audio": audio, "lengths": lengths}


def a_patient(auto):
    """The files of the patient with most clips, and the row that `predict` gives them."""
    rows = read_rows(auto[1])
    own = rows[rows["patient"] == rows["patient"].mode()[0]]
    own.to_csv("one.csv", index=False)
    return list(own["path"]), tbsearch.predict(auto[0].path, "one.csv").table.iloc[0]


def test_the_manuals_example_runs_with_onnxruntime_and_numpy_alone(auto):
    venv.create("bare", symlinks=True)
    (packages,) = Path("bare").glob("lib/*/site-packages")
    for package in map(metadata.distribution, ["onnxruntime", "numpy"]):
        for top in {file.parts[0] for file in package.files} - {".."}:
            (packages / top).symlink_to(package.locate_file(top))
    paths, predicted = a_patient(auto)
    shutil.copy(auto[2].path, "model.onnx")
    Path("coughs").mkdir()
    for path in paths:
        shutil.copy(path, "coughs")
    preamble, example = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:2]
    python = ["bare/bin/python", "-I", "-c"]
    score, decision, warning = subprocess.check_output([*python, preamble + example]).split()
    assert float(score) == pytest.approx(predicted["score"], abs=1e-3)
    assert bool(int(warning)) == bool(predicted["warning"])
    assert int(decision) == predicted["decision"] and len(example.strip().splitlines()) <= 10
    assert subprocess.run([*python, "import scipy"], capture_output=True).returncode


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-3), ("int8", 0.02)])
def test_onnxruntime_web_scores_as_predict_does(auto, precision, tolerance):
    paths, predicted = a_patient(auto)
    exported = tbsearch.export(auto[0].path, "model.onnx", precision=precision)
    score = run_in_chromium(exported.path, inputs_of(paths))
    assert score == pytest.approx(predicted["score"], abs=tolerance)


def test_the_file_and_its_card_say_what_they_hold(auto):
    run, cohort, exported = auto
    final = run.folder.read_all_winners()["final"]
    facts = onnxruntime.InferenceSession(exported.path).get_modelmeta().custom_metadata_map
    assert (facts["sample_rate"], facts["data"]) == ("22050", "synthetic")
    assert float(facts["threshold"]) == pytest.approx(final.threshold, abs=2e-6)
    assert exported.megabytes <= final.megabytes and facts["folds"] == "final"
    card, auc = exported.card.read_text(), run.metrics.loc["auc"]
    for part in ("for research", "SYNTHETIC", "22050 Hz", "features of the training patients"):
        assert part in card
    assert f"{auc['ci_low']:.3f} to {auc['ci_high']:.3f}" in card and "synthetic-north" in card
    assert not any(patient in card for patient in read_rows(cohort)["patient"])


def test_int8_is_smaller_and_measured_on_the_folds_test_patients(auto, capsys):
    run, cohort, _ = auto
    assert main(["export", str(run.path), "out=small.onnx", "fold=1", "precision=int8"]) == 0
    output, tested = capsys.readouterr().out, run.predictions.query("outer_fold == 1")
    assert f"12 test patients of fold 1, the AUC went from {run.folds['auc'][1]:.3f}" in output
    assert Path("small.onnx").stat().st_size < 0.45e6 * run.winners["megabytes"][1]
    session, rows = onnxruntime.InferenceSession("small.onnx"), read_rows(cohort)
    by_patient = rows.groupby("patient")["path"].agg(list)[tested["patient"]]
    scores, decisions = np.array(
        [session.run(["score", "decision"], inputs_of(own)) for own in by_patient]
    ).T
    np.testing.assert_allclose(scores, tested["score"], atol=0.02)
    assert f"changed: {(decisions != tested['decision']).sum()}." in output


def test_clinical_columns_are_inputs_and_calibration_is_inside(search, noisy):
    keys = {"clinical.columns": "age,sex", "calibration": "platt", "conformal": 0.8}
    keys |= {"protocol.aggregate": "vote", "protocol.refit": True, "folds.outer": 2}
    run = search(write_space(model={"name": "logistic"}, features=POOLED), keys, noisy)
    session = onnxruntime.InferenceSession(tbsearch.export(run.path, "model.onnx").path)
    facts = session.get_modelmeta().custom_metadata_map
    sexes, rows = json.loads(facts["categories"])["sex"], read_rows(noisy)
    rows.loc[rows["patient"] == rows["patient"][0], ["age", "sex"]] = "", "other"
    rows.to_csv("new.csv", index=False)
    for row in tbsearch.predict(run.path, "new.csv").table.itertuples():
        own = rows[rows["patient"] == row.patient]
        age, sex = own.iloc[0][["age", "sex"]]
        clinical = {
            "age": np.array(age or np.nan, np.float32),
            "sex": np.array(sexes.index(sex) if sex in sexes else -1),
        }
        score, decision, _ = session.run(None, inputs_of(own["path"]) | clinical)
        assert score == pytest.approx(row.score, abs=1e-4) and decision == row.decision
        assert (score < float(facts["unsure_from"])) == (row.answer == "negative")


def test_nothing_is_written_for_a_model_that_is_refused_or_differs(search, monkeypatch):
    keys = {"folds.kind": "holdout"}
    bayes = search(write_space(model={"name": "naive_bayes"}, features=POOLED), keys)
    with pytest.raises(tbsearch.InputError, match=r"fold 0: model\.name=naive_bayes"):
        tbsearch.export(bayes.path, "model.onnx")
    run = search(write_space(model={"name": "logistic"}, features=POOLED), keys)
    for wrong, message in [({"fold": 1}, "folds 0 to 0"), ({"precision": "int4"}, "precision")]:
        with pytest.raises(tbsearch.InputError, match=message):
            tbsearch.export(run.path, "model.onnx", **wrong)
    with pytest.raises(tbsearch.InputError, match="must end in"):
        tbsearch.export(run.path, ".")
    right = log_odds.probability
    monkeypatch.setattr("tbsearch.exporting.classifier.probability", lambda x: right(x) + 0.0015)
    with pytest.raises(tbsearch.SearchError, match=r"by 0\.0015"):
        tbsearch.export(run.path, "model.onnx")
    assert not list(Path().glob("model.*"))
