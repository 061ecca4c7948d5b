import json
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
from tbsearch.data.cache import ArrayCache
from tbsearch.features.config import Augmentation, FeatureConfig, Perturbation
from tbsearch.features.extraction import Extractor
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.partition import development
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.splits_file import splits_table
from tbsearch.protocol.testing import open_test_views
from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.rungs import Rungs
from tbsearch.search.supply import Supply
from tbsearch.settings import Folds, Search
from tests.helpers import (
    POOLED,
    SMALL_FEATURES,
    make_cohort,
    open_dataset,
    read_rows,
    write_rows,
    write_space,
)


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return make_cohort(
        tmp_path_factory.mktemp("noisy"), patients=60, coughs=2, effect=1, seconds=0.2
    )


def pooled_features(manifest):
    dataset = open_dataset(manifest)
    extractor = Extractor(dataset.clips, ArrayCache(Path("cache"), 1e9))
    return dataset.rows, np.concatenate(
        extractor.features((FeatureConfig(**POOLED), Perturbation()))
    )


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
    votes = pd.Series(coughs).groupby(rows["patient"].to_numpy()[test]).quantile(0.5, "higher")
    table = result.predictions
    np.testing.assert_allclose(table["audio_score"], votes, atol=1e-5)
    assert table["score"].equals(table["fused_score"])
    for source in ("audio", "clinical", "fused"):
        reported = result.summary["fusion"][source]["metrics"]["auc"]["mean"]
        assert reported == pytest.approx(roc_auc_score(table["label"], table[f"{source}_score"]))


def test_asha_prunes_within_each_fold_and_optuna_is_told(search, noisy, monkeypatch):
    folds, on_disk, record = {}, [], FoldSearch.record

    def watched(self, trial, report):
        goes_on, folds[self.fold] = record(self, trial, report), self
        on_disk.append(len(list(self.scratch.glob(f"contenders/fold{self.fold}-*"))))
        return goes_on

    monkeypatch.setattr(FoldSearch, "record", watched)
    train = {"epochs": 4, "lr": {"low": 1e-4, "high": 0.1, "log": True}}
    space = write_space(model={"name": "bilstm", "width": 4}, features=SMALL_FEATURES, train=train)
    result = search(
        space, {"search.trials": 8, "search.parallel": 2, "search.sampler": "qmc"}, noisy
    )
    states = {
        "complete": optuna.trial.TrialState.COMPLETE,
        "pruned": optuna.trial.TrialState.PRUNED,
    }
    assert result.trials.groupby("trial")["train.lr"].nunique().eq(1).all()
    for fold, trials in result.trials.groupby("outer_fold"):
        assert set(trials["status"]) == {"complete", "pruned"}
        assert ((trials["epochs"] == 4) == (trials["status"] == "complete")).all()
        assert [t.state for t in folds[fold].proposer.study.trials] == [
            states[s] for s in trials["status"]
        ]
        winner, complete = result.winners.iloc[fold], trials.query("status == 'complete'")
        assert winner["dev_auc"] == complete["dev_auc"].max() and winner["trial"] in set(
            complete["trial"]
        )
        assert len(SavedModel.load(result.path / "models" / f"fold_{fold}").members) == 4
    assert max(on_disk) == 1 and not (result.path / "scratch").exists()


def test_rungs_compare_only_like_with_like():
    rungs = Rungs(Search(grace=1, reduction=2))

    def keeps(number, score, model="bilstm", step=None):
        return rungs.keeps(Trial(0, number, {"model.name": model}, step=step), [Epoch(1, [score])])

    assert keeps(0, 0.9) and not keeps(1, 0.6)
    assert keeps(2, 0.6, model="cnn") and keeps(3, 0.6, step=2)


def test_trials_that_raise_yield_nan_or_kill_their_worker_fail_alone(search):
    model = {
        "name": "tests.own_models:Moody",
        "mood": {"choice": ["fine", "raises", "nan", "dies", "greedy"]},
    }
    result = search(write_space(model=model, features=POOLED), {"folds.kind": "holdout"})
    statuses = result.trials.set_index("model.mood")["status"].to_dict()
    assert statuses == {"fine": "complete"} | dict.fromkeys(
        ["raises", "nan", "dies", "greedy"], "failed"
    )
    log = (result.path / "logs" / "failures.log").read_text()
    assert "not today" in log and "NaN" in log and "worker died" in log
    assert "ran out of memory. Lower train.batch_size" in log


def test_a_fold_with_no_complete_trial_is_an_error_with_the_first_cause(search):
    space = write_space(model={"name": "tests.own_models:Moody", "mood": "raises"}, features=POOLED)
    with pytest.raises(tbsearch.SearchError, match=r"(?s)fold 0 has no complete trial.*not today"):
        search(space, {"out": "run"})
    assert not Path("run/predictions.csv").exists()


def test_a_trial_goes_on_from_its_checkpoint_when_its_worker_dies(search):
    model = {"name": "tests.own_models:DiesOnce", "fuse": str(Path("fuse").absolute())}
    space = write_space(
        model=model, features=SMALL_FEATURES, train={"epochs": 6, "lr": 0.01, "batch_size": 999}
    )
    keys = {"folds.kind": "holdout", "search.checkpoint_seconds": 0}
    calm = search(space, keys)
    Path("fuse").touch()
    disturbed = search(space, keys)
    assert not Path("fuse").exists() and len(Path("fuse.steps").read_text()) == 6 + 7
    assert disturbed.predictions.equals(calm.predictions) and disturbed.trials.equals(calm.trials)


