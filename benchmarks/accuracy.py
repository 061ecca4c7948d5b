"""Test AUC on five real studies, for `auto` beside an expert's script, and with more time.

Every method gets the same splits. Each result is appended to `out/accuracy.jsonl`, and what is
there is not run again, so the case can be stopped and continued.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import tbsearch
from benchmarks.harness import OUT, REAL_DATA, STUDIES, checkout_release, open_cohort
from tbsearch.config.settings import FoldSettings
from tbsearch.data.audio.recordings import load_recording
from tbsearch.protocol.splits import make_splits
from tbsearch.search.execution.runtime import ray_session

SEEDS = range(5)
"""`auto` was designed on seeds from 100 on."""
PROMISES = {"threshold": "sensitivity:0.9", "conformal": 0.9}
METHODS = {"auto": ("auto", PROMISES), "logistic": ("logistic", PROMISES)}
MORE_TIME = {"murmurs": "10m", "coughs-sex": "3m", "voices": "3m"}
FROZEN = {"model.freeze": "all", "augment.speed": False, "train.lr": 0.001, "search.trials": 1}
WAV2VEC2 = "facebook/wav2vec2-base-960h"
PUBLISHED = {
    "resnet": FROZEN
    | {"model.weights": "timm/resnet18.a1_in1k", "model.depth": 18, "train.batch_size": 16}
    | {"features.kind": "mel", "features.size": 128, "features.window": 512, "features.hop": 64},
    "wav2vec2": FROZEN | {"model.weights": WAV2VEC2, "model.head": "linear"},
    "embedding": {"features.encoder": WAV2VEC2},
}
QUIET = {"mlflow.enabled": False, "report.enabled": False, "protocol.bootstrap": 200}
QUIET["protocol.final"] = False  # Nothing of it reaches a test figure.
PEER = "openSMILE"
_STRENGTHS = (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1)
_RESULTS = OUT / "accuracy.jsonl"


def accuracy(scratch):
    chosen = os.environ.get("TBSEARCH_METHODS")
    wanted = chosen.split(";") if chosen else [*METHODS, PEER]
    for study in STUDIES if PEER in wanted else ():
        for seed in SEEDS:
            _once(PEER, study, seed, partial(_peer, scratch, study, seed))
    with ray_session():
        for seed, method, study in product(SEEDS, METHODS, STUDIES):
            space, keys = METHODS[method]
            if method in wanted:
                _once(
                    method,
                    study,
                    seed,
                    partial(search, scratch, space, STUDIES[study], keys | {"seed": seed}),
                )
    table = pd.read_json(_RESULTS, lines=True)
    table = table[table["method"].isin([*METHODS, PEER])]
    by_study = table.pivot_table("auc", "study", "method")
    if not {"auto", PEER} <= set(by_study):
        return _summary(table)
    lead = (by_study["auto"] - by_study[PEER]).dropna()
    interval = stats.ttest_1samp(lead, 0).confidence_interval()
    return _summary(table) | {"lead": lead.mean(), "lead_over_studies": list(interval)}


def accuracy_beside_release(scratch):
    """`auto` here and in the release, on the same splits. Each runs its own `accuracy` case."""
    release = checkout_release(scratch)
    tables = []
    for code in (release, OUT.parents[1]):
        variables = {"PYTHONPATH": str(code), "TBSEARCH_REAL_DATA": str(REAL_DATA)}
        environment = os.environ | variables | {"TBSEARCH_METHODS": "auto"}
        words = [sys.executable, "-m", "benchmarks", "accuracy"]
        subprocess.run(words, cwd=code, env=environment, check=True)
        table = pd.read_json(code / "benchmarks/out/accuracy.jsonl", lines=True)
        tables.append(table.query("method == 'auto'").set_index(["study", "seed"])["auc"])
    gains = (tables[1] - tables[0]).dropna()
    by_seed = gains.groupby("seed").mean()
    return {
        "gain_by_study": gains.groupby("study").mean().round(4).to_dict(),
        "gain": by_seed.mean(),
        "standard_error_over_seeds": by_seed.sem(),
    }


def search(scratch, space, manifest, keys):
    """Run one search with the user's own cache, and return its figures."""
    began = time.perf_counter()
    out = scratch / "run"
    with warnings.catch_warnings(action="ignore"):
        result = tbsearch.run(space, manifest, out=out, **QUIET, **keys).record
    shutil.rmtree(out)
    figures = {name: result.metrics[name].mean for name in ("auc", "sensitivity")}
    if result.conformal:
        figures |= {name: share.mean for name, share in result.conformal if name != "target"}
    if result.site:
        figures["auc_within_sites"] = result.site.within.mean
        figures["site_among_negatives"] = result.site.sites[0].site_auc_among_negatives
        figures["site_among_positives"] = result.site.sites[0].site_auc_among_positives
    return figures | {
        "dev_auc": result.dev_auc.mean,
        "expected_auc": result.expected_auc,
        "complete_trials": result.trials.complete,
        "seconds": time.perf_counter() - began,
    }


