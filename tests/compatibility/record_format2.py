"""Stores what the release with format 2 writes. `recording.py` gives the usage."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.compatibility.recording import PATIENTS, STRANGERS, stop_midway, workplace
from tests.helpers import POOLED, SMALL_FEATURES, write_space

COMMON = [
    *("folds.outer=2", "folds.inner=2", "protocol.bootstrap=100", "search.parallel=1"),
    *("mlflow.enabled=false", "report.enabled=false", "cache.dir=cache", PATIENTS),
]
ESTIMATORS = {
    "model": {"name": "logistic", "C": {"choice": [0.1, 1, 10]}},
    "features": POOLED,
}
NETWORKS = {
    "model": {"name": "bilstm_attention", "width": 3},
    "features": SMALL_FEATURES,
    "train": {"epochs": 8, "lr": {"low": 1e-3, "high": 0.1, "log": True}, "scale": "standard"},
}
SPACES = {
    "ensemble": {
        "portfolio": ESTIMATORS,
        **NETWORKS,
        "search": {"trials": 4, "sampler": "random"},
        "protocol": {"select": "ensemble"},
        "clinical": {"columns": ["age", "fever"]},
        "conformal": 0.8,
    },
    "budget": {
        "model": {"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}},
        "features": POOLED | {"size": {"choice": [8, 12, 100]}, "pool": "summary"},
        "search": {"trials": 5},
        "protocol": {"select": "ensemble"},
        "budget": {"megabytes": 0.06},
    },
    "stopped": {
        "portfolio": ESTIMATORS,
        **NETWORKS,
        "search": {
            "trials": 9,
            "sampler": "tpe",
            "startup": 2,
            "grace": 2,
            "reduction": 2,
            "checkpoint_seconds": 0,
        },
        "protocol": {"select": "ensemble", "members": 3},
    },
}
AUTO = ["features.kind=cepstrum,embedding", "features.layer=14", "protocol.members=8"]
"""Ten configurations, of which four read YAMNet's narrowest layer, keep the models small."""
_LINES_BEFORE_THE_STOP = 50


def record(target, command):
    def tbsearch(*words):
        subprocess.run([*command, *words], cwd=work, check=True, stdout=subprocess.DEVNULL)

    with workplace(target) as work:
        searches = {"auto": ["run", *COMMON, *AUTO]}
        for name, sections in SPACES.items():
            write_space(work / "spaces" / f"{name}.yaml", **sections)
            searches[name] = ["run", f"space=spaces/{name}.yaml", *COMMON]

        for name in ("auto", "ensemble", "budget"):
            tbsearch(*searches[name], f"out=jobs/{name}")
            tbsearch("predict", f"model=jobs/{name}", STRANGERS, f"out=expected/{name}.csv")
        tbsearch(*searches["stopped"], "out=undisturbed")
        shutil.copy(work / "undisturbed/predictions.csv", work / "expected/stopped.csv")
        shutil.copy(work / "undisturbed/trials.csv", work / "expected/stopped.trials.csv")
        stop_midway([*command, *searches["stopped"]], work, _LINES_BEFORE_THE_STOP)


if __name__ == "__main__":
    record(Path(sys.argv[1]), sys.argv[2:])
