"""Change one fold's test patients, and nothing decided for that fold may change.

Everything that fits anything belongs in one of the cases here.
"""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import tbsearch
from tbsearch.config.settings import FoldSettings
from tbsearch.costs.front_ends import feature_shape
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.splits_file import splits_table
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.search import budget
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.fold_study import FoldStudy
from tbsearch.tasks.classification.scoring import mean_scores
from tests.helpers import (
    SMALL_FEATURES,
    make_cohort,
    open_dataset,
    read_rows,
    write_noise,
    write_rows,
    write_space,
)

TPE = {"sampler": "tpe", "trials": 8, "startup": 3, "grace": 1, "reduction": 2}
LOGISTIC = {"name": "logistic", "C": {"low": 1e-3, "high": 100, "log": True}}
TINY_TRANSFORMER = {"name": "ssl_transformer", "layers": 1, "width": 8, "heads": 2, "downstream": 8}
CASES = {
    "networks": {
        "model": {"name": "bilstm", "width": {"low": 2, "high": 9}},
        "features": SMALL_FEATURES,
        "augment": {"speed": True, "specaugment": True, "shift": 0.2, "noise": 0.5, "upsample": 2},
        "train": {
            "epochs": 3,
            "sweep_steps": 6,
            "sweep_max": 0.05,
            "batch_size": 128,
            "identity_loss": "dann",
        },
        "search": TPE,
    },
    "estimators, fusion and refit": {
        "model": {"one_of": [LOGISTIC, {"name": "svm", "C": LOGISTIC["C"]}]},
        "features": SMALL_FEATURES | {"pool": "mean_std", "size": {"low": 4, "high": 12}},
        "train": {"scale": "standard"},
        "clinical": {"columns": ["age", "sex", "fever"]},
        "protocol": {"refit": True, "final": True},
        "threshold": "sensitivity:0.8",
        "calibration": "platt",
        "search": TPE,
    },
    "a threshold for the mean of three inner models": {
        "model": {"name": "logistic"},
        "features": SMALL_FEATURES | {"pool": "mean"},
        "folds": {"inner": 3},
        "threshold": "sensitivity:0.8",
        "calibration": "platt",
    },
    "an ensemble with an encoder, at the audio's own rate": {
        "model": {"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}},
        "features": {
            "sample_rate": "auto",
            "normalise": "peak",
            "one_of": [
                {
                    "size": 12,
                    "window": "32ms",
                    "hop": "10ms",
                    "pool": {"choice": ["thirds", "modulation"]},
                },
                {
                    "kind": "embedding",
                    "encoder": "yamnet",
                    "layer": {"choice": [4, 14]},
                    "pool": "mean",
                },
            ],
        },
        "train": {"scale": "standard", "per_patient": True, "wccn": 0.3},
        "protocol": {"select": "ensemble", "members": 5},
        "threshold": "sensitivity:0.8",
    },
    "a network with crops beside ridges, weighted by model": {
        "portfolio": {"model": {"name": "ridge", "alpha": {"choice": [0.1, 1]}}},
        "model": {"name": "tcn", "width": {"low": 2, "high": 9}},
        "features": SMALL_FEATURES,
        "train": {"epochs": 2, "lr": 0.01, "random_crop": 4, "schedule": "one_cycle"},
        "start": [{"model.width": 4}],
        "search": TPE | {"trials": 6, "startup": 2},
        "protocol": {"select": "ensemble", "weights": "by_model"},
    },
    "site weights, a cross-fitted epoch and unsure answers": {
        "model": {"one_of": [{"name": "logistic"}, {"name": "bilstm", "width": 4}]},
        "features": SMALL_FEATURES,
        "train": {"epochs": 3, "lr": 0.01},
        "protocol": {"balance": "site"},
        "threshold": "youden",
        "conformal": 0.8,
    },
    "an ensemble within a budget": {
        "model": {"name": "ridge", "kernel": "rbf"},
        "features": SMALL_FEATURES
        | {"sample_rate": "auto", "size": {"choice": [4, 8, 12, 60]}, "pool": "none"},
        "protocol": {"select": "ensemble"},
        "budget": {"megabytes": 0.08},
    },
    "ready-made weights": {
        "model": {"name": "bilstm", "width": 4},
        "features": SMALL_FEATURES,
        "train": {"epochs": 2, "lr": 0.01, "pretrained": True},
        "pretrain": {"epochs": 1, "lr": 0.01, "weights": "weights"},
    },
    "forward search from an earlier run": {
        "model": LOGISTIC,
        "features": SMALL_FEATURES | {"pool": "mean", "size": {"low": 4, "high": 12}},
        "search": TPE,
        "sfs": {"max_features": 2, "start": "a run without this section"},
    },
    "masked pre-training": {
        "model": TINY_TRANSFORMER,
        "features": SMALL_FEATURES,
        "train": {"epochs": 2, "lr": 0.01, "pretrained": True},
        "pretrain": {"task": "masked", "epochs": 2, "lr": 0.01},
    },
    "cough pre-training": {
        "model": {"name": "bilstm", "width": 4},
        "features": SMALL_FEATURES,
        "train": {"epochs": 2, "lr": 0.01, "pretrained": True},
        "pretrain": {"task": "cough", "epochs": 2},
    },
    "batched forward search": {
        "model": {"name": "logistic"},
        "features": SMALL_FEATURES | {"pool": "mean"},
        "sfs": {"max_features": 4, "rule": "one_se"},
    },
    "forward search with a network": {
        "model": {"name": "bilstm", "width": 4},
        "features": SMALL_FEATURES | {"size": 4},
        "train": {"epochs": 2, "lr": 0.01},
        "sfs": {"max_features": 2},
        "search": {"grace": 1},
    },
}


@pytest.fixture
def both_runs(search):
    """Runs a case before and after fold 0's test patients get new labels, ages and 8 kHz audio."""
    original = make_cohort(Path.cwd(), patients=48, coughs=1.5, effect=1, seconds=0.15)
    splits = make_splits(open_dataset(original), FoldSettings(inner=2), 0)
    rows = read_rows(original)
    tested = rows["patient"].isin(splits[0].test)
    rows.loc[tested, "label"] = rows.loc[tested, "label"].map({"0": "1", "1": "0"})
    rows.loc[tested, "path"] = [
        str(write_noise(f"{n}.wav", n, 0.6, 8000)) for n in range(tested.sum())
    ]
    rows.loc[tested, ["age", "sex"]] = "99", "unknown"
    rows.loc[tested, "site"] = "synthetic-north"

    def run(case, given=None):
        results, folds = (
            [],
            make_splits(open_dataset(original), FoldSettings(**case.get("folds", {"inner": 2})), 0),
        )
        assert folds[0].test == splits[0].test
        fixed = {"folds.file": write_rows(splits_table(folds), "splits.csv"), "search.parallel": 1}
        if "weights" in case.get("pretrain", {}):
            strangers = read_rows(make_cohort(Path.cwd(), seed=9, patients=12, coughs=1))
            corpus = write_rows(strangers.assign(patient=range(12)), "corpus.csv")
            tbsearch.pretrain(write_space(**case), corpus, out="weights")
        for number, manifest in enumerate([original, write_rows(rows, "synthetic.csv")]):
            # The second run has the first one's cache, which must give it nothing stale.
            keys = fixed | {"cache.dir": f"cache{number * ('pretrain' in case)}"} | (given or {})
            if case.get("pretrain", {}).get("task") == "cough":
                keys["pretrain.data"] = manifest
            if "start" in case.get("sfs", {}):
                keys["sfs.start"] = search(write_space(**case | {"sfs": {}}), keys, manifest).path
            results.append(search(write_space(**case), keys, manifest))
        return results

    return run


def decisions(result, fold):
    folder = RunFolder(result.path)
    trials = Journal(folder.journal).folds[fold].values()
    return {
        "candidates": [trial.params for trial in trials],
        "pruning": [(trial.status, len(trial.curve)) for trial in trials],
        "curves": [[(e.inner_scores, e.dev_loss) for e in trial.curve] for trial in trials],
        "winner": folder.read_winners()[fold],
        "model": (folder.model(fold) / "model.json").read_text(),
        "scores for thresholds": [
            path.read_bytes() for path in folder.model(fold).glob("held_out.safetensors")
        ],
        "held out": [
            path.read_bytes() for path in sorted(folder.path.glob(f"held_out/fold{fold}-*"))
        ],
        "weights": (folder.model(fold) / "weights.safetensors").read_bytes()
        if not result.summary.get("fusion")
        else fused_scores(folder, fold),
    }


def fused_scores(folder, fold):
    """Stored scikit-learn objects hold memory addresses, so compare what they compute."""
    model = SavedModel.load(folder.model(fold))

    def features(config):
        return list(np.random.default_rng(0).normal(-10, 9, (9, 1, feature_shape(config)[1])))

    clinical = pd.DataFrame({"age": ["", "20", "70"] * 3, "sex": "male", "fever": "no"})
    return mean_scores([model], features, np.arange(9), clinical).to_dict()


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.tune] * ("threshold for" in case)) for case in CASES],
)
def test_a_folds_test_patients_change_nothing_decided_for_it(both_runs, case):
    before, after = both_runs(CASES[case])
    assert decisions(before, 0) == decisions(after, 0)
    assert "failed" not in set(before.trials["status"])
    # The same patients are development patients elsewhere, so the change did reach the search.
    assert decisions(before, 1)["weights"] != decisions(after, 1)["weights"]
    if "budget" in case:
        assert {"pruned", "complete"} == {status for status, _ in decisions(before, 0)["pruning"]}
    if "encoder" in case:
        assert len(decisions(before, 0)["winner"].members) > 1
        assert "wccn" in SavedModel.load(before.folder.model(0)).members[0].states[0]
        rates = [
            SavedModel.load(after.folder.model(n)).candidate.features.sample_rate for n in (0, 1)
        ]
        assert rates == [16000, 8000]
    if case == "networks":
        assert {"pruned", "complete"} == {status for status, _ in decisions(before, 0)["pruning"]}