def more_time(scratch):
    """The whole command with `search.time`, beside plain `auto`. Features are cached."""
    seeds = [int(seed) for seed in os.environ.get("TBSEARCH_SEEDS", "0,1").split(",")]
    for seed, (study, budget) in product(seeds, MORE_TIME.items()):
        for method, keys in {"auto": [], f"auto, {budget}": [f"search.time={budget}"]}.items():
            _once(method, study, seed, partial(_command, scratch, study, f"seed={seed}", *keys))
    table = pd.read_json(_RESULTS, lines=True)
    return _summary(table[table["seed"].isin(seeds) & table["study"].isin(list(MORE_TIME))])


def _command(scratch, study, *keys):
    began = time.perf_counter()
    out = scratch / "run"
    words = [sys.executable, "-m", "tbsearch", "run", f"data={STUDIES[study]}", f"out={out}", *keys]
    subprocess.run(words, cwd=scratch, check=True, env=os.environ | {"RAY_ADDRESS": "local"})
    seconds = time.perf_counter() - began
    result = tbsearch.load(out)
    networks = result.trials.query("epochs > 1 and status == 'complete'")
    record = result.record
    shutil.rmtree(out)
    return {
        "auc": record.metrics["auc"].mean,
        "expected_auc": record.expected_auc,
        "complete_networks": len(networks),
        "seconds": seconds,
    }


def published(scratch):
    """The spaces of large models on `coughs-sex`, once each, with a budget for two cores."""
    with ray_session():
        return {
            space: search(scratch, space, STUDIES["coughs-sex"], keys)
            for space, keys in PUBLISHED.items()
        }


def chance(scratch):
    """`auto` where there is nothing to find."""
    cases = {
        "coughs-covid": (REAL_DATA / "coughvid-segmented/coughs-covid.csv", {}),
        "synthetic, no effect": (None, {"synthetic.effect": 0}),
    }
    with ray_session():
        return {
            name: [search(scratch, "auto", data, keys | {"seed": seed})["auc"] for seed in range(3)]
            for name, (data, keys) in cases.items()
        }


def sites(scratch):
    """What `protocol.balance=site` changes where the recording channel predicts the label."""
    with ray_session():
        rows = [
            search(
                scratch,
                "auto",
                REAL_DATA / "covid19-cough/clean.csv",
                {"protocol.balance": balance, "seed": seed},
            )
            | {"balance": balance}
            for balance, seed in product(("none", "site"), range(3))
        ]
    return pd.DataFrame(rows).groupby("balance").mean().round(3).to_dict("index")


def _once(method, study, seed, measure):
    key = {"method": method, "study": study, "seed": seed}
    done = _RESULTS.read_text().splitlines() if _RESULTS.exists() else []
    if not any(key.items() <= json.loads(line).items() for line in done):
        line = json.dumps(key | measure())
        OUT.mkdir(exist_ok=True)
        with _RESULTS.open("a") as file:
            print(line, file=file)


def _summary(table):
    by_study = table.pivot_table("auc", "method", "study")
    means = table.drop(columns=["study", "seed"]).groupby("method").mean()
    together = by_study.join(means).round(3)
    return {method: row.dropna().to_dict() for method, row in together.iterrows()}


def _peer(scratch, study, seed):
    """ComParE's 6,373 features and a linear SVM, whose strength the inner folds choose."""
    dataset, features = _compare_features(scratch, study)
    rows = dataset.rows
    aucs = []

    def aucs_by_strength(train, test, strengths):
        scaled = StandardScaler().fit(features[train]).transform(features)
        kernel = scaled @ scaled[train].T
        for strength in strengths:
            model = SVC(C=strength, kernel="precomputed", class_weight="balanced")
            model.fit(kernel[train], rows["label"][train])
            scored = rows[test].assign(score=model.decision_function(kernel[test]))
            patients = scored.groupby("patient")[["label", "score"]].mean()
            yield roc_auc_score(patients["label"], patients["score"])

    for fold in make_splits(dataset, FoldSettings(), seed):
        inner = rows["patient"].map(fold.development).to_numpy()
        known = ~np.isnan(inner)
        scores = [
            list(aucs_by_strength(known & (inner != k), inner == k, _STRENGTHS)) for k in range(4)
        ]
        aucs += aucs_by_strength(known, ~known, [_STRENGTHS[np.mean(scores, axis=0).argmax()]])
    return {"auc": float(np.mean(aucs))}


@cache
def _compare_features(scratch, study):
    import opensmile

    smile = opensmile.Smile(opensmile.FeatureSet.ComParE_2016, opensmile.FeatureLevel.Functionals)
    dataset, extractor = open_cohort(STUDIES[study], scratch / "cache")
    rows = []
    for clip in dataset.clips:
        samples = load_recording(clip.recording, extractor.cache).samples[clip.first : clip.stop]
        rows.append(smile(samples.clip(-1, 32767 / 32768), clip.sample_rate).ravel())
    return dataset, np.nan_to_num(np.array(rows, np.float64))
