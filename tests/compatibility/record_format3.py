"""Stores what the release with format 3 writes. `recording.py` gives the usage."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.compatibility.record_format2 import COMMON, ESTIMATORS, NETWORKS
from tests.compatibility.recording import STRANGERS, stop_midway, workplace
from tests.helpers import POOLED, write_space

RIDGES = {
    "model": {"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}},
    "features": POOLED | {"pool": {"choice": ["mean", "thirds"]}},
    "train": {"scale": "standard", "per_patient": True},
}
SPACES = {
    "final": {
        **RIDGES,
        "search": {"trials": 3},
        "protocol": {"select": "ensemble", "final": True},
        "clinical": {"columns": ["age", "fever"]},
        "subgroups": ["sex"],
        "threshold": "sensitivity:0.8",
        "calibration": "platt",
        "conformal": 0.8,
    },
    "sites": {
        **RIDGES,
        "search": {"trials": 3},
        "folds": {"kind": "site"},
        "protocol": {"select": "ensemble", "balance": "site", "aggregate": "vote"},
    },
    "stopped": {
        "portfolio": ESTIMATORS,
        **NETWORKS,
        "search": {"trials": 6, "sampler": "tpe", "startup": 2, "checkpoint_seconds": 0},
        "protocol": {"select": "ensemble", "weights": "by_model", "members": 3},
    },
}
_LINES_BEFORE_THE_STOP = 30


def record(target, command):
    def tbsearch(*words):
        subprocess.run([*command, *words], cwd=work, check=True, stdout=subprocess.DEVNULL)

    with workplace(target) as work:
        searches = {}
        for name, sections in SPACES.items():
            write_space(work / "spaces" / f"{name}.yaml", **sections)
            searches[name] = ["run", f"space=spaces/{name}.yaml", *COMMON]

        for name in ("final", "sites"):
            tbsearch(*searches[name], f"out=jobs/{name}")
            tbsearch("predict", f"model=jobs/{name}", STRANGERS, f"out=expected/{name}.csv")
            shutil.rmtree(work / f"expected/{name}.report")
            (work / f"expected/{name}.report.html").unlink()
        tbsearch(*searches["stopped"], "out=undisturbed")
        shutil.copy(work / "undisturbed/predictions.csv", work / "expected/stopped.csv")
        stop_midway([*command, *searches["stopped"]], work, _LINES_BEFORE_THE_STOP)


if __name__ == "__main__":
    record(Path(sys.argv[1]), sys.argv[2:])
