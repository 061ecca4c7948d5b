"""How long a user waits for small jobs, from the command to its last line."""

import os
import statistics
import subprocess
import sys

from benchmarks.harness import ROOT, STUDIES, run_command, seconds

RELEASE = "04649c2"
ONE_TRIAL = [
    *("run", "space=logistic", "search.trials=1", "features.kind=mel", "features.size=80"),
    *("features.sample_rate=16000", "augment.speed=false", f"data={STUDIES['coughs-sex']}"),
]


def one_trial(scratch):
    """With a warm cache, MLflow and the report, beside the release of format 1. It needs git."""
    (release := scratch / RELEASE).mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)

    def timed(code):
        (home := scratch / f"home-{code.name}").mkdir(exist_ok=True)
        words = [*ONE_TRIAL, "cache.dir=cache"]
        return _seconds(words, home, PYTHONPATH=str(code))

    _, *warm = [(timed(release), timed(ROOT)) for _ in range(3)]
    before, now = map(statistics.median, zip(*warm, strict=True))
    return {"release_s": before, "ours_s": now, "share": now / before}


def demo(scratch):
    """What `make demo` runs, from a cold cache."""
    return run_command(scratch, "run", report=True)


def permutation_audit(scratch):
    run_command(scratch, "run", f"data={STUDIES['coughs-sex']}", report=True)
    return {"seconds": _seconds(["audit", "permutation", "run", "repeats=99"], scratch)}


def _seconds(words, folder, **variables):
    environment = os.environ | {"RAY_ADDRESS": "local"} | variables
    environment.pop("MLFLOW_TRACKING_URI", None)
    options = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL, "check": True}
    return seconds(lambda: subprocess.run([sys.executable, "-m", "tbsearch", *words], **options))
