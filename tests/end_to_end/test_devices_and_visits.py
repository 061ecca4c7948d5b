"""Synthetic studies with devices, visits and kinds of negative, through every command."""

import json
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch import InputError
from tbsearch.analysis.variations import shuffled
from tbsearch.base.progress import Listener
from tbsearch.spaces.configuration import configure
from tbsearch.workflow.inputs import load_inputs
from tbsearch.workflow.pretrainers import make_pretrainer
from tests.helpers import POOLED, SMALL_FEATURES, make_cohort, read_rows, write_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RIDGES = {
    "model": {"name": "ridge", "alpha": {"choice": [0.3, 3]}},
    "features": POOLED,
    "train": {"scale": "standard", "per_patient": True},
    "protocol": {"select": "ensemble"},
}
KEYS = {"data.visit": "seen", "data.device": "phone"}
KEYS |= {"data.positive": "tb", "data.negative": "other_disease,healthy"}
DATES = {"1": "2031-01-17", "2": "2031-03-29"}
EXAM = ["patient", "visit", "device"]
SHORT = {"coughs": 1.5, "seconds": 0.1}


def recorded(folder, seed=0, patients=48):
    """Two visits on three phones, of which a fifth of the exams are missing."""
    shape = {"visits": 2, "devices": 3, "negatives": 2, "effect": 3}
    rows = read_rows(make_cohort(folder, seed, patients=patients, **shape, **SHORT))
    rows = rows.assign(patient=f"{seed}x" + rows["patient"], visit=rows["visit"].map(DATES))
    kept = rows.groupby(EXAM)["path"].transform(
        lambda own: sum(map(ord, own.iloc[0][-30:])) % 5 > 0
    )
    rows = rows[kept.astype(bool)].rename(columns={"visit": "seen", "device": "phone"})
    return write_rows(rows, folder / "synthetic.csv")


