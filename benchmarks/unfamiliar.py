"""How often `predict` warns on the real studies, and what cutting whole recordings brings back."""

import warnings

import numpy as np
import pandas as pd
import soundfile
import soxr
from sklearn.metrics import roc_auc_score

import tbsearch
from benchmarks.accuracy import QUIET
from benchmarks.harness import STUDIES
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.search.execution.runtime import ray_session

_RNG = np.random.default_rng(0)
FAULTS = {
    "padded": lambda x, rate: (np.pad(x, len(x)), rate),
    "uncut": lambda x, rate: (np.pad(x, 4 * rate) + _RNG.normal(0, 3e-4, len(x) + 8 * rate), rate),
    "muted": lambda x, rate: (_RNG.normal(0, 2e-4, len(x)), rate),
    "16-bit scale": lambda x, rate: (x * 32768, rate),
    "half the rate": lambda x, rate: (soxr.resample(x, rate, rate // 2), rate // 2),
    "white noise": lambda x, rate: (_RNG.normal(0, x.std(), len(x)), rate),
    "clipped": lambda x, rate: (np.clip(20 * x / np.abs(x).max(), -1, 1), rate),
}
_ONE_MODEL = {"search.trials": 1, "features.kind": "mel", "features.size": 40}
"""Warnings rest on the training audio and the model's sample rate, and not on its weights."""
_FAULTY_PER_FOLD = 10
_SEEDS = (1, 2)


def unfamiliar(scratch):
    """The share of test patients with a warning: of all as they are, and of some after a fault."""
    figures = {}
    with ray_session(), warnings.catch_warnings(action="ignore"):
        for study, manifest in STUDIES.items():
            warned = {name: [] for name in ("as recorded", *FAULTS)}
            for seed in _SEEDS:
                out = scratch / f"{study}-{seed}"
                run = tbsearch.run("auto", manifest, out=out, seed=seed, **QUIET, **_ONE_MODEL)
                for name, table in _warnings(run, manifest, scratch):
                    warned[name] += list(table["warning"] != "")
            figures[study] = {name: round(np.mean(each), 3) for name, each in warned.items()}
    return figures


def _warnings(run, manifest, scratch):
    for fold, rows in _test_rows(run, manifest):
        yield "as recorded", _predict(run, fold, rows, scratch)
        some = rows[rows["patient"].isin(rows["patient"].unique()[:_FAULTY_PER_FOLD])]
        for name, fault in FAULTS.items():
            yield name, _predict(run, fold, _altered(some, fault, scratch), scratch)


def whole_recordings(scratch):
    """`auto` on `coughs-sex`: its test patients' marked coughs, and their uncut files."""
    manifest = STUDIES["coughs-sex"]
    results = []
    with ray_session(), warnings.catch_warnings(action="ignore"):
        run = tbsearch.run("auto", manifest, out=scratch / "run", **QUIET)
    for fold, rows in _test_rows(run, manifest):
        whole = rows.drop(columns=["start", "end"]).drop_duplicates()
        ways = {
            "marked": (rows, {}),
            "uncut": (whole, {}),
            "energy": (whole, {"segment": "energy"}),
        }
        for way, (table, keys) in ways.items():
            scores = _predict(run, fold, table, scratch, **keys)
            decided = scores.dropna()
            labels = decided["patient"].map(rows.groupby("patient")["label"].first())
            results.append(
                {
                    "way": way,
                    "auc": roc_auc_score(labels, decided["score"]),
                    "warned": (scores["warning"] != "").mean(),
                    "undecided": (scores["decision"] < 0).mean(),
                }
            )
    return pd.DataFrame(results).groupby("way").mean().round(3).to_dict("index")


def _test_rows(run, manifest):
    rows = read_manifest(manifest).cells
    for fold, tested in run.predictions.groupby("outer_fold"):
        yield fold, rows[rows["patient"].isin(tested["patient"])]


def _predict(run, fold, rows, scratch, **keys):
    rows.drop(columns="label").to_csv(scratch / "new.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        return tbsearch.predict(run.path, scratch / "new.csv", fold=fold, **keys).table


def _altered(rows, fault, scratch):
    """Write each row's clip with a fault, and return their rows."""
    paths = []
    for row in rows.to_dict("records"):
        samples, rate = soundfile.read(row["path"])
        if "start" in row:
            samples = samples[round(float(row["start"]) * rate) : round(float(row["end"]) * rate)]
        paths.append(scratch / f"{list(FAULTS.values()).index(fault)}-{len(paths)}.wav")
        soundfile.write(paths[-1], *fault(samples, rate), "FLOAT")
    return rows[["patient", "label"]].assign(path=paths)
