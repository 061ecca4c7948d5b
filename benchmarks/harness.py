"""Cohorts, clocks and gauges that the cases share."""

import os
import re
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from tbsearch.base.machine import usable_cores
from tbsearch.config.settings import SyntheticSettings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import load_dataset
from tbsearch.data.synthetic import synthetic_manifest
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.features.extraction import Extractor
from tbsearch.results.journal import Journal

ROOT = Path(__file__).parents[1]
REAL_DATA = Path(os.environ.get("TBSEARCH_REAL_DATA") or ROOT.parent / "shared/data")
STUDIES = {
    "coughs-sex": REAL_DATA / "coughvid-segmented/coughs-sex.csv",
    **{name: REAL_DATA / f"studies/{name}.csv" for name in ("lungs", "voices", "cries", "murmurs")},
}
RELEASE = "12cd782"
OUT = Path(__file__).parent / "out"
FROST = {
    "patients": 74,
    "coughs": 14.5,
    "seconds": 0.55,
    "spread": 0.49,
    "sample_rate": 44100,
    "effect": 1.2,
}
"""Lengths have the mean and spread of Frost Table 4.3: 0.62 s and 0.32 s."""


def cohort(scratch, seed=0, **settings):
    """Coughs keep their natural peaks, so that the label shows in their loudness too."""
    return synthetic_manifest(scratch, SyntheticSettings(equal_peaks=False, **settings), seed)


def checkout_release(scratch):
    """Return a folder with the code of `RELEASE`. It needs git."""
    (release := scratch / RELEASE).mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    return release


def open_cohort(manifest, cache_folder, options=None):
    cache = ArrayCache(cache_folder, 1e11)
    dataset = load_dataset(read_manifest(manifest, options=options), cache)
    return dataset, Extractor(dataset.clips, cache)


@contextmanager
def one_core():
    """As much as a trial gets, for both sides alike."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(baseline, ours, rounds, **others):
    """Medians of alternating rounds on one core. Each of `others` is timed beside the two."""
    sides = {"baseline": baseline, "ours": ours} | others
    with one_core():
        times = [[seconds(side) for side in sides.values()] for _ in range(rounds)]
    medians = map(statistics.median, zip(*times, strict=True))
    return {f"{name}_s": median for name, median in zip(sides, medians, strict=True)}


def run_command(scratch, name, *keys, watch_memory=False, report=False):
    """`tbsearch run` as a user has it, from a cold cache and with MLflow on.

    Runs in one `scratch` folder share MLflow's store, which the first of them creates.
    """
    out = scratch / name
    words = [sys.executable, "-m", "tbsearch", "run", *keys, f"out={out}", f"cache.dir={out}-cache"]
    words.append(f"report.enabled={report}")  # No baseline draws figures.
    environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"}
    environment["RAY_ADDRESS"] = "local"
    began = time.perf_counter()
    with subprocess.Popen(
        words, cwd=scratch, env=environment, stdout=subprocess.DEVNULL
    ) as process:
        peak = peak_memory(process) if watch_memory else 0
    wall = time.perf_counter() - began
    if process.returncode:
        raise RuntimeError(f"{words} failed")
    return {
        "wall_s": wall,
        **({"peak_gb": peak / 1e9} if watch_memory else {}),
        **shares(out, wall),
    }


def shares(out, wall):
    """From a run's journal and log, with one worker on each core."""
    trials = Journal(out / "journal.jsonl").trials
    cores = usable_cores()
    epochs = [epoch for trial in trials for epoch in trial.curve]
    first_work = min(epoch.time - epoch.seconds for epoch in epochs)
    # Until the last trial starts, every worker has something to do.
    drained = max(trial.curve[0].time - trial.curve[0].seconds for trial in trials)
    busy = sum(max(min(e.time, drained) - (e.time - e.seconds), 0) for e in epochs)
    mirror = float(
        re.findall(r"processor time: ([\d.]+)", (out / "logs/mlflow.log").read_text())[-1]
    )
    return {
        "trials": len(trials),
        "epochs": len(epochs),
        "search_s": max(epoch.time for epoch in epochs) - first_work,
        "outside_training_share": 1 - busy / (cores * (drained - first_work))
        if len(trials) > 2 * cores
        else None,
        "mlflow_s": mirror,
        "mlflow_share": mirror / (cores * wall),
    }


def peak_memory(process):
    peak = 0
    while process.poll() is None:
        peak = max(peak, _memory(process.pid))
        time.sleep(0.5)
    return peak


def _memory(pid):
    """Of the whole process tree, counting a shared page once."""
    total = 0
    with suppress(psutil.Error):
        for process in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total
