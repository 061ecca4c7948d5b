"""One run with hostile text in it: its report, its comparison, and its predictions."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.cli.main import main
from tbsearch.results.text_table import Table
from tbsearch.tasks.classification.tables import classifier_tables
from tests.browser import look_at_report
from tests.helpers import (
    POOLED,
    REAL_DATA,
    make_cohort,
    needs_real_data,
    read_rows,
    write_rows,
    write_space,
)

SITES = {
    "synthetic-north": '<script>document.title="x"</script> $a_$',
    "synthetic-south": "=1+1 & 5%",
}
SPACE = {
    "model": {"name": "logistic", "C": {"low": 1e-3, "high": 100, "log": True}},
    "features": POOLED,
}


@pytest.fixture(scope="module")
def run(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reported")
    rows = read_rows(make_cohort(folder, patients=60, coughs=2, effect=1.5, seconds=0.2))
    manifest = write_rows(rows.assign(site=rows["site"].map(SITES)), folder / "synthetic.csv")
    keys = {"threshold": "sensitivity:0.9", "calibration": "platt", "subgroups": "sex"}
    keys |= {"search.trials": 5, "clinical.columns": "age,fever", "out": folder / "run"}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return tbsearch.run(write_space(**SPACE), manifest, **keys)


@pytest.fixture
def manifest(run):
    return run.path.parent / "synthetic.csv"


def test_the_page_works_in_a_browser_with_no_other_file(run):
    seen = look_at_report(Path(shutil.copy(run.folder.report, "page.html")))
    assert (seen["scripts"], seen["title"], seen["figures"]) == (0, "run (synthetic data)", 8)
    parts = ["SYNTHETIC data", f"{run.metrics.loc['auc', 'mean']:.3f}", "WHO triage target"]
    parts += ["not a diagnosis", "Clinical fusion", *SITES.values(), "By sex", "What mattered"]
    parts += ["Winners", "Methods", "60 patients", "Platt"]
    assert re.search(".*".join(map(re.escape, parts)), seen["text"], re.DOTALL)


def test_a_rate_at_one_threshold_has_one_interval(run):
    """Here the model's own threshold is also the verdict's, and aims at WHO's sensitivity."""
    rule = "sensitivity:0.9"
    who = run.record.who.model_copy(update={"rule": rule})
    summary = run.record.model_copy(update={"who": who})
    rows = {
        (table.name, name): cells
        for table in classifier_tables(summary, rule)
        for name, *cells in table.rows
    }
    shown = rows["who", "Triage target"][2]
    assert rows["screening", f"Specificity at threshold={rule}"] == [shown]
    assert f"({rows['metrics', 'Specificity'][1]})" in shown


def test_exports_keep_text_as_text_and_name_no_patient(run):
    exports = run.folder.exports
    with (exports / "sites.csv").open(encoding="utf-8-sig") as file:
        assert {row[0] for row in csv.reader(file)} == {
            "site",
            SITES["synthetic-north"],
            "'=1+1 & 5%",
        }
    latex = (exports / "sites.tex").read_text()
    assert r"=1+1 \& 5\%" in latex and r"\$a\_\$" in latex and r"\textless{}script" in latex
    assert ElementTree.parse(exports / "roc.svg").getroot().tag.endswith("svg")
    for file in [run.folder.report, *exports.iterdir()]:
        assert "synthetic" in file.read_text().lower() and "synthetic-000" not in file.read_text()
    assert "-0.5,'-2+3" in Table("", "", ["a", "b"], [["-0.5", "-2+3"]]).csv()


def test_subgroups_can_be_added_afterwards(run, manifest):
    copy = shutil.copytree(run.path, "copy")
    assert "By age" in tbsearch.report(copy, subgroups="age", mlflow={"enabled": False}).read_text()
    groups = tbsearch.load(copy).summary["subgroups"]
    sexes = read_rows(manifest).groupby("patient")["sex"].first()
    assert {g["group"]: g["patients"] for g in groups["sex"]} == sexes.value_counts().to_dict()
    assert sum(" to " in g["group"] for g in groups["age"]) == 3 and not run.summary["warnings"]


def test_a_comparison_is_paired_and_refuses_other_splits(run, manifest, search, capsys):
    space, keys = write_space(**SPACE), {"model.C": 1}
    other = search(space, keys, manifest)
    figures = tbsearch.compare(run.path, other.path, run.path).figures
    both = run.predictions.assign(other=other.predictions["score"])
    cells = [
        cell[["other", "score"]].to_numpy() for _, cell in both.groupby(["outer_fold", "label"])
    ]

    def difference(*drawn):
        scores = [cell[rows] for cell, rows in zip(cells, drawn, strict=True)]
        wins = [(scores[n + 1][:, None] > scores[n]).mean(axis=(0, 1)) for n in (0, 2, 4)]
        return np.subtract(*np.mean(wins, axis=0))

    rows = [np.arange(len(cell)) for cell in cells]
    expected = stats.bootstrap(
        rows, difference, n_resamples=2000, method="percentile", rng=0
    ).confidence_interval
    ours = figures[["difference", "difference_low", "difference_high"]]
    stretched = difference(*rows) + 2**0.5 * (np.array(expected) - difference(*rows))
    assert ours.loc[1].tolist() == pytest.approx([difference(*rows), *stretched], abs=0.035)
    same, low, high = ours.loc[2]
    assert low < same == 0 < high and figures["parameters"].tolist() == [13] * 3
    assert figures["threshold"].tolist() == ["sensitivity:0.9", "eer", "sensitivity:0.9"]
    assert main(["compare", str(run.path), str(other.path), "out=t.tex"]) == 0
    assert (
        "itself a selection" in capsys.readouterr().out and "tabular" in Path("t.tex").read_text()
    )
    with pytest.raises(tbsearch.InputError, match="has other splits"):
        tbsearch.compare(run.path, search(space, keys | {"seed": 1}, manifest).path)