def test_whisper_frozen_and_fine_tuned_hears_nothing_of_the_test_clips_in_its_batches(
    both_runs, published
):
    whisper = {"kind": "embedding", "encoder": str(published / "whisper"), "pad": False}
    whisper |= {"upsample": False, "layer": 0, "sample_rate": 16000}
    before, after = both_runs(
        {
            "portfolio": {
                "model": {"name": "ridge"},
                "features": whisper | {"layer": 1, "pool": "mean"},
            },
            "model": {"name": "whisper", "blocks": 1},
            "features": whisper,
            "train": {"scale": "none", "epochs": 2, "lr": 0.001},
            "search": {"trials": 2},
            "protocol": {"select": "ensemble", "weights": "by_model"},
        },
        {"model.name": ["ridge", "whisper"]},  # Or it would wait for a GPU.
    )
    assert set(before.trials.query("status == 'complete'")["model.name"]) == {"ridge", "whisper"}
    assert decisions(before, 0) == decisions(after, 0)
    assert decisions(before, 1)["weights"] != decisions(after, 1)["weights"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_search_that_its_time_cuts_short_is_changed_no_more(both_runs, monkeypatch):
    """The folds share the clock. Here every trial takes a minute on it, whatever it is given."""
    clock, record = SimpleNamespace(now=0), FoldSearch.record

    def record_a_minute_later(*arguments):
        clock.now += 60
        return record(*arguments)

    monkeypatch.setattr(FoldSearch, "record", record_a_minute_later)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock.now))
    case = {"model": LOGISTIC, "features": SMALL_FEATURES | {"pool": "mean"}}
    case |= {"search": TPE | {"trials": 50, "time": "20m"}, "protocol": {"select": "ensemble"}}
    before, after = both_runs(case)
    assert TPE["startup"] < len(decisions(before, 0)["candidates"]) < 10
    assert decisions(before, 0) == decisions(after, 0)
    assert decisions(before, 1)["weights"] != decisions(after, 1)["weights"]


