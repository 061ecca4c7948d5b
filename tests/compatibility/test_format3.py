"""What the release with format 3 stored still opens, and gives what that release gave.

`record_format3.py` made the files, from synthetic data.
"""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import tbsearch
from tbsearch.config.settings import SyntheticSettings
from tbsearch.results.config import RunConfig
from tbsearch.workflow.extension import extension_entry
from tbsearch.workflow.run_config import write_config
from tests.compatibility.cohorts import write_cohorts
from tests.compatibility.test_format1 import assert_as_expected
from tests.helpers import read_rows

STORED = Path(__file__).parent / "format3"
FINISHED = ["final", "sites"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def stored(in_scratch_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    write_cohorts(Path.cwd())


def was_corrected(key, parent):
    """That release judged WHO's targets at other thresholds, and gave rates wider intervals."""
    rates = ("sensitivity", "specificity", "coverage", "accuracy", "unsure", "f1")
    is_rate = any(rate in f"{parent}.{key}" for rate in rates)
    return key in ("who", "who_tiers", "yields") or (key.endswith("ci") and is_rate)


def assert_alike(now, before, name=""):
    if isinstance(before, dict):
        assert before.keys() <= now.keys()
        for key in before.keys() - {"format"}:
            if not was_corrected(key, name):
                assert_alike(now[key], before[key], f"{name}.{key}")
    elif isinstance(before, list):
        for pair in zip(now, before, strict=True):
            assert_alike(*pair, name)
    else:
        assert now == pytest.approx(before, abs=1e-3), name


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_loads_reports_and_is_exported(name):
    stored = json.loads(Path(f"jobs/{name}/results.json").read_text())
    result = tbsearch.load(f"jobs/{name}")
    assert result.summary == stored == tbsearch.resume(result.path).summary
    assert f"{stored['metrics']['auc']['mean']:.3f}" in tbsearch.report(result.path).read_text()
    exported = tbsearch.export(result.path, "model.onnx", data="patients/synthetic.csv")
    assert not any("generated audio alone" in warning for warning in exported.warnings)


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_predicts_and_validates_as_it_did(name):
    prediction = tbsearch.predict(f"jobs/{name}", "strangers/synthetic.csv", out="scores.csv")
    assert_as_expected(prediction.table, name)
    assert list(prediction.table) == list(pd.read_csv(f"expected/{name}.csv"))
    assert_alike(prediction.summary, json.loads(Path(f"expected/{name}.summary.json").read_text()))
    compared = tbsearch.compare(f"expected/{name}.csv", "scores.csv")
    assert compared.figures["difference"].tolist() == [0, 0]


def test_a_winner_loads_as_an_mlflow_model():
    tested = tbsearch.load("jobs/final").predictions.query("outer_fold == 1")
    model = mlflow.pyfunc.load_model("jobs/final/models/fold_1")
    scores = model.predict(read_rows(Path("patients/synthetic.csv"))).set_index("patient")
    np.testing.assert_allclose(scores["score"][tested["patient"]], tested["score"], atol=1e-4)


@pytest.mark.parametrize("name", FINISHED)
def test_without_the_keys_for_levels_a_new_run_gives_the_same_results(cluster, name):
    keys = {"folds.outer": 2, "folds.inner": 2, "search.parallel": 1, "protocol.bootstrap": 100}
    keys |= {"mlflow.enabled": False, "report.enabled": False}
    before = tbsearch.load(f"jobs/{name}")
    now = tbsearch.run(f"spaces/{name}.yaml", "patients/synthetic.csv", **keys)
    assert now.splits.equals(before.splits) and list(now.summary) == list(before.summary)
    pd.testing.assert_frame_equal(now.predictions, before.predictions, atol=1e-4)
    assert_alike(now.summary, before.summary)


def test_a_run_is_extended_and_keeps_its_first_results(cluster):
    before = tbsearch.load("jobs/final")
    after = tbsearch.resume(before.path, search={"trials": 4})
    assert len(after.trials) == 8 and set(after.trials["status"]) == {"complete"}
    assert json.loads((before.path / "earlier/1/results.json").read_text()) == before.summary


def test_what_an_extension_set_aside_loads_even_if_it_never_finished(cluster):
    before = tbsearch.predict("jobs/final", "patients/synthetic.csv").table
    run = tbsearch.load("jobs/final")
    config = run.folder.read_config()
    config.extensions.append(extension_entry(run.folder, {"search.trials": [2, 4]}))
    write_config(run.folder, config)
    run.folder.earlier(1).mkdir(parents=True)
    for path in filter(Path.exists, run.folder.outcomes):  # That release moved these alone.
        path.rename(run.folder.earlier(1) / path.name)
    for model in ("jobs/final", "jobs/final/earlier/1"):
        assert tbsearch.load(model).summary == run.summary
        assert tbsearch.predict(model, "patients/synthetic.csv").table.equals(before)
    with pytest.raises(tbsearch.InputError, match="without its settings"):
        tbsearch.report("jobs/final/earlier/1")
    assert tbsearch.resume("jobs/final").path == run.path.absolute()


def test_a_stopped_run_resumes_to_the_undisturbed_result(cluster):
    assert tbsearch.status("jobs/stopped").state == "stopped"
    assert_as_expected(tbsearch.resume("jobs/stopped").predictions, "stopped")


def test_a_synthetic_run_keeps_the_audio_that_it_had():
    assert not RunConfig.read(
        STORED / "jobs/final/config.yaml"
    ).parsed_settings.synthetic.equal_peaks
    assert SyntheticSettings().equal_peaks