@pytest.mark.filterwarnings(
    "ignore:The model was trained on SYNTHETIC", "ignore:.*seen in training"
)
def test_one_folds_winner_repeats_its_predictions_without_ray_or_pickle(run, manifest):
    moved = shutil.copytree(run.path, "moved")
    forbid = "import sys, pickle; sys.modules['ray'] = None; pickle.load = pickle.loads = None"
    script = f"{forbid}; from tbsearch.cli.main import main; sys.exit(main())"
    words = ["predict", f"model={moved}", "fold=1", f"data={manifest}", "out=p.csv"]
    output = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    assert "40 of 60 patients were seen in training" in output.stdout, output.stderr
    assert (
        "not a diagnosis" in output.stdout
        and "not a diagnosis" in Path("p.summary.json").read_text()
    )
    expected = run.predictions.query("outer_fold == 1")[["patient", "score", "decision"]]
    ours = pd.read_csv("p.csv").drop(columns="warning")
    pd.testing.assert_frame_equal(
        ours[ours["patient"].isin(expected["patient"])].reset_index(drop=True),
        expected.reset_index(drop=True),
    )
    metrics = json.loads(Path("p.summary.json").read_text())["metrics"]
    assert metrics["auc"]["mean"] == pytest.approx(run.folds["auc"][1])


@pytest.mark.filterwarnings(
    "ignore:The model was trained on SYNTHETIC",
    "ignore:.*seen in training",
    "ignore:.* patients: ",
)
def test_all_winners_score_new_patients_and_know_old_audio_under_a_new_name(run, manifest):
    rows = read_rows(
        make_cohort(Path.cwd(), seed=1, patients=20, coughs=1, effect=1.5, seconds=0.2)
    )
    rows = pd.concat([rows, read_rows(manifest).head(1)]).assign(
        patient=[f"new {n:02}" for n in range(21)]
    )
    prediction = tbsearch.predict(run.path, new := write_rows(rows))
    singly = [tbsearch.predict(run.folder.model(n), new).table["score"] for n in range(3)]
    np.testing.assert_allclose(prediction.table["score"], np.mean(singly, axis=0))
    assert prediction.summary["seen_in_training"] == ["new 20"]
    expected = roc_auc_score(rows["label"][:20], prediction.table["score"][:20])
    assert prediction.summary["metrics"]["auc"]["mean"] == pytest.approx(expected)
    recoded = tbsearch.predict(run.path, write_rows(rows.assign(fever="1")))
    assert recoded.summary["warnings"][0].startswith("21 of 21 patients: fever has a value")
    unlabelled = tbsearch.predict(run.path, write_rows(rows.drop(columns="label")))
    assert unlabelled.table.equals(prediction.table) and "metrics" not in unlabelled.summary
    with pytest.raises(tbsearch.InputError, match=r"uses clinical columns.*has no column age"):
        tbsearch.predict(run.path, rows["path"].iloc[0])
    with pytest.raises(tbsearch.InputError, match="row 2: age 'old' is not a number"):
        tbsearch.predict(run.path, write_rows(rows.head(1).assign(age="old")))


def test_a_winner_is_an_mlflow_model_that_can_be_registered(run, manifest, monkeypatch):
    import mlflow

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{run.path.parent}/mlflow.db")
    (parent,) = mlflow.search_runs(
        experiment_names=["tbsearch"], filter_string="tags.role = 'search'"
    )["run_id"]
    assert "report.html" in [file.path for file in mlflow.MlflowClient().list_artifacts(parent)]
    mlflow.register_model(f"runs:/{parent}/models/fold_2", "screen")
    expected = run.predictions.query("outer_fold == 2")
    rows = pd.read_csv(manifest).loc[lambda table: table["patient"].isin(expected["patient"])]
    for address in ("models:/screen/1", str(run.folder.model(2))):
        scored = mlflow.pyfunc.load_model(address).predict(rows)
        np.testing.assert_allclose(scored[["score", "decision"]], expected[["score", "decision"]])


@needs_real_data
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The number of channels")
def test_the_real_confound_draws_a_warning(search):
    space = write_space(model={"name": "logistic"}, features=POOLED | {"size": 80})
    with pytest.warns(UserWarning, match="sample rate"):
        summary = search(space, data=REAL_DATA / "covid19-cough" / "clean.csv").summary
    assert summary["site"]["alone"]["mean"] == pytest.approx(0.747, abs=0.002)
    assert summary["warnings"][0].startswith("Site alone gives AUC 0.747")
