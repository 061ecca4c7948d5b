"""How long a user waits for small jobs, from the command to its last line."""

import os
import statistics
import subprocess
import sys

from benchmarks.harness import ROOT, STUDIES, checkout_release, cohort, run_command, seconds
from benchmarks.scale import CODA
from benchmarks.searches import BILSTM_KEYS, GRID

COUGHS = f"data={STUDIES['coughs-sex']}"
ONE_TRIAL = [
    *("space=logistic", "search.trials=1", "features.kind=mel", "features.size=80"),
    *("features.sample_rate=16000", "augment.speed=false", COUGHS),
]


def one_trial(scratch):
    return _beside_the_release(scratch, [ONE_TRIAL] * 4)


def auto_cached(scratch):
    return _beside_the_release(scratch, [[COUGHS]] * 4)


def auto_cold(scratch):
    """`auto` from a cold cache, beside the release's. Whisper has been downloaded."""
    studies = {"lungs": STUDIES["lungs"], "coda": cohort(scratch, **CODA)}
    release = checkout_release(scratch)
    figures = {}
    for name, manifest in studies.items():
        (home := scratch / f"release-{name}").mkdir()
        words = ["run", f"data={manifest}", "cache.dir=cache"]
        before = _seconds(words, home, PYTHONPATH=str(release))
        (home := scratch / name).mkdir()
        figures[name] = {"release_s": before, "ours_s": _seconds(words, home)}
        # Watching the memory takes time, so it has a run of its own.
        watched = run_command(home, "run", f"data={manifest}", watch_memory=True, report=True)
        figures[name]["peak_gb"] = watched["peak_gb"]
    return figures


def bilstm_beside_release(scratch):
    """The search of `bilstm_search`, on its three seeds."""
    runs = [["space=bilstm", COUGHS, f"seed={seed}", *GRID, *BILSTM_KEYS] for seed in range(3)]
    return _beside_the_release(scratch, [[*runs[0], "search.trials=1"], *runs])


def _beside_the_release(scratch, runs):
    """Time each run in the release and then here, with MLflow and the report. It needs git.

    The first run only fills the caches.
    """
    release = checkout_release(scratch)

    def timed(code, keys):
        (home := scratch / f"home-{code.name}").mkdir(exist_ok=True)
        return _seconds(["run", *keys, "cache.dir=cache"], home, PYTHONPATH=str(code))

    times = [(timed(release, keys), timed(ROOT, keys)) for keys in runs][1:]
    before, now = map(statistics.mean, zip(*times, strict=True))
    return {"release_s": before, "ours_s": now, "share": now / before, "pairs": times}


def demo(scratch):
    """What `make demo` runs, from a cold cache."""
    return run_command(scratch, "run", report=True)


def permutation_audit(scratch):
    run_command(scratch, "run", COUGHS, report=True)
    return {"seconds": _seconds(["audit", "permutation", "run", "repeats=99"], scratch)}


def _seconds(words, folder, **variables):
    environment = os.environ | {"RAY_ADDRESS": "local"} | variables
    environment.pop("MLFLOW_TRACKING_URI", None)
    options = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL, "check": True}
    return seconds(lambda: subprocess.run([sys.executable, "-m", "tbsearch", *words], **options))