@pytest.mark.parametrize("space", ["tpe", "sfs"])
def test_a_stopped_search_resumes_to_the_same_result(search, noisy, monkeypatch, space):
    keys = {"search.parallel": 1, "search.grace": 1, "folds.kind": "holdout"}
    if space == "tpe":
        keys |= {"search.sampler": "tpe", "search.trials": 7, "search.startup": 2}
        keys |= {"train.lr": {"low": 1e-4, "high": 0.1, "log": True}}
    else:
        keys |= {"sfs.max_features": 2, "features.size": 4, "train.lr": 0.01}
    file = write_space(
        model={"name": "bilstm", "width": 4}, features=SMALL_FEATURES, train={"epochs": 4}
    )
    calm, record = search(file, keys, noisy), FoldSearch.record

    def stop_in_the_sixth_trial(self, trial, report):
        if trial.number == 5:
            raise OSError("disk full")
        return record(self, trial, report)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(FoldSearch, "record", stop_in_the_sixth_trial)
        search(file, keys | {"out": "stopped"}, noisy)
    before = Journal(Path("stopped/journal.jsonl")).trials[:5]
    with Path("stopped/journal.jsonl").open("a") as journal:
        journal.write('[{"event": "torn')
    resumed = tbsearch.resume("stopped")
    assert resumed.trials.equals(calm.trials) and resumed.predictions.equals(calm.predictions)
    assert Journal(Path("stopped/journal.jsonl")).trials[:5] == before


def test_a_resume_refuses_changed_data_splits_or_settings(search, cohort):
    rows, space = read_rows(cohort), write_space(model={"name": "logistic"}, features=POOLED)
    manifest = write_rows(rows)
    result = search(space, {"folds.kind": "holdout"}, manifest)
    (result.path / "results.json").unlink()
    other = splits_table(make_splits(open_dataset(cohort), Folds(kind="holdout"), 1))
    config = result.path / "config.yaml"
    for path, text, message in [
        (manifest, pd.concat([rows, rows[:1]]).to_csv(index=False), "clips went from"),
        (result.path / "splits.csv", other.to_csv(index=False), "splits changed"),
        (config, config.read_text().replace("seed: 0", "seed: 1"), "was edited: seed changed"),
        (manifest, rows.assign(age="1").to_csv(index=False), "the column age changed"),
    ]:
        original = path.read_text()
        path.write_text(text)
        with pytest.raises(tbsearch.InputError, match=message):
            tbsearch.resume(result.path)
        path.write_text(original)
    with pytest.raises(tbsearch.InputError, match="seed was 0 when the run began"):
        tbsearch.resume(result.path, seed=1)
    moved = manifest.rename("moved.csv")
    assert tbsearch.resume(result.path, data=moved, seed=0).summary == result.summary


def test_tpe_never_spends_a_trial_on_a_repeat(search):
    space = write_space(
        model={"name": "logistic", "C": {"choice": list(range(1, 9))}}, features=POOLED
    )
    result = search(space, {"search.sampler": "tpe", "search.startup": 2})
    assert (
        result.trials.groupby("outer_fold")["model.C"].agg(sorted).tolist()
        == [list(range(1, 9))] * 3
    )


def test_a_view_reaches_only_development_clips_and_augments_only_training_rows(cluster, cohort):
    import ray

    dataset = open_dataset(cohort)
    splits, extractor = (
        make_splits(dataset, Folds(repeats=2), 0),
        Extractor(dataset.clips, ArrayCache(Path("cache"), 1e9)),
    )
    params = {f"features.{k}": v for k, v in POOLED.items()} | {
        "model.name": "logistic",
        "augment.speed": True,
    }
    candidate, folds = (
        Candidate.from_params(params),
        [development(dataset, fold) for fold in splits],
    )
    handle = Supply(extractor, len(dataset.clips), folds).view(4, candidate)
    for request in candidate.requests():
        everything = np.concatenate(extractor.features(request))
        reachable = np.concatenate([values for values, _ in ray.get(handle.shards[request[1]])])
        assert sorted(map(bytes, reachable)) == sorted(map(bytes, everything[folds[4].positions]))
    view, originals = handle.open(), np.concatenate(extractor.features(candidate.requests()[0]))
    held_out, training = view.held_out(1), view.training(1, Augmentation(speed=True, upsample=2))
    positions = dataset.positions(splits[4].development.loc[lambda inner: inner == 1].index)
    assert np.array_equal(np.concatenate(held_out.clips), originals[positions])
    assert set(held_out.patients).isdisjoint(training.patients)
    plain = view.training(1, Augmentation())
    assert np.bincount(training.labels).tolist() == (np.bincount(plain.labels) * [3, 6]).tolist()


def test_the_test_view_stays_shut_until_every_winner_is_sealed(cohort):
    dataset = open_dataset(cohort)
    Path("winners.json").write_text(json.dumps({"winners": [{"outer_fold": 0}, {"outer_fold": 1}]}))
    with pytest.raises(tbsearch.SearchError, match="stay closed"):
        open_test_views(dataset, make_splits(dataset, Folds(), 0), Path("winners.json"))
