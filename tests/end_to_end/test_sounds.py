"""A synthetic study of coughs and breaths that each tell the label, and vowels that do not."""

import json

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import soundfile
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch import InputError
from tbsearch.base.progress import Listener
from tbsearch.spaces.configuration import configure
from tbsearch.workflow.inputs import load_inputs
from tests.helpers import POOLED, SMALL_FEATURES, make_cohort, read_rows, write_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RIDGES = {
    "model": {"name": "ridge", "alpha": {"choice": [0.3, 3]}},
    "features": POOLED,
    "train": {"scale": "standard", "per_patient": True},
    "protocol": {"select": "ensemble"},
}
KIND = {"data.sound": "kind"}


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sounds")
    rows = read_rows(make_cohort(folder, patients=120, sounds=3, effect=2, coughs=1.5, seconds=0.1))
    return write_rows(rows.rename(columns={"sound": "kind"}), folder / "synthetic.csv")


@pytest.fixture(scope="module")
def run(cluster, manifest):
    keys = {"protocol.bootstrap": 200, "search.parallel": 1, "mlflow.enabled": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(manifest.parent)
        return tbsearch.run(write_space(**RIDGES), manifest, out="run", **KIND, **keys)


def test_each_kind_is_tried_and_the_report_says_what_it_gives(run):
    assert run.trials.groupby("features.sound").size().to_dict() == dict.fromkeys(
        ["breath", "cough", "vowel"], 6
    )
    found = {each.sound: each for each in run.record.sounds}
    assert found["cough"].alone.mean > 0.85 and found["breath"].alone.mean > 0.72
    assert (
        found["vowel"].alone.mean < found["breath"].alone.mean and 0 < found["vowel"].weight < 0.01
    )
    assert abs(found["vowel"].lost_without.mean) < 0.005 < found["cough"].lost_without.mean
    assert run.record.metrics["auc"].mean > found["cough"].alone.mean
    assert "By kind of sound" in run.folder.report.read_text()
    assert any("A kind of sound is lacking" in warning for warning in run.summary["warnings"])


def test_the_figure_of_a_kind_alone_is_what_predict_gives_on_that_kind(run, manifest):
    breaths = write_rows(read_rows(manifest).query("kind == 'breath'"))
    aucs, pairs = [], []
    for fold, tested in run.predictions.groupby("outer_fold"):
        table = tbsearch.predict(run.path, breaths, fold=fold).table
        both = tested[["patient", "label"]].merge(table)
        aucs.append(roc_auc_score(both["label"], both["score"]))
        pairs.append(both["label"].value_counts().prod())
        assert table["warning"].str.contains("There is no cough").all()
    (breath,) = (each for each in run.record.sounds if each.sound == "breath")
    assert breath.alone.mean == pytest.approx(np.average(aucs, weights=pairs))


def test_predict_warns_just_those_who_lack_a_kind(run, manifest):
    rows = read_rows(manifest)
    tested = run.predictions.query("outer_fold == 0")
    spelt_otherwise = rows.assign(kind=rows["kind"].str.upper())
    for table in (
        tbsearch.predict(run.path, manifest, fold=0).table,
        mlflow.pyfunc.load_model(str(run.folder.model(0))).predict(spelt_otherwise),
    ):
        table = table.set_index("patient")
        np.testing.assert_allclose(table["score"][tested["patient"]], tested["score"], atol=1e-5)
        lacking = rows.groupby("patient")["kind"].nunique() < 3
        assert table["warning"].str.contains("There is no").equals(lacking) and lacking.any()
        assert (table["warning"][~lacking] != "").mean() < 0.1


def test_predict_must_be_told_the_kinds_and_says_what_it_leaves_out(run, manifest):
    rows = read_rows(manifest).head(30)
    with pytest.raises(InputError, match=r"data\.sound=NAME"):
        tbsearch.predict(run.path, write_rows(rows.drop(columns="kind")))
    with pytest.raises(InputError, match="and no snore"):
        tbsearch.predict(run.path, write_rows(rows.assign(kind="snore")))
    with pytest.raises(InputError, match="segment= cuts coughs out of every clip"):
        tbsearch.predict(run.path, manifest, segment="energy")
    rows.loc[rows["patient"] == rows["patient"][0], "kind"] = "snore"
    prediction = tbsearch.predict(run.path, write_rows(rows))
    assert prediction.table["decision"][0] == -1 and (prediction.table["decision"][1:] >= 0).all()
    assert any("rows of snore" in warning for warning in prediction.summary["warnings"])


def test_the_exported_model_scores_and_warns_as_predict_does(run, manifest):
    exported = tbsearch.export(run.path, "model.onnx")
    session = onnxruntime.InferenceSession(exported.path)
    facts = session.get_modelmeta().custom_metadata_map
    kinds, texts = json.loads(facts["sounds"]), json.loads(facts["warnings"])
    rows = read_rows(manifest).head(120)
    rows = rows[(rows["kind"] != "cough") | (rows.groupby("patient").ngroup() % 3 > 0)]
    expected = tbsearch.predict(run.path, write_rows(rows)).table.set_index("patient")
    for patient, own in rows.groupby("patient"):
        clips = [soundfile.read(path, dtype="float32")[0] for path in own["path"]]
        lengths = np.array(list(map(len, clips)))
        audio = np.array([np.pad(clip, (0, lengths.max() - len(clip))) for clip in clips])
        inputs = {"audio": audio, "lengths": lengths}
        inputs["soundKinds"] = np.array(list(map(kinds.index, own["kind"])))
        score, code = session.run(["score", "warning"], inputs)
        assert score == pytest.approx(expected["score"][patient], abs=1e-3)
        assert (
            expected["warning"][patient].startswith(texts[str(code)])
            if code
            else not expected["warning"][patient]
        )
    assert session.run(["decision"], inputs | {"soundKinds": np.full(len(clips), 7)})[0] == -1
    assert "0 for breath, 1 for cough, 2 for vowel" in exported.card.read_text()


def test_a_single_winner_keeps_a_stand_in_for_each_other_kind(search, manifest):
    network = {"model": {"name": "bilstm", "width": 4}, "features": SMALL_FEATURES}
    keys = {"train.epochs": 2, "train.lr": 0.02, "protocol.refit": True, "folds.kind": "holdout"}
    result = search(write_space(**network), KIND | keys | {"protocol.aggregate": "vote"}, manifest)
    (winner,) = result.folder.read_winners()
    assert len({member.params["features.sound"] for member in winner.members}) == 3
    assert winner.members[0].weight > 0.99 and set(result.trials["status"]) == {"complete"}
    assert tbsearch.export(result.path, "model.onnx").largest_difference < 1e-3
    points = pd.read_csv(tbsearch.explain("embeddings", result.path) / "values.csv")
    kinds = read_rows(manifest)["kind"][points["row"] - 2]
    assert set(kinds) == {winner.params["features.sound"]}


def test_a_search_of_one_kind_needs_no_other_and_no_column(search, manifest):
    result = search(write_space(**RIDGES), KIND | {"features.sound": "Breath"}, manifest)
    assert [each.sound for each in result.record.sounds] == ["breath"]
    assert any("count with the audio score 0.5" in text for text in result.summary["warnings"])
    breaths = read_rows(manifest).query("kind == 'breath'").drop(columns="kind")
    bare, named = (
        tbsearch.predict(result.path, data).table for data in (write_rows(breaths), manifest)
    )
    assert bare.equals(named[named["decision"] >= 0].reset_index(drop=True))
    assert (
        "only this kind of sound: breath" in tbsearch.export(result.path, "m.onnx").card.read_text()
    )
    with pytest.raises(InputError, match="Did you mean breath"):
        search("logistic", KIND | {"features.sound": "breth"}, manifest)
    with pytest.raises(InputError, match=r"data\.sound=NAME"):
        search("logistic", {"features.sound": "breath"}, manifest)


def test_a_kind_that_one_class_lacks_is_a_shortcut_and_is_not_trained_on(search, manifest):
    gaps = write_rows(read_rows(manifest).query("kind != 'vowel' or label == '0'"))
    found = tbsearch.check(gaps, **KIND)
    assert found.shortcuts.set_index("name")["auc"]["lack of vowel"] > 0.9
    assert any("The lack of vowel alone predicts the label" in text for text in found.warnings)
    result = search(write_space(**RIDGES), KIND, gaps)
    assert set(result.trials.query("`features.sound` == 'vowel'")["status"]) == {"pruned"}
    assert any("No winner reads vowel" in warning for warning in result.summary["warnings"])


def test_nine_kinds_share_three_portfolios_and_each_gets_the_same_part(tmp_path):
    nine = make_cohort(tmp_path, patients=16, sounds=9, coughs=1, seconds=0.05)
    keys = {"data": nine, "data.sound": "sound", "features.kind": "mel,mfcc,cepstrum"}
    points = load_inputs(configure("auto", keys), Listener()).sampling.portfolio
    tried = pd.DataFrame(point.params for point in points).astype(str)
    assert len(tried) == 9 * 9 and tried["features.sound"].head(9).nunique() == 9
    views = tried.drop(columns="features.sound").drop_duplicates()
    assert len(views) == 9 and views["features.kind"].nunique() == 3


def test_a_forward_search_must_know_the_kinds_that_its_start_did(search, run, manifest):
    with pytest.raises(InputError, match=r"was run with data\.sound=kind"):
        search(write_space(**RIDGES), {"sfs.start": run.path, "sfs.max_features": 1}, manifest)
    one_ridge = write_space(**RIDGES | {"model": {"name": "ridge"}})
    with pytest.raises(InputError, match=r"Pin its keys \(features\.sound\)"):
        search(one_ridge, KIND | {"sfs.max_features": 1}, manifest)
