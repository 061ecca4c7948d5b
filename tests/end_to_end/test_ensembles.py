"""An ensemble of estimators and a network, through everything that a winner is used for."""

import re
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.cli.main import main
from tbsearch.data.cache import ArrayCache
from tbsearch.features.extraction import Extractor
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.weights import read_state
from tbsearch.search.fold_search import FoldSearch
from tests.helpers import POOLED, SMALL_FEATURES, open_dataset, read_rows, write_space

SPACE = {
    "portfolio": {
        "model": {"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}},
        "features": POOLED | {"pool": {"choice": ["mean", "percentiles"]}},
        "train": {"scale": "standard", "per_patient": True},
    },
    "model": {"name": "bilstm_attention", "width": {"choice": [4, 6]}},
    "features": SMALL_FEATURES,
    "train": {"epochs": 4, "lr": 0.02, "batch_size": 8, "scale": "standard", "keep_epoch": "last"},
    "search": {"scheduler": "none"},
    "protocol": {"select": "ensemble"},
    "folds": {"outer": 2, "inner": 3},
}


@pytest.fixture
def space():
    return write_space(**SPACE)


def test_an_ensemble_is_its_members_standardised_log_odds(search, space, noisy):
    result = search(space, {"search.trials": 5}, noisy)
    dataset = open_dataset(noisy)
    extractor, patients = (
        Extractor(dataset.clips, ArrayCache(Path("cache"), 1e9)),
        dataset.rows["patient"],
    )
    assert result.trials["model.name"].tolist() == (["ridge"] * 4 + ["bilstm_attention"]) * 2
    for fold, winner in enumerate(result.folder.read_winners()):
        model, total = SavedModel.load(result.folder.model(fold)), 0
        inner = patients.map(
            result.splits.query(f"outer_fold == {fold}").set_index("patient")["inner_fold"]
        ).to_numpy()
        assert len(winner.members) > 1 and sum(m.weight for m in winner.members) == pytest.approx(1)
        for entry, member in zip(winner.members, model.members, strict=True):
            scores = member.scores(extractor.originals).clip(1e-6, 1 - 1e-6)
            held_out = np.concatenate([scores[k, inner == k] for k in range(3)])
            (stored,) = read_state(
                result.folder.held_out_scores(f"fold{fold}-trial{entry.trial}")
            ).values()
            np.testing.assert_allclose(stored, held_out, atol=1e-5)
            total = (
                total
                + entry.weight * (logit(scores) - logit(held_out).mean()) / logit(held_out).std()
            )
        together = logit(model.scores(extractor.originals))
        assert np.corrcoef(together.ravel(), total.ravel())[0, 1] == pytest.approx(1)
        table = dataset.rows.assign(score=expit(together).mean(axis=0))
        tested = result.predictions.query(f"outer_fold == {fold}")
        np.testing.assert_allclose(
            table.groupby("patient")["score"].mean()[tested["patient"]], tested["score"], atol=1e-5
        )
        parts = [
            dataset.rows.assign(s=expit(together[k]))[inner == k]
            .groupby("patient")[["label", "s"]]
            .mean()
            for k in range(3)
        ]
        assert winner.dev_auc == pytest.approx(
            np.mean([roc_auc_score(p["label"], p["s"]) for p in parts])
        )
    assert len(list(result.path.glob("held_out/*"))) == 10


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_is_refitted_fused_reported_logged_explained_audited_and_moved(search, space, noisy):
    keys = {
        "search.trials": 5,
        "protocol.refit": True,
        "clinical.columns": "age,fever",
        "calibration": "platt",
    }
    keys |= {"threshold": "sensitivity:0.8", "report.enabled": True, "mlflow.enabled": True}
    result = tbsearch.load(shutil.move(search(space, keys, noisy).path, "moved"))
    tested = result.predictions.query("outer_fold == 1").set_index("patient")
    loaded = mlflow.pyfunc.load_model("moved/models/fold_1")
    for table in (tbsearch.predict("moved", noisy, fold=1).table, loaded.predict(read_rows(noisy))):
        again = table.set_index("patient").loc[tested.index]
        np.testing.assert_allclose(
            again[["score", "decision"]], tested[["score", "decision"]], atol=1e-5
        )

    weights = pd.read_csv("moved/report/members.csv", na_values="-").filter(like="Fold").fillna(0)
    np.testing.assert_allclose(weights.sum(), 1, atol=0.03)
    shown = re.search(r"Two folds give (\d+)%", result.folder.report.read_text())[1]
    assert int(shown) == pytest.approx(100 * weights.min(axis=1).sum(), abs=3)
    store = MlflowClient(f"sqlite:///{Path.cwd()}/mlflow.db")
    runs = store.search_runs([store.get_experiment_by_name("tbsearch").experiment_id])
    assert sum(float(run.data.tags.get("weight_fold0", 0)) for run in runs) == pytest.approx(
        1, abs=0.01
    )

    quiet = {"mlflow.enabled": False, "report.enabled": False}
    fold = next(
        w.outer_fold for w in result.folder.read_winners() if 4 in [m.trial for m in w.members]
    )
    record = tbsearch.explain("attention", "moved", fold=fold, **quiet) / "explanation.json"
    assert "a bilstm_attention with weight" in record.read_text()
    with pytest.raises(tbsearch.InputError, match="no other member"):
        tbsearch.explain("filters", "moved", **quiet)
    assert 0 < tbsearch.audit("permutation", "moved", repeats=1, **quiet)["repeats"][0]["auc"] < 1


@pytest.mark.parametrize("refit", [False, True])
def test_an_extension_equals_the_longer_search_and_few_weights_are_kept(
    search, space, noisy, monkeypatch, refit
):
    kept, record = [], FoldSearch.record

    def watched(self, *arguments):
        goes_on = record(self, *arguments)
        kept.append(len(list(self.folder.scratch.glob(f"contenders/fold{self.fold}-trial?.*"))))
        return goes_on

    monkeypatch.setattr(FoldSearch, "record", watched)
    keys = {"protocol.members": 3, "protocol.refit": refit}
    longer = search(space, keys | {"search.trials": 6}, noisy)
    extended = tbsearch.resume(search(space, keys, noisy).path, search={"trials": 6})
    pd.testing.assert_frame_equal(extended.predictions, longer.predictions)
    assert extended.winners["members"].equals(longer.winners["members"]) and max(kept) == 3


def test_a_network_that_cannot_finish_in_time_is_set_aside(search, space):
    result = search(space, {"search.time": "1h", "train.epochs": 10**8})
    networks = [
        t for t in Journal(result.folder.journal).trials if t.params["model.name"] != "ridge"
    ]
    assert {(t.status, len(t.curve)) for t in networks} == {("running", 1)}
    assert len(result.trials) == 8 and result.metrics.loc["auc", "mean"] > 0.9


def test_the_default_space_stays_at_chance_without_a_signal_and_its_summary_fits_a_screen(
    cluster, capsys
):
    words = "run synthetic.effect=0 synthetic.coughs=1 synthetic.patients=150 synthetic.seconds=0.2"
    assert main([*words.split(), "protocol.bootstrap=100", "out=run", "mlflow.enabled=false"]) == 0
    result, summary = tbsearch.load("run"), capsys.readouterr().out.partition("Outer folds")[2]
    assert result.summary["space"] == "auto" and len(result.trials) == 3 * 26
    assert result.metrics.loc["auc", "mean"] < 0.65 and "ensemble of" in summary
    assert len(summary.splitlines()) <= 22
