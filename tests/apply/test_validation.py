"""The final model, the user's threshold, and external validation."""

import json
import re
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from mlflow import MlflowClient
from sklearn.metrics import recall_score, roc_auc_score

import tbsearch
from tbsearch.results.saved_model import SavedModel
from tests.apply.clinic import NEW, STUDY, write_people
from tests.browser import look_at_report
from tests.helpers import POOLED, ROOT, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOGISTIC = {"name": "logistic", "C": {"choice": [0.1, 1, 9]}}


def test_nothing_of_the_final_model_reaches_the_nested_figures(search, noisy):
    space = write_space(model=LOGISTIC, features=POOLED, protocol={"select": "ensemble"})
    plain = search(space, {"search.trials": 2}, noisy)
    run = search(space, {"search.trials": 2, "protocol.final": True, "mlflow.enabled": True}, noisy)
    assert run.summary == plain.summary
    for name in ("predictions", "trials", "splits", "winners"):
        pd.testing.assert_frame_equal(getattr(run, name), getattr(plain, name))

    final = SavedModel.load(run.folder.model("final"))
    assert final.profile.patients == len(final.held_out.labels) == 60
    default, mean = (tbsearch.predict(run.path, noisy, **keys) for keys in ({}, {"fold": "all"}))
    assert default.summary["threshold"] == final.thresholds["audio"]
    assert default.table.equals(tbsearch.predict(run.folder.model("final"), noisy).table)
    assert mean.table.equals(tbsearch.predict(plain.path, noisy).table)
    assert len(default.summary["seen_in_training"]) == 60
    with pytest.raises(tbsearch.InputError, match=r"without protocol\.final"):
        tbsearch.predict(plain.path, noisy, fold="final")

    logged = MlflowClient(f"sqlite:///{Path.cwd()}/mlflow.db").search_runs(["1"])
    assert sum(float(r.data.tags.get("weight_final", 0)) for r in logged) == pytest.approx(1, 0.01)
    tbsearch.resume(run.path, search={"trials": 3})
    assert pd.read_csv(run.folder.final_trials)["status"].tolist() == ["complete"] * 3


def test_a_threshold_given_later_is_the_one_that_a_run_would_have(search, noisy):
    space = write_space(model=LOGISTIC, features=POOLED, calibration="platt")
    keys, rule = {"protocol.final": True, "clinical.columns": "age"}, "sensitivity:0.8"
    plain, aimed = (search(space, keys | own, noisy) for own in ({}, {"threshold": rule}))
    later, own = (
        tbsearch.predict(plain.path, noisy, threshold=rule),
        tbsearch.predict(aimed.path, noisy),
    )
    assert later.table.equals(own.table) and not later.table.equals(
        tbsearch.predict(plain.path, noisy).table
    )

    exported = tbsearch.export(plain.path, "model.onnx", threshold=rule)
    facts = onnxruntime.InferenceSession(exported.path).get_modelmeta().custom_metadata_map
    assert float(facts["threshold"]) == pytest.approx(own.summary["threshold"], abs=2e-6)
    rate = aimed.metrics.loc["sensitivity", "mean"]
    assert f"had a test sensitivity {rate:.3f}" in exported.card.read_text()


def test_a_stored_run_offers_the_thresholds_that_it_kept():
    run = ROOT / "tests/compatibility/format2/jobs/budget"
    people, kept = write_people(NEW[:2]), tbsearch.load(run).winners["thresholds"].str["target"]
    summary = tbsearch.predict(run, people, threshold="sensitivity:0.9").summary
    assert summary["threshold"] == pytest.approx(kept.mean())
    with pytest.raises(tbsearch.InputError, match=r"only the thresholds eer and sensitivity:0\.9"):
        tbsearch.predict(run, people, threshold="youden")


def test_the_figures_by_number_of_coughs_say_how_many_to_record(search):
    space = write_space(model={"name": "logistic"}, features=POOLED)
    run = search(space, {"report.enabled": True}, write_people(STUDY, takes=4))
    rows = pd.DataFrame(run.summary["by_clips"]).set_index("clips")
    assert list(rows.index) == [1, 2, 3, 4] and run.summary["clips_to_record"] == 4
    for name in ("auc", "sensitivity", "specificity"):
        assert rows.loc[4, name] == pytest.approx(run.metrics.loc[name, "mean"])
    single = run.summary["cough_metrics"]["auc"]["mean"]
    assert rows.loc[4, "auc"] > rows.loc[1, "auc"] == pytest.approx(single, abs=0.03)
    card = tbsearch.export(run.path, "model.onnx").card
    for text in (card.read_text(), run.folder.report.read_text()):
        assert "Record at least 4 clips" in text and f"{rows.loc[1, 'sensitivity']:.3f}" in text