CASES_OF_SPLITS = {
    "fusion on a hold-out": {
        "folds": {"kind": "holdout", "column": "part"},
        "clinical": {"columns": ["age", "sex", "fever"]},
        "calibration": "platt",
    },
    "inner folds of whole sites": {
        "folds": {"kind": "site"},
        "protocol": {"select": "ensemble", "balance": "site", "final": True},
    },
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES_OF_SPLITS)
def test_where_the_manifest_decides_who_is_tested_the_run_makes_the_same_folds(search, case):
    """No file fixes the inner folds here, so making them is under test too."""
    rows = read_rows(make_cohort(Path.cwd(), patients=72, coughs=1, effect=1, seconds=0.1))
    place = rows.drop_duplicates("patient").set_index("patient").groupby("label").cumcount()
    rows["site"] = rows["patient"].map(place % 4).map(dict(enumerate("abcd")))
    rows["part"] = rows["site"].map({"a": "test", "b": "dev"}).fillna("train")
    changed, tested = rows.copy(), rows["site"] == "a"
    changed.loc[tested, "label"] = changed.loc[tested, "label"].map({"0": "1", "1": "0"})
    changed.loc[tested, "path"] = [str(write_noise(f"{n}.wav", n)) for n in range(tested.sum())]
    changed.loc[tested, ["age", "sex"]] = "99", "unknown"
    sections = RIDGES | CASES_OF_SPLITS[case] | {"threshold": "sensitivity:0.8"}
    before, after = (
        search(write_space(**sections), data=write_rows(table, "synthetic.csv"))
        for table in (rows, changed)
    )
    assert decisions(before, 0) == decisions(after, 0)
    assert before.folds["auc"][0] != after.folds["auc"][0]
    if "sites" in case:
        inner = before.splits.query("outer_fold == 0 and role == 'dev'").merge(rows)
        assert inner.groupby("site")["inner_fold"].nunique().tolist() == [1, 1, 1]
        assert decisions(before, 1)["weights"] != decisions(after, 1)["weights"]