@pytest.fixture(scope="module")
def run(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    keys = {"clinical.columns": "age,fever", "subgroups": "sex,phone", "conformal": 0.8}
    keys |= {"protocol.final": True, "protocol.bootstrap": 200, "search.parallel": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return tbsearch.run(write_space(**RIDGES), recorded(folder), out="run", **KEYS, **keys)


@pytest.fixture
def manifest(run):
    return run.path.parent / "synthetic.csv"


def weights_of(table):
    return 1 / table.groupby(["patient", "visit"])["device"].transform("size")


def test_each_exam_is_scored_and_each_visit_weighs_one(run, manifest):
    table, rows = run.predictions, read_rows(manifest)
    assert list(table)[:5] == ["outer_fold", *EXAM, "label"]
    assert sorted(table[EXAM].to_numpy().tolist()) == sorted(
        rows[["patient", "seen", "phone"]].drop_duplicates().to_numpy().tolist()
    )
    assert table.groupby("patient")["outer_fold"].nunique().max() == 1
    assert table.groupby("patient")["label"].nunique().max() == 2
    assert len(run.splits) == 3 * 48 and weights_of(table).nunique() > 1
    aucs = [
        roc_auc_score(own["label"], own["score"], sample_weight=weights_of(own))
        for _, own in table.groupby("outer_fold")
    ]
    assert run.folds["auc"].tolist() == pytest.approx(aucs)
    positive = table[table["label"] == 1]
    found = np.average(positive["answer"] != "negative", weights=weights_of(positive))
    assert run.record.conformal.positive_coverage.mean == pytest.approx(found, abs=0.03)
    most = rows.groupby(["patient", "seen", "phone"]).size().max()
    assert run.record.by_clips[-1].clips == most >= run.record.clips_to_record


def test_each_device_has_its_figures_and_their_agreement(run):
    table, found = run.predictions, run.record.device
    assert len(found.devices) == 3 and list(run.record.subgroups) == ["sex"]
    for device in found.devices:
        own = table[table["device"] == device.group]
        assert device.patients == own["patient"].nunique()
        assert device.sensitivity == pytest.approx(own["decision"][own["label"] == 1].mean())
    table["score"] -= table.groupby("outer_fold")["score"].transform("mean")
    pairs = table.merge(table, on=["patient", "visit"]).query("device_x != device_y")
    weights = 1 / pairs.groupby(["patient", "visit"])["score_x"].transform("size")
    same = np.average(pairs["decision_x"] == pairs["decision_y"], weights=weights)
    covariance = np.cov(pairs["score_x"], pairs["score_y"], aweights=weights)
    assert found.agreement.same_decision.mean == pytest.approx(same)
    assert found.agreement.correlation == pytest.approx(covariance[0, 1] / covariance[0, 0])
    assert not any("Device alone" in warning for warning in run.summary["warnings"])


def test_each_kind_of_negative_has_its_auc_and_specificity(run, manifest):
    kinds = read_rows(manifest).groupby(["patient", "seen"])["label"].first().rename("kind")
    table = run.predictions.join(kinds, on=["patient", "visit"])
    healthy, other = run.record.negatives
    for found in (healthy, other):
        own = table[table["kind"] == found.kind]
        cleared = np.average(own["decision"] == 0, weights=weights_of(own))
        assert found.specificity.mean == pytest.approx(cleared)
        folds = [f for _, f in table[table["kind"].isin(["tb", found.kind])].groupby("outer_fold")]
        aucs = [roc_auc_score(f["label"], f["score"], sample_weight=weights_of(f)) for f in folds]
        pairs = [weights_of(f).groupby(f["label"]).sum().prod() for f in folds]
        assert found.auc.mean == pytest.approx(np.average(aucs, weights=pairs))
    assert (healthy.kind, other.kind) == ("healthy", "other_disease")
    assert healthy.auc.mean > other.auc.mean + 0.1
    assert any("against other_disease" in warning for warning in run.summary["warnings"])


def test_the_report_and_mlflow_have_the_figures_but_no_visits_name(run):
    page = run.folder.report.read_text()
    for text in ("By device", "devices agree", "each kind of negative", "one visit on one device"):
        assert text in page
    client = mlflow.MlflowClient(f"sqlite:///{run.path.parent}/mlflow.db")
    experiment = client.get_experiment_by_name("tbsearch").experiment_id
    (parent,) = client.search_runs([experiment], "tags.role = 'search'")
    assert parent.data.params["data.device"] == "phone"
    assert parent.data.metrics["test_auc_against_healthy"] == run.record.negatives[0].auc.mean
    assert parent.data.metrics["test_auc_within_devices"] == run.record.device.within.mean
    published = [*run.folder.exports.iterdir(), *run.path.parent.glob("ml*/**/*.*")]
    for file in [run.folder.report, run.path.parent / "mlflow.db", *published]:
        assert file.is_dir() or not any(d.encode() in file.read_bytes() for d in DATES.values())


def test_predict_and_the_mlflow_model_score_each_exam_as_the_run_did(run, manifest):
    tested = run.predictions.query("outer_fold == 0")
    rows = read_rows(manifest)
    model = mlflow.pyfunc.load_model(str(run.folder.model(0)))
    standard = rows.rename(columns={"seen": "visit", "phone": "device"})
    for table in (
        tbsearch.predict(run.path, manifest, fold=0).table,
        tbsearch.predict(run.path, write_rows(standard), fold=0).table,
        model.predict(rows),
    ):
        assert list(table)[:4] == [*EXAM, "score"] and len(table) == len(run.predictions)
        both = tested.merge(table, on=EXAM)
        assert len(both) == len(tested) and both["warning"].str.contains("clip|audio").mean() < 0.1
        np.testing.assert_allclose(both["score_x"], both["score_y"], atol=1e-5)


def test_a_clinic_with_one_device_and_one_visit_needs_neither_column(run, manifest):
    rows = read_rows(manifest).query("phone == 'phone-b' and seen == @DATES['1']")
    table = tbsearch.predict(run.path, write_rows(rows.drop(columns=["seen", "phone"]))).table
    assert list(table)[:2] == ["patient", "score"] and len(table) == rows["patient"].nunique()
    assert (table["warning"] != "").mean() < 0.15


def test_an_external_validation_has_the_same_levels(run, tmp_path):
    strangers = recorded(tmp_path, seed=1, patients=24)
    for fold in (0, 1):
        prediction = tbsearch.predict(run.path, strangers, fold=fold, out=f"{fold}.csv")
    summary, table = prediction.record, pd.read_csv("1.predictions.csv")
    expected = roc_auc_score(table["label"], table["score"], sample_weight=weights_of(table))
    assert summary.metrics["auc"].mean == pytest.approx(expected)
    assert (summary.patients, summary.flow.analysed, summary.flow.exams) == (24, 24, len(table))
    assert len(summary.device.devices) == 3 and len(summary.negatives) == 2
    assert DATES["1"] not in prediction.report.read_text()
    assert "within_devices" in tbsearch.compare("0.csv", "1.csv").figures


def test_the_exported_model_scores_an_exam_as_the_run_did(run):
    exported = tbsearch.export(run.path, "model.onnx", fold=0, precision="int8")
    assert exported.test.auc == pytest.approx(run.folds["auc"][0])
    assert exported.test.largest_change < 0.05 and exported.test.patients == 16
    assert "one visit on one device" in exported.card.read_text()


def test_shuffling_moves_whole_patients_labels_and_keeps_their_splits_whole(manifest):
    inputs = load_inputs(configure("logistic", {"data": manifest} | KEYS), Listener())
    before, after = inputs.dataset.visits, shuffled(inputs, 0).dataset.visits
    assert (before["label"] != after["label"]).mean() > 0.2

    def histories(visits, patients):
        return sorted(visits.groupby("patient")["label"].agg(sorted)[patients].tolist())

    for old, new in zip(inputs.splits, shuffled(inputs, 0).splits, strict=True):
        assert histories(before, old.test) == histories(after, new.test)


@pytest.mark.parametrize("kind", ["permutation", "identity", "splits", "learning-curve"])
def test_every_audit_runs(search, manifest, kind):
    space = write_space(**RIDGES | {"model": {"name": "ridge"}})
    result = search(space, KEYS | {"folds.outer": 2, "folds.inner": 2}, manifest)
    repeats = 6 if kind == "permutation" else 1
    found = pd.DataFrame(tbsearch.audit(kind, result.path, repeats=repeats)["repeats"])
    aucs = found.groupby("condition")["auc"].mean()
    is_random = aucs.index.str.contains("Shuffled|^C")
    assert (aucs[is_random] < 0.65).all() and (aucs[~is_random] > 0.55).all() and len(aucs)


@pytest.mark.parametrize("model", ["ridge", "logistic", "bilstm"])
def test_three_like_devices_weigh_as_much_as_one(search, noisy, model):
    rows = read_rows(noisy).assign(phone="a")
    some = rows if model == "bilstm" else rows[rows["label"] == "1"]
    tripled = write_rows(pd.concat([rows, some.assign(phone="b"), some.assign(phone="c")]))
    sections = {"model": {"name": model}, "features": POOLED, "train": {"scale": "minmax"}}
    if model == "ridge":  # Its kernel is scaled by the rows' spread, which copies of some change.
        tripled = write_rows(pd.concat([rows.assign(phone=name) for name in "abc"]))
    if model == "bilstm":
        train = {"epochs": 2, "lr": 0.01, "batch_size": 512}
        sections |= {"model": {"name": model, "width": 4, "dropout": 0}, "train": train}
        sections["features"] = SMALL_FEATURES
    once, thrice = (
        search(write_space(**sections), keys, data)
        for keys, data in (({}, noisy), ({"data.device": "phone"}, tripled))
    )
    scores = thrice.predictions.query("device == 'a'")["score"]
    np.testing.assert_allclose(scores, once.predictions["score"], atol=2e-3)
    np.testing.assert_allclose(thrice.metrics.loc["auc"], once.metrics.loc["auc"], atol=0.01)
    assert thrice.record.clips_to_record == once.record.clips_to_record


def test_an_estimator_without_weights_is_given_a_share_of_each_visits_rows():
    from trainables.examples import Examples
    from trainables.learners.factory import make_learner
    from trainables.learners.interface import ModelSpec

    labels = np.repeat([0, 1], [300, 900])
    clips, shares = [np.zeros((1, 2), np.float32)] * 1200, np.where(labels, 1 / 3, 1)
    learner = make_learner(ModelSpec("knn"))
    learner.begin(Examples(clips, labels, np.arange(1200), shares=shares), 0)
    assert np.bincount(learner.table()[1]).tolist() == pytest.approx([300, 300], abs=40)


def test_a_device_that_tells_the_label_is_warned_of_and_balanced_away(search, tmp_path):
    shape = {"patients": 150, "devices": 3, "device_bias": 1, "effect": 0}
    manifest = make_cohort(tmp_path, **shape, coughs=1, seconds=0.1)
    found = tbsearch.check(manifest, **{"data.device": "device"})
    assert any("protocol.balance=device" in warning for warning in found.warnings)
    assert found.devices.set_index("device")["positive"].tolist() == [60, 0, 60, 60]
    plain, balanced = (
        search(write_space(**RIDGES), {"data.device": "device", "protocol.balance": how}, manifest)
        for how in ("none", "device")
    )
    # Half of each class is on a device of its own, and the other half ties.
    assert plain.record.device.alone.mean == pytest.approx(0.875)
    assert plain.record.metrics["auc"].mean > 0.7 > plain.record.device.within.mean
    assert any("Device alone gives AUC 0.875" in warning for warning in plain.summary["warnings"])
    assert balanced.record.dev_auc.mean < 0.65 < plain.record.dev_auc.mean
    assert balanced.record.metrics["auc"].mean < plain.record.metrics["auc"].mean - 0.1
    assert any("no weight" in warning for warning in balanced.summary["warnings"])


def test_balancing_refuses_visits_that_are_only_on_a_device_with_one_class(search, noisy):
    rows = read_rows(noisy)
    manifest = write_rows(rows.assign(phone=np.where(rows["label"] == "1", "a", "b")))
    with pytest.raises(InputError, match="device a has only positive patients"):
        search("logistic", {"data.device": "phone", "protocol.balance": "device"}, manifest)
    for key in ("protocol.balance", "folds.kind"):
        with pytest.raises(InputError, match=r"data\.device=NAME"):
            search("logistic", {key: "device"}, manifest)


def test_leaving_a_device_out_tests_one_in_each_fold(search, manifest):
    keys = KEYS | {"folds.kind": "device", "report.enabled": True}
    result = search(write_space(**RIDGES), keys, manifest)
    tested = result.predictions.groupby("outer_fold")["device"].agg(set).tolist()
    assert tested == [{"phone-a"}, {"phone-b"}, {"phone-c"}]
    assert result.predictions["patient"].nunique() == 48 and not result.record.device.agreement
    assert "trained on no clip from it" in result.folder.report.read_text()
    assert any("may not hold on the test device" in text for text in result.summary["warnings"])
    assert tbsearch.audit("permutation", result.path, repeats=1)["repeats"][0]["auc"] < 0.7


def test_the_synthetic_cohort_brings_the_keys_for_its_shape(cluster):
    shape = {"patients": 24, "visits": 2, "devices": 2, "sounds": 2, "negatives": 2, **SHORT}
    keys = {"synthetic": shape, "mlflow.enabled": False, "report.enabled": False}
    result = tbsearch.run(write_space(**RIDGES), **keys, folds={"outer": 2, "inner": 2})
    assert set(result.predictions) >= set(EXAM) and len(result.record.sounds) == 2
    levels = json.loads(Path(result.folder.model(0), "model.json").read_text())["levels"]
    assert levels == {"visit": "visit", "device": "device", "sound": "sound"}


def test_a_detector_refuses_the_keys(search, recordings):
    with pytest.raises(InputError, match=r"data\.device concerns patients' scores"):
        search("detect_baselines", {"data.device": "site"}, recordings)


def test_pre_training_hears_no_recording_that_a_left_out_devices_clips_were_cut_from(manifest):
    whole = read_rows(manifest)
    cut = write_rows(whole.assign(start=0.01, end=0.05), "cut.csv")
    corpus = write_rows(whole[["path", "patient"]], "corpus.csv")
    space = write_space(model={"name": "ssl_transformer"}, features=SMALL_FEATURES)
    keys = {"train.pretrained": True, "pretrain.task": "masked", "pretrain.data": corpus}
    keys |= KEYS | {"data": cut, "folds.kind": "device"}
    inputs = load_inputs(configure(space, keys), Listener())
    pretrainer = make_pretrainer(inputs, Path("scratch"), Listener())
    phone_of = whole.set_index("path")["phone"]
    for fold, used in zip(inputs.splits, pretrainer.folds, strict=True):
        phones = {phone_of[pretrainer.clips[n].recording.path] for n in used.positions}
        assert phones == set(whole["phone"]) - {fold.unseen.name}