def test_an_external_validation_is_a_full_result(screen):
    calls = iter(range(10**6))

    def some_faulty(clip, take):
        person = next(calls) // 3
        return clip * (0 if person < 2 else 1000 if person < 6 else 1)

    prediction = tbsearch.predict(screen.path, write_people(audio=some_faulty), out="scores.csv")
    summary, table = prediction.summary, prediction.table[2:]
    labels = np.array(NEW[2:]) % 2
    assert summary == json.loads(Path("scores.summary.json").read_text())
    assert summary["metrics"]["auc"]["mean"] == pytest.approx(roc_auc_score(labels, table["score"]))
    assert summary["patients"] == 28 and sorted(summary["warned"].values()) == [2, 4]
    with_warning, without = summary["by_warning"]
    assert with_warning["patients"] == 4
    assert without["sensitivity"] == pytest.approx(recall_score(labels[4:], table["decision"][4:]))
    assert set(summary["fusion"]) == {"audio", "clinical", "fused", "added_auc"}
    page = prediction.report.read_text()
    shown = set(re.findall(r'<table id="(\w+)"', page))
    assert shown >= {"cohort", "metrics", "fusion", "sites", "subgroups_1", "warned", "by_warning"}
    assert 'alt="Calibration"' in page and "person-" not in page


def test_a_validation_adds_its_patients_up_and_suspects_swapped_labels(screen):
    rows = pd.read_csv(write_people([*NEW, 0, 1], label=lambda rows: 1 - rows["label"]))
    rows.loc[rows["patient"] == "person-100", "path"] += ".missing"
    rows.loc[rows["patient"] == "person-101", "label"] = None
    rows.astype({"label": "Int64"}).to_csv("new.csv", index=False)
    prediction = tbsearch.predict(screen.path, "new.csv", out="s.csv", **{"data.on_error": "skip"})
    text = look_at_report(prediction.report)["text"]
    assert "28 new patients of 32" in text and set(re.findall(r"\d of (\d+) patients", text)) == {
        "32"
    }
    assert "Left out: 1 (nothing to score), 2 (seen in training), 1 (no label)." in text
    assert "such as a missing file" in text and "usable signal" not in text
    assert text.count("Worse than chance") == 1 and "labels may be swapped" in text


def test_a_subgroup_of_the_run_does_not_keep_anyone_from_being_scored(screen):
    people = write_people(fever=lambda rows: rows["patient"])
    summary = tbsearch.predict(screen.path, people).summary
    assert summary["patients"] == 30 and "subgroups" not in summary


def test_two_models_are_compared_on_one_new_cohort(screen):
    people, labels = write_people(), np.array(NEW) % 2
    first = tbsearch.predict(screen.path, people, out="final.csv")
    second = tbsearch.predict(screen.path, people, out="fold.csv", fold=0)
    aucs = [roc_auc_score(labels, each.table["score"]) for each in (first, second)]
    row = tbsearch.compare("final.csv", "fold.csv", out="table.csv").figures.iloc[1]
    assert row["difference_low"] < row["difference"] == pytest.approx(aucs[1] - aucs[0])

    tbsearch.predict(screen.path, write_people(NEW[:20]), out="fewer.csv")
    fewer = tbsearch.compare("final.csv", "fewer.csv")
    assert fewer.figures["difference"][1] == 0 and "leave out 10 patients" in fewer.warnings[0]
    tbsearch.predict(screen.path, write_people(label=lambda r: 1 - r["label"]), out="swapped.csv")
    tbsearch.predict(screen.path, write_people(label=""), out="plain.csv")
    for other, cause in [("swapped.csv", "different labels"), ("plain.csv", "no external valid")]:
        with pytest.raises(tbsearch.InputError, match=cause):
            tbsearch.compare("final.csv", other)
