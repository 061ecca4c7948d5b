"""What a screening study's reviewers ask for, from a run to its report."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics as sk

import tbsearch
from tbsearch.results.saved_model import SavedModel, threshold_under
from tests.helpers import POOLED, QUICK, make_cohort, read_rows, write_rows, write_space
from trainables.estimators import elastic_net

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def study(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("screening")
    rows = read_rows(make_cohort(folder, patients=122, coughs=1, effect=2, seconds=0.15))
    rows.loc[0, "path"], rows.loc[1, "path"] = "gone.wav", rows["path"][2]
    features = POOLED | {"pool": {"choice": ["mean", "mean_std"]}}
    space = write_space(folder / "space.yaml", model={"name": "ridge"}, features=features)
    keys = {"clinical.columns": "age,fever", "subgroups": "sex", "prevalence": 0.02}
    keys |= {"data.on_error": "skip", "report.enabled": True, "protocol.select": "ensemble"}
    manifest = write_rows(rows, folder / "synthetic.csv")
    run = tbsearch.run(space, manifest, out=folder / "run", **QUICK | keys)
    return run, rows[rows["patient"].isin(run.cohort["patient"])]


def decided(run, rule):
    """Each test patient's decision at the threshold of a rule, from the stored held-out scores."""
    table, share = run.predictions, 1 - float(rule)
    for fold in range(3):
        held_out = SavedModel.load(run.folder.model(fold)).held_out
        cut = np.quantile(held_out.as_applied[held_out.labels == 1], share, method="weibull")
        table.loc[table["outer_fold"] == fold, "decision"] = (table["score"] >= cut).astype(int)
    return table["label"], table["decision"]


def decided_by_predict(run, rule):
    """Each test patient's decision at the threshold that `predict` takes a rule to mean."""
    table = run.predictions
    for fold in range(3):
        model = SavedModel.load(run.folder.model(fold))
        cut = threshold_under(rule, model.held_out, model.calibration)
        table.loc[table["outer_fold"] == fold, "decision"] = (table["score"] >= cut).astype(int)
    return table["label"], table["decision"]


def test_each_who_target_is_judged_at_the_threshold_that_it_names(study):
    summary = study[0].summary
    assert len(summary["who_tiers"]) == 3 and summary["who"]["rule"] == "margin:0.9/0.7"
    for who in [summary["who"], *summary["who_tiers"].values()]:
        if who["rule"].startswith("margin"):
            pair = decided_by_predict(study[0], who["rule"])
        else:
            pair = decided(study[0], who["sensitivity"]["target"])
        assert who["sensitivity"]["value"] == pytest.approx(sk.recall_score(*pair))
        assert who["specificity"]["value"] == pytest.approx(sk.recall_score(*pair, pos_label=0))
    assert summary["who"]["sensitivity"]["value"] > summary["metrics"]["sensitivity"]["mean"]


def test_a_rule_that_aims_higher_can_show_the_target(search):
    space = write_space(model={"name": "logistic"}, features=POOLED, threshold="sensitivity:0.95")
    assert search(space).summary["who"]["rule"] == "sensitivity:0.95"


def test_the_sounds_added_value_and_the_yield_are_reported(study):
    run, _ = study
    fusion = run.summary["fusion"]
    aucs = run.predictions.groupby("outer_fold").apply(
        lambda own: (
            sk.roc_auc_score(own["label"], own["fused_score"])
            - sk.roc_auc_score(own["label"], own["clinical_score"])
        )
    )
    assert (
        0 < fusion["added_auc"]["ci"][0] < fusion["added_auc"]["mean"] == pytest.approx(aucs.mean())
    )
    own, rare = run.summary["yields"][:2]
    assert own["ppv"]["mean"] == pytest.approx(sk.precision_score(*decided(run, 0.9)))
    assert rare["cases_missed"]["mean"] == pytest.approx(
        20 - 20 * sk.recall_score(*decided(run, 0.9))
    )
    tbsearch.report(run.path, prevalence=0.04)
    again = tbsearch.load(run.path).summary["yields"]
    assert again[0] == own and again[1]["cases_missed"]["mean"] == pytest.approx(
        2 * rare["cases_missed"]["mean"]
    )


def test_the_cohort_is_described_by_label_with_its_flow(study):
    run, rows = study
    flow, summary = run.summary["flow"], run.summary
    assert (flow["rows"], flow["patients"], flow["positive"] + flow["negative"]) == (
        122,
        122,
        len(rows),
    )
    assert flow["rows_left_out"] == {
        "unreadable or missing audio": 1,
        "copied audio": 121 - len(rows),
    }
    described = {(row["column"], row.get("level")): row for row in summary["characteristics"]}
    ages = pd.to_numeric(rows["age"]).groupby(rows["label"])
    assert [own[1] for own in described["age", None]["quartiles"]] == ages.median().tolist()
    assert described["age", "(missing)"]["counts"] == (ages.size() - ages.count()).tolist()
    assert (
        described["sex", "male"]["counts"]
        == pd.crosstab(rows["label"], rows["sex"])["male"].tolist()
    )
    for group in summary["subgroups"]["sex"] + summary["site"]["sites"]:
        found = round(group["sensitivity"] * group["positive"])
        low, high = stats.binomtest(found, group["positive"]).proportion_ci(method="wilson")
        assert (
            low - 0.07 < group["sensitivity_ci"][0] <= low
            and high <= group["sensitivity_ci"][1] + 1e-9
        )


def test_the_report_leads_with_the_answer_and_says_only_what_was_done(study):
    page = html.unescape(study[0].folder.report.read_text())
    first, *folded = re.split(r"<details(?! open)", page)
    assert all(text in first for text in ("Added by the sound", "WHO triage target", "Test AUC"))
    assert "<table" not in first and len(folded) >= 6
    assert "Mel bands, mean and deviation; " in page
    for figure in ("Decision curve", "From the manifest to the patients analysed"):
        assert f'alt="{figure}"' in page
    for unused in (
        "halving",
        "over their clips",
        "PyTorch",
        "Parzen",
        "final model",
        "synthetic-0",
    ):
        assert unused not in page


def test_a_warning_names_patients_on_the_screen_alone(search, noisy):
    rows = read_rows(noisy).rename(columns={"patient": "record_id"}).assign(redcap_event_name="a")
    rows.loc[rows["record_id"] == "synthetic-00007", "path"] = ""
    with pytest.warns(UserWarning, match="no file: 1 record. This concerns synthetic-00007"):
        run = search(write_space(model={"name": "logistic"}, features=POOLED), {}, write_rows(rows))
    assert "Left out, for having no file: 1 record." in run.summary["warnings"]


def test_a_solver_that_stops_early_is_warned_of(search, monkeypatch):
    monkeypatch.setattr(elastic_net, "_MAX_NEWTON_STEPS", 2)
    run = search(write_space(model={"name": "logistic"}, features=POOLED))
    assert "logistic stopped before it converged, in 3 trials" in " ".join(run.summary["warnings"])
