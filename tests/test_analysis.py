"""Audits and explanations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from mlflow import MlflowClient

import tbsearch
from tbsearch.analysis import variations
from tbsearch.cli.main import main
from tbsearch.data.synthetic import BAND_HZ
from tbsearch.features.filterbanks import band_edges
from tbsearch.progress import Watcher
from tbsearch.search.configuration import configure
from tbsearch.search.fold_search import FoldSearch
from tbsearch.workflow.study import load_study
from tests.helpers import POOLED, SMALL_FEATURES, make_cohort, write_space
from trainables.networks.transformer import Transformer

LOGISTIC = {"model": {"name": "logistic"}, "features": POOLED, "folds": {"kind": "holdout"}}
NETWORK = {
    "train": {"epochs": 5, "lr": 0.02, "batch_size": 8, "scale": "standard"},
    "folds": {"kind": "holdout"},
}


@pytest.fixture
def study(cohort):
    return load_study(configure("logistic", {"data": cohort}), Watcher())


def shape(study):
    """How many patients of each class each fold tests, and holds out where."""
    labels = study.dataset.patients["label"]
    return [
        (
            sorted(labels[f.test]),
            sorted(zip(f.development, labels[f.development.index], strict=True)),
        )
        for f in study.splits
    ]


def test_shuffling_moves_labels_between_patients_and_keeps_the_splits_stratified(study):
    shuffled, labels = variations.shuffled(study, 0), study.dataset.patients["label"]
    assert shuffled.dataset.rows.groupby("patient")["label"].nunique().eq(1).all()
    assert 0.3 < (shuffled.dataset.patients["label"] != labels).mean() < 0.7
    assert shape(shuffled) == shape(study) and shuffled.dataset.clips == study.dataset.clips
    assert not variations.shuffled(study, 1).dataset.rows.equals(shuffled.dataset.rows)


def test_a_learning_curve_takes_nested_shares_and_keeps_the_test_patients(study):
    small, large = (variations.thinned(study, share, 0).splits[0] for share in (0.2, 0.6))
    whole = study.splits[0]
    assert (
        set(small.development.items())
        < set(large.development.items())
        < set(whole.development.items())
    )
    assert len(large.development) / len(whole.development) == pytest.approx(0.6, abs=0.05)
    assert small.test == whole.test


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
    assert all(
        title in run.folder.report.read_text() for title in ("Other splits", "Learning curve")
    )


def test_a_networks_explanations_point_at_the_planted_band(search):
    run = search(
        write_space(
            model={"name": "bilstm_attention", "width": 8}, features=SMALL_FEATURES, **NETWORK
        )
    )
    values = {
        kind: pd.read_csv(tbsearch.explain(kind, run.path) / "values.csv")
        for kind in ("attention", "idealised", "embeddings")
    }
    np.testing.assert_allclose(
        values["attention"].groupby("row")["weight"].sum(), [1] * 6, atol=1e-5
    )
    raised = (values["idealised"]["positive"] - values["idealised"]["negative"]).idxmax()
    assert BAND_HZ[0] < band_edges("slaney", 12, 16000)[raised + 1] < BAND_HZ[1]
    assert set(values["embeddings"]["patient"]) == set(run.predictions["patient"])
    assert tbsearch.report(run.path).read_text().count("<figure>") == 5 + 3
    for kind, need in (("filters", "needs sincnet"), ("bands", "needs a forward search")):
        with pytest.raises(tbsearch.InputError, match=need):
            tbsearch.explain(kind, run.path)


def test_a_transformers_attention_is_what_its_last_layer_applies():
    torch.manual_seed(0)
    network, frames = Transformer(3, heads=1, layers=2, width=8).eval(), torch.randn(1, 5, 3)
    last, seen = network.encoder.layers[-1], []
    last.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0]))
    network(frames, torch.tensor([5]))
    query, key, _ = (seen[0] @ last.self_attn.in_proj_weight.T + last.self_attn.in_proj_bias).chunk(
        3, 1
    )
    expected = (key[1:] @ query[0] / 8**0.5).softmax(0)
    torch.testing.assert_close(network.attend(frames, torch.tensor([5]))[1][0], expected)


def test_a_waveform_models_idealised_coughs_can_be_heard(search, published):
    keys = {"model.weights": published / "wav2vec2", "model.head": "linear", "augment.speed": False}
    run = search(
        "wav2vec2",
        keys | {"search.trials": 1, "train.epochs": 1, "train.lr": 0.01, "folds.kind": "holdout"},
    )
    folder = tbsearch.explain("idealised", run.path)
    negative, positive = (
        soundfile.read(folder / f"{name}.wav")[0] for name in ("negative", "positive")
    )
    assert 0.1 * 16000 < len(positive) < 0.4 * 16000 and np.abs(positive - negative).max() > 0.1


def test_bands_are_those_of_the_winners(search):
    run = search(write_space(**LOGISTIC, sfs={"max_features": 2}))
    first = pd.read_csv(tbsearch.explain("bands", run.path) / "values.csv").iloc[0]
    assert BAND_HZ[0] < first["hz"] < BAND_HZ[1]


def test_sincnets_filters_move_and_a_detectors_frames_are_mapped(search, recordings, monkeypatch):
    monkeypatch.setattr("tbsearch.analysis.explanations._MOST_POINTS", 100)
    keys = {f"model.{key}": 4 for key in ("filters", "channels", "dense")}
    keys |= {"search.trials": 1, "train.epochs": 1, "folds.kind": "holdout"}
    run = search("detect_sincnet", keys, recordings)
    filters = pd.read_csv(tbsearch.explain("filters", run.path) / "values.csv")
    assert 0 < (filters["low_hz"] - filters["initial_low_hz"]).abs().max() < 20
    assert set(pd.read_csv(tbsearch.explain("embeddings", run.path) / "values.csv")["label"]) == {
        0,
        1,
    }
