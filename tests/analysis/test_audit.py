import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import tbsearch
from tbsearch.cli.main import main
from tbsearch.search.fold_search import FoldSearch
from tests.browser import look_at_report
from tests.helpers import POOLED, make_cohort, write_space
from tests.in_process import run_in_process

LOGISTIC = {"model": {"name": "logistic"}, "features": POOLED, "folds": {"kind": "holdout"}}


def test_a_permutation_audit_resumes_grows_and_is_logged(search, monkeypatch, capsys):
    run, record, calls = search(write_space(**LOGISTIC)), FoldSearch.record, []

    def stop_in_the_second_repeat(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise OSError("stopped")
        return record(*arguments)

    monkeypatch.setattr(FoldSearch, "record", stop_in_the_second_repeat)
    with pytest.raises(OSError, match="stopped"):
        tbsearch.audit("permutation", run.path, repeats=2)
    assert (
        main(
            [
                "audit",
                "permutation",
                str(run.path),
                "repeats=3",
                "mlflow.enabled=true",
                "report.enabled=true",
            ]
        )
        == 0
    )
    audit = json.loads((run.folder.audits / "permutation" / "audit.json").read_text())
    aucs = [repeat["auc"] for repeat in audit["repeats"]]
    assert len(calls) == 4 and max(aucs) < audit["observed"] == run.metrics.loc["auc", "mean"]
    assert "p = 0.25" in capsys.readouterr().out and "p = 0.25" in run.folder.report.read_text()
    assert [path.name for path in run.folder.audits.glob("*/*")] == ["audit.json"]
    store = MlflowClient(f"sqlite:///{Path.cwd()}/mlflow.db")
    (logged,) = store.search_runs(
        [store.get_experiment_by_name("tbsearch").experiment_id], "tags.role = 'audit'"
    )
    assert [
        m.value for m in store.get_metric_history(logged.info.run_id, "auc_Shuffled_labels")
    ] == aucs


def test_the_identity_audit_shows_what_patient_overlap_would_claim(search):
    cohort = make_cohort(Path.cwd(), patients=40, coughs=8, effect=0, seconds=0.3)
    space = write_space(
        **LOGISTIC | {"model": {"name": "knn", "n_neighbors": 3}, "features": POOLED | {"size": 40}}
    )
    audit = tbsearch.audit("identity", search(space, data=cohort).path, repeats=1)
    a, b, c, d = audit["repeats"]
    assert min(a["auc"], b["auc"]) > max(c["auc"], d["auc"], 0.75)
    assert [row["valid_as_performance"] for row in (a, b, c, d)] == [False, False, True, True]


@pytest.mark.slow
def test_the_other_audits_reach_the_report(search):
    run = search(write_space(**LOGISTIC), {"report.enabled": True})
    again = tbsearch.audit("splits", run.path, repeats=1)["repeats"][0]
    curve = pd.DataFrame(tbsearch.audit("learning-curve", run.path, repeats=1)["repeats"])
    assert again["development_patients"] == 68 and again["auc"] > 0.9
    np.testing.assert_allclose(curve["development_patients"], 68 * np.linspace(0.2, 1, 5), atol=2)
    text = look_at_report(run.folder.report)["text"]
    assert "Other splits" in text and "to 68 development patients" in text


@pytest.mark.tune
def test_repeats_side_by_side_equal_repeats_in_turn(search, noisy, monkeypatch):
    space = write_space(**LOGISTIC | {"model": {"name": "logistic", "C": {"choice": [0.01, 1]}}})
    with monkeypatch.context() as patch:
        patch.setattr("tbsearch.search.execution.tune_runner.run_experiment", run_in_process)
        first, second = (search(space, data=noisy).path for _ in range(2))
        patch.setattr("tbsearch.analysis.audit._at_once", lambda inputs: 1)
        in_turn = tbsearch.audit("permutation", first, repeats=4)
    assert tbsearch.audit("permutation", second, repeats=4) == in_turn
    assert len({row["auc"] for row in in_turn["repeats"]}) > 2
