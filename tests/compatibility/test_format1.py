"""What the release with format 1 stored still opens, and gives what that release gave.

`record_format1.py` made the files, from synthetic data.
"""

import json
import re
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import tbsearch
from tbsearch.apply.predict import PredictionSummary
from tbsearch.protocol.winners import Winners
from tbsearch.results.analyses import Audit, ExplanationRecord
from tbsearch.results.config import RunConfig
from tbsearch.results.journal import Journal
from tbsearch.results.summary import Summary
from tbsearch.search.training.pretrained_weights import PretrainedIndex
from tests.compatibility.cohorts import write_cohorts
from tests.helpers import read_rows

STORED = Path(__file__).parent / "format1"
CLASSIFIERS = ["estimator", "svm", "network", "forward"]
FINISHED = [*CLASSIFIERS, "detector"]
RECORDS = {
    "config.yaml": RunConfig,
    "results.json": Summary,
    "winners.json": Winners,
    "audit.json": Audit,
    "explanation.json": ExplanationRecord,
    "pretrained.json": PretrainedIndex,
    "*.summary.json": PredictionSummary,
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def stored(in_scratch_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    write_cohorts(Path.cwd())


def assert_as_expected(table, name):
    expected = pd.read_csv(f"expected/{name}.csv")
    columns = [
        column for column in expected if column in table and column not in ("path", "events")
    ]
    assert {"score", "start"} & set(columns)
    kinds = expected.dtypes[columns]
    pd.testing.assert_frame_equal(
        table[columns].replace("", np.nan).astype(kinds), expected[columns], atol=1e-4
    )


@pytest.mark.parametrize("pattern", RECORDS)
def test_a_record_holds_all_that_was_stored(pattern):
    files, record = sorted(Path().rglob(pattern)), RECORDS[pattern]
    assert files
    for file in files:
        assert record.read(file).to_dict() | {"format": 1} == record.read_dict(file)


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_loads_and_reports(name):
    stored = json.loads(Path(f"jobs/{name}/results.json").read_text())
    result = tbsearch.load(f"jobs/{name}")
    assert result.summary == stored and tbsearch.status(result.path).state == "finished"
    assert tbsearch.resume(result.path).summary == stored
    assert len(result.winners) == len(result.folds) == 2
    assert len(Journal(result.folder.journal).trials) == len(result.trials)
    page = tbsearch.report(result.path).read_text()
    assert f"{stored['metrics']['auc']['mean']:.3f}" in page
    assert ("Permutation test" in page, "Chosen bands" in page) == (
        name == "estimator",
        name == "forward",
    )


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_classifier_predicts_the_same_scores(name):
    prediction = tbsearch.predict(f"jobs/{name}", "strangers/synthetic.csv")
    assert_as_expected(prediction.table, name)
    expected = json.loads(Path(f"expected/{name}.summary.json").read_text())
    assert prediction.summary["threshold"] == expected["threshold"]
    assert set(prediction.summary) >= set(expected)


def test_a_detector_finds_the_same_coughs():
    assert_as_expected(tbsearch.segment("recordings/synthetic.csv", "jobs/detector"), "detector")


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_classifier_loads_as_an_mlflow_model(name):
    tested = tbsearch.load(f"jobs/{name}").predictions.query("outer_fold == 1")
    model = mlflow.pyfunc.load_model(f"jobs/{name}/models/fold_1")
    scores = model.predict(read_rows(Path("patients/synthetic.csv"))).set_index("patient")
    np.testing.assert_allclose(scores["score"][tested["patient"]], tested["score"], atol=1e-5)


def test_a_detector_loads_as_an_mlflow_model():
    manifest = Path("recordings/synthetic.csv")
    found = mlflow.pyfunc.load_model("jobs/detector/models/fold_1").predict(read_rows(manifest))
    expected = tbsearch.segment(manifest, "jobs/detector", fold=1)
    assert len(found) and found[["start", "end"]].equals(expected[["start", "end"]])


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_is_extended_and_keeps_its_first_results(cluster, name):
    before = tbsearch.load(f"jobs/{name}")
    trials, key = before.trials, "sfs.max_features" if name == "forward" else "search.trials"
    after = tbsearch.resume(before.path, **{key: 3})
    assert len(after.trials.merge(trials, on=["outer_fold", "trial", "dev_auc"])) == len(trials)
    assert len(after.trials) > len(trials) and "failed" not in set(after.trials["status"])
    assert json.loads((before.path / "earlier/1/results.json").read_text()) == before.summary


@pytest.mark.tune
def test_a_stopped_run_resumes_to_the_undisturbed_result(cluster):
    assert tbsearch.status("jobs/stopped").state == "stopped"
    assert_as_expected(tbsearch.resume("jobs/stopped").predictions, "stopped")


def test_an_audit_grows(cluster):
    before = json.loads(Path("jobs/estimator/audits/permutation/audit.json").read_text())
    after = tbsearch.audit("permutation", "jobs/estimator", repeats=3)
    assert after["repeats"][:2] == before["repeats"] and len(after["repeats"]) == 3


def test_pretrained_weights_and_a_space_file_give_the_same_search(cluster):
    assert tbsearch.resume("jobs/weights").name == "weights"
    keys = {"train.pretrained": True, "pretrain.weights": "jobs/weights"}
    result = tbsearch.run("spaces/pretrained.yaml", "patients/synthetic.csv", **keys)
    assert_as_expected(result.predictions, "pretrained")


def test_a_later_format_or_a_damaged_record_is_refused_by_name():
    file = Path("jobs/svm/results.json")
    stored = json.loads(file.read_text())
    for change, message in [({"format": 99}, "has format 99"), ({"folds": 3}, "is damaged: folds")]:
        file.write_text(json.dumps(stored | change))
        with pytest.raises(tbsearch.InputError, match=f"results.json {message}"):
            tbsearch.report("jobs/svm")


def test_no_stored_file_names_a_machine_path():
    for file in STORED.parent.glob("format*/**/*"):
        if file.is_file() and file.suffix != ".safetensors":
            assert not re.search(
                r"(^|[\s'\"\[,]|///)/[a-z]{3,}/", file.read_text("utf-8", "ignore")
            ), file


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_is_exported(name):
    manifest = "recordings" if name == "detector" else "patients"
    exported = tbsearch.export(f"jobs/{name}", "model.onnx", data=f"{manifest}/synthetic.csv")
    assert exported.largest_difference < 1e-4 and exported.card.exists()
    assert not any("generated audio alone" in warning for warning in exported.warnings)
