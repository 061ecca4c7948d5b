"""What the release with format 2 stored still opens, and gives what that release gave.

`record_format2.py` made the files, from synthetic data.
"""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import tbsearch
from tests.compatibility.cohorts import write_cohorts
from tests.compatibility.test_format1 import assert_as_expected
from tests.helpers import read_rows

STORED = Path(__file__).parent / "format2"
FINISHED = ["auto", "ensemble", "budget"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def stored(in_scratch_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    write_cohorts(Path.cwd())


def test_the_stored_winners_use_what_the_format_added():
    def model(name):
        return json.loads(Path(f"jobs/{name}/models/fold_0/model.json").read_text())

    encoders = {member["params"]["features.encoder"] for member in model("auto")["ensemble"]}
    assert encoders == {None, "yamnet"}
    assert model("ensemble")["ensemble"] and "fused" in model("ensemble")["tables"]
    assert tbsearch.load("jobs/budget").trials["megabytes"].max() > 0.06


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_loads_and_reports(name):
    stored = json.loads(Path(f"jobs/{name}/results.json").read_text())
    result = tbsearch.load(f"jobs/{name}")
    assert result.summary == stored == tbsearch.resume(result.path).summary
    assert f"{stored['metrics']['auc']['mean']:.3f}" in tbsearch.report(result.path).read_text()


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_predicts_the_same_scores(name):
    prediction = tbsearch.predict(f"jobs/{name}", "strangers/synthetic.csv")
    assert_as_expected(prediction.table, name)
    assert set(pd.read_csv(f"expected/{name}.csv")) <= set(prediction.table)
    expected = json.loads(Path(f"expected/{name}.summary.json").read_text())
    assert prediction.summary["threshold"] == expected["threshold"]
    assert set(prediction.summary) >= set(expected)


@pytest.mark.parametrize("name", FINISHED)
def test_a_winner_loads_as_an_mlflow_model(name):
    tested = tbsearch.load(f"jobs/{name}").predictions.query("outer_fold == 1")
    model = mlflow.pyfunc.load_model(f"jobs/{name}/models/fold_1")
    scores = model.predict(read_rows(Path("patients/synthetic.csv"))).set_index("patient")
    np.testing.assert_allclose(scores["score"][tested["patient"]], tested["score"], atol=1e-4)


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_is_exported(name):
    exported = tbsearch.export(f"jobs/{name}", "model.onnx", data="patients/synthetic.csv")
    assert exported.largest_difference < 1e-3 and exported.card.exists()
    assert not any("generated audio alone" in warning for warning in exported.warnings)


@pytest.mark.parametrize("name", ["ensemble", "budget"])
def test_a_run_is_extended_and_keeps_its_first_results(cluster, name):
    before = tbsearch.load(f"jobs/{name}")
    trials = before.trials
    after = tbsearch.resume(before.path, search={"trials": len(trials) // 2 + 1})
    assert len(after.trials.merge(trials, on=["outer_fold", "trial", "dev_auc"])) == len(trials)
    assert len(after.trials) == len(trials) + 2 and "failed" not in set(after.trials["status"])
    assert json.loads((before.path / "earlier/1/results.json").read_text()) == before.summary


def test_auto_is_searched_again_from_its_stored_configuration(cluster):
    before = tbsearch.load("jobs/auto").predictions
    for name in ("results.json", "winners.json", "journal.jsonl"):
        Path("jobs/auto", name).unlink()
    pd.testing.assert_frame_equal(tbsearch.resume("jobs/auto").predictions, before, atol=1e-4)


def assert_the_undisturbed_search(result):
    assert_as_expected(result.predictions, "stopped")
    columns = ["outer_fold", "trial", "status", "epochs", "model.C", "train.lr"]
    expected = pd.read_csv("expected/stopped.trials.csv")
    pd.testing.assert_frame_equal(result.trials[columns], expected[columns])


def test_a_stopped_run_resumes_to_the_undisturbed_result(cluster):
    assert tbsearch.status("jobs/stopped").unfinished
    assert_the_undisturbed_search(tbsearch.resume("jobs/stopped"))


def test_the_same_seed_proposes_and_prunes_the_same_candidates(cluster):
    keys = {"folds.outer": 2, "folds.inner": 2, "search.parallel": 1, "protocol.bootstrap": 100}
    keys |= {"mlflow.enabled": False, "report.enabled": False}
    assert_the_undisturbed_search(
        tbsearch.run("spaces/stopped.yaml", "patients/synthetic.csv", **keys)
    )
