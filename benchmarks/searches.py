"""Whole nested searches, from starting Python to the test AUC, on every core."""

import subprocess
import sys
import time

import pandas as pd

import tbsearch
from benchmarks import plain
from benchmarks.harness import FROST, ROOT, STUDIES, cohort, run_command

GRID = ["features.kind=mel", "augment.speed=false", "search.sampler=grid"]
BILSTM_KEYS = [
    *(f"{key}={','.join(map(str, values))}" for key, values in plain.BILSTMS.items()),
    *("features.size=40", "features.window=1024", "train.scale=standard"),
    *(f"train.epochs={plain.EPOCHS}", f"train.batch_size={plain.BATCH_SIZE}"),
    *("search.grace_steps=null", f"search.grace={plain.FIRST_RUNG}"),
    f"search.reduction={plain.REDUCTION}",
]


def logistic_grid(scratch):
    keys = "recipe=paper", "features.size=128"
    return _race(scratch, "logistic", cohort(scratch, **FROST), 0, *keys)


def bilstm_search(scratch):
    """Twelve BiLSTMs under successive halving on `coughs-sex`, as the mean of three seeds."""
    study = STUDIES["coughs-sex"]
    races = [_race(scratch, "bilstm", study, seed, *BILSTM_KEYS) for seed in range(3)]
    return pd.DataFrame(races).mean().to_dict()


def _race(scratch, space, manifest, seed, *keys):
    """The baseline gets the run's splits."""
    out = scratch / f"seed{seed}"
    ours = run_command(
        scratch, out.name, f"space={space}", f"data={manifest}", f"seed={seed}", *GRID, *keys
    )
    began = time.perf_counter()
    words = [sys.executable, "-W", "ignore", "-m", "benchmarks.plain", space, manifest]
    their_auc = float(subprocess.check_output([*words, out / "splits.csv"], cwd=ROOT))
    return {
        "baseline_s": time.perf_counter() - began,
        "ours_s": ours.pop("wall_s"),
        "baseline_auc": their_auc,
        "our_auc": tbsearch.load(out).summary["metrics"]["auc"]["mean"],
        **ours,
    }
