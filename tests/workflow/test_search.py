import shutil
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
import yaml
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.results.saved_model import SavedModel
from tbsearch.search.fold_search import FoldSearch
from tests.helpers import (
    POOLED,
    SMALL_FEATURES,
    pooled_features,
    write_space,
)


@pytest.mark.tune
def test_a_search_equals_nested_cross_validation_written_with_scikit_learn(search, noisy):
    strengths = [0.01, 1, 100]
    model = {"name": "logistic", "C": {"choice": strengths}}
    result = search(write_space(model=model, features=POOLED), data=noisy)
    rows, X = pooled_features(noisy)
    y, labels = rows["label"].to_numpy(), rows.groupby("patient")["label"].first()

    def scores(C, train, test):
        low, high = X[train].min(), X[train].max()
        scaled = 2 * (X.astype(float) - low) / (high - low) - 1
        fitted = LogisticRegression(
            C=C, class_weight="balanced", solver="newton-cholesky", tol=1e-10
        )
        coughs = fitted.fit(scaled[train], y[train]).predict_proba(scaled[test])[:, 1]
        return pd.Series(coughs).groupby(rows["patient"].to_numpy()[test]).mean()

    for fold, splits in result.splits.groupby("outer_fold"):
        inner = rows["patient"].map(splits.set_index("patient")["inner_fold"]).to_numpy()
        test = np.isnan(inner)
        parts = [(~test & (inner != k), inner == k) for k in range(4)]
        trials = result.trials.query(f"outer_fold == {fold}").set_index("model.C")["dev_auc"]
        for C in strengths:
            held_out = [scores(C, *part) for part in parts]
            assert trials[C] == pytest.approx(
                np.mean([roc_auc_score(labels[s.index], s) for s in held_out])
            )
        winner = result.winners.iloc[fold]
        assert winner["dev_auc"] == trials.max() == trials[winner["params"]["model.C"]]
        expected = sum(scores(winner["params"]["model.C"], train, test) for train, _ in parts) / 4
        ours = result.predictions.query(f"outer_fold == {fold}").set_index("patient")
        np.testing.assert_allclose(ours["score"], expected, atol=1e-5)
        assert ours["decision"].tolist() == (ours["score"] >= winner["threshold"]).tolist()
        assert result.folds.loc[fold, "auc"] == pytest.approx(
            roc_auc_score(ours["label"], expected)
        )
    assert result.metrics.loc["auc", "mean"] == pytest.approx(result.folds["auc"].mean())

    assert list(result.trials)[:5] == ["outer_fold", "trial", "status", "epochs", "dev_auc"]
    assert list(result.predictions) == ["outer_fold", "patient", "label", "score", "decision"]
    for file in result.path.rglob("*"):
        if file.suffix in (".csv", ".json", ".yaml") and file.name != "progress.json":
            assert "synthetic" in file.read_text(), file
    assert yaml.safe_load((result.path / "config.yaml").read_text())["synthetic"] is True
    shutil.move(result.path, "moved")
    assert tbsearch.load("moved").summary == result.summary


def test_refit_vote_and_fusion_under_a_hold_out(search, noisy):
    keys = {"folds.kind": "holdout", "protocol.refit": True, "protocol.aggregate": "vote"}
    keys |= {"clinical.columns": "age,fever", "train.scale": "none", "model.C": 0.01}
    result = search(write_space(model={"name": "logistic"}, features=POOLED), keys, noisy)
    rows, X = pooled_features(noisy)
    test = rows["patient"].isin(result.predictions["patient"]).to_numpy()
    fitted = LogisticRegression(
        C=0.01, class_weight="balanced", solver="newton-cholesky", tol=1e-10
    )
    coughs = fitted.fit(X[~test].astype(float), rows["label"][~test]).predict_proba(X[test])[:, 1]
    votes = pd.Series(coughs).groupby(rows["patient"].to_numpy()[test]).median()
    table = result.predictions
    np.testing.assert_allclose(table["audio_score"], votes, atol=1e-5)
    assert table["score"].equals(table["fused_score"])
    for source in ("audio", "clinical", "fused"):
        reported = result.summary["fusion"][source]["metrics"]["auc"]["mean"]
        assert reported == pytest.approx(roc_auc_score(table["label"], table[f"{source}_score"]))


@pytest.mark.tune
def test_asha_prunes_within_each_fold_and_optuna_is_told(search, noisy, monkeypatch):
    folds, on_disk, record = {}, [], FoldSearch.record

    def watched(self, trial, report):
        goes_on, folds[self.fold] = record(self, trial, report), self
        on_disk.append(len(list(self.folder.scratch.glob(f"contenders/fold{self.fold}-*"))))
        return goes_on

    monkeypatch.setattr(FoldSearch, "record", watched)
    train = {"epochs": 4, "lr": {"low": 1e-4, "high": 0.1, "log": True}}
    space = write_space(model={"name": "bilstm", "width": 4}, features=SMALL_FEATURES, train=train)
    result = search(
        space, {"search.trials": 8, "search.parallel": 2, "search.sampler": "tpe"}, noisy
    )
    states = {
        "complete": optuna.trial.TrialState.COMPLETE,
        "pruned": optuna.trial.TrialState.PRUNED,
    }
    for fold, trials in result.trials.groupby("outer_fold"):
        assert set(trials["status"]) == {"complete", "pruned"}
        assert ((trials["epochs"] == 4) == (trials["status"] == "complete")).all()
        assert [t.state for t in folds[fold].proposer.study.study.trials] == [
            states[s] for s in trials["status"]
        ]
        winner, complete = result.winners.iloc[fold], trials.query("status == 'complete'")
        assert winner["dev_auc"] == complete["dev_auc"].max() and winner["trial"] in set(
            complete["trial"]
        )
        assert len(SavedModel.load(result.path / "models" / f"fold_{fold}").members[0].states) == 4
    assert max(on_disk) == 1 and not (result.path / "scratch").exists()


def test_tpe_never_spends_a_trial_on_a_repeat(search):
    space = write_space(
        model={"name": "logistic", "C": {"choice": list(range(1, 9))}}, features=POOLED
    )
    result = search(space, {"search.sampler": "tpe", "search.startup": 2})
    assert (
        result.trials.groupby("outer_fold")["model.C"].agg(sorted).tolist()
        == [list(range(1, 9))] * 3
    )


def test_held_out_scores_that_a_power_cut_emptied_are_made_again(search, monkeypatch):
    space = write_space(model={"name": "logistic", "C": {"choice": [1e-3, 1]}}, features=POOLED)
    calm = search(space)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr("tbsearch.workflow.search.Promotion", None)
        search(space, {"out": "cut"})
    for file in Path("cut/held_out").iterdir():
        file.write_bytes(b"")
    assert tbsearch.resume("cut").winners.equals(calm.winners)