def test_a_folds_test_recordings_change_nothing_decided_for_its_detector(search):
    cohort = make_cohort(Path.cwd(), marked=True, patients=12, coughs=2)
    splits, rows = (
        make_splits(open_dataset(cohort), FoldSettings(outer=2, inner=2), 0),
        read_rows(cohort),
    )
    tested = rows["patient"].isin(splits[0].test)
    Path("marks.txt").write_text("0.1 0.3")
    rows.loc[tested, "path"] = [str(write_noise(f"{n}.wav", n, 0.6)) for n in range(tested.sum())]
    rows.loc[tested, "events"] = str(Path("marks.txt").absolute())
    keys = {"folds.file": write_rows(splits_table(splits), "splits.csv"), "protocol.refit": True}
    keys |= {"model.width": 4, "train.epochs": 2}
    before, after = (
        search("detect_bigru", keys, data) for data in (cohort, write_rows(rows, "synthetic.csv"))
    )
    assert decisions(before, 0) == decisions(after, 0)
    assert decisions(before, 1)["winner"].event_rule != decisions(after, 1)["winner"].event_rule


LEVELS = {"visit": "visit", "device": "device", "sound": "sound"}
RIDGES = {
    "model": {"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}},
    "features": SMALL_FEATURES | {"pool": "mean", "sample_rate": "auto"},
    "train": {"scale": "standard", "per_patient": True, "wccn": 0.3},
}
CASES_OF_LEVELS = {
    "an ensemble of kinds, with devices balanced": RIDGES
    | {"protocol": {"select": "ensemble", "balance": "device"}, "threshold": "sensitivity:0.8"},
    "one winner with stand-ins, and fusion": RIDGES
    | {"clinical": {"columns": ["age", "sex", "fever"]}, "calibration": "platt", "conformal": 0.8},
    "an unseen device": RIDGES | {"protocol": {"select": "ensemble"}, "folds": {"kind": "device"}},
    "an unseen device, with masked pre-training": CASES["masked pre-training"]
    | {"folds": {"kind": "device"}, "search": {"grace": 1}},
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES_OF_LEVELS)
def test_no_visit_device_or_kind_of_what_a_fold_tests_changes_it(search, case):
    """Under `folds.kind=device`, everyone's clips from fold 0's device are changed too."""
    sections = CASES_OF_LEVELS[case] | {"data": LEVELS}
    shape = {"visits": 2, "devices": 2, "sounds": 2, "device_bias": 0.3}
    original = make_cohort(Path.cwd(), patients=36, coughs=1, effect=1, seconds=0.1, **shape)
    dataset = open_dataset(original, **LEVELS)
    splits = make_splits(dataset, FoldSettings(**sections.get("folds", {}), inner=2), 0)
    rows = read_rows(original)
    tested = rows["patient"].isin(splits[0].test)
    replaced = tested | splits[0].is_unseen(dataset)
    rows.loc[replaced, "path"] = [
        str(write_noise(f"{n}.wav", n, 0.3, 8000)) for n in range(replaced.sum())
    ]
    rows.loc[tested, "label"] = rows.loc[tested, "label"].map({"0": "1", "1": "0"})
    rows.loc[tested, ["age", "sex"]] = "99", "unknown"
    rows.loc[tested, "visit"] += "b"
    rows = rows[~tested | (rows["sound"] == "cough")]

    keys = {"folds.file": write_rows(splits_table(splits), "splits.csv")}
    before, after = (
        search(write_space(**sections), keys | {"cache.dir": f"cache{number}"}, manifest)
        for number, manifest in enumerate([original, write_rows(rows, "synthetic.csv")])
    )
    assert decisions(before, 0) == decisions(after, 0)
    assert "failed" not in set(before.trials["status"])
    assert decisions(before, 1)["weights"] != decisions(after, 1)["weights"]


def test_the_check_fails_for_an_objective_pooled_over_folds(both_runs, monkeypatch):
    """Frost's trap: no test score is computed, but each study hears the mean over all folds."""
    finish, ended = FoldStudy.finish, []

    def finish_with_the_pooled_score(study, trial):
        ended.append((study, trial))
        if len(ended) == 3:
            pooled = replace(trial.best, inner_scores=[t.best.score for _, t in ended])
            while ended:
                own_study, own_trial = ended.pop()
                finish(own_study, replace(own_trial, curve=[pooled]))

    monkeypatch.setattr(FoldStudy, "finish", finish_with_the_pooled_score)
    before, after = both_runs(
        CASES["estimators, fusion and refit"] | {"protocol": {}, "search": TPE | {"trials": 14}}
    )
    assert decisions(before, 0)["candidates"] != decisions(after, 0)["candidates"]
