"""Stores what the release with format 1 writes. `recording.py` gives the usage."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.compatibility.recording import PATIENTS, RECORDINGS, STRANGERS, stop_midway, workplace
from tests.helpers import POOLED, SMALL_FEATURES, write_space

COMMON = {
    "folds": {"outer": 2, "inner": 2},
    "protocol": {"bootstrap": 100},
    "mlflow": {"enabled": False},
    "report": {"enabled": False},
    "cache": {"dir": "../cache"},
}
FIRST_TWO = {"trials": 2, "parallel": 1}
STRENGTHS = {"choice": [0.1, 1, 10]}
NETWORK = {
    "model": {"name": "bilstm", "width": 3},
    "features": SMALL_FEATURES,
    "train": {"epochs": 2, "lr": {"choice": [0.003, 0.01, 0.03]}, "scale": "standard"},
    "search": FIRST_TWO,
}
SPACES = {
    "estimator": {
        "model": {"name": "logistic", "C": STRENGTHS},
        "features": POOLED,
        "folds": {"outer": 2, "inner": 3},
        "threshold": "sensitivity:0.8",
        "subgroups": ["sex"],
        "search": FIRST_TWO,
    },
    "svm": {
        "model": {"name": "svm", "C": STRENGTHS},
        "features": POOLED,
        "protocol": {"bootstrap": 100, "refit": True},
        "search": FIRST_TWO,
    },
    "network": NETWORK | {"clinical": {"columns": ["age", "fever"]}, "calibration": "platt"},
    "forward": {
        "model": {"name": "logistic"},
        "features": POOLED | {"size": 6},
        "sfs": {"max_features": 2},
        "search": {"parallel": 1},
    },
    "detector": NETWORK
    | {
        "model": {"name": "bigru", "width": 3},
        "train": NETWORK["train"] | {"task": "detection", "batch_size": 2},
    },
    "stopped": NETWORK
    | {
        "train": NETWORK["train"] | {"epochs": 30},
        "search": {"parallel": 1, "scheduler": "none", "checkpoint_seconds": 0},
    },
    "pretrained": NETWORK | {"pretrain": {"epochs": 2, "lr": 0.01}},
}
"""Each is searched once. A budget of two trials leaves a third for an extension."""
_LINES_BEFORE_THE_STOP = 75


def record(target, command):
    def tbsearch(*words):
        subprocess.run([*command, *words], cwd=work, check=True, stdout=subprocess.DEVNULL)

    def search(name, *words):
        data = RECORDINGS if name == "detector" else PATIENTS
        return ["run", f"space=spaces/{name}.yaml", data, *words]

    with workplace(target) as work:
        for name, sections in SPACES.items():
            write_space(work / "spaces" / f"{name}.yaml", **COMMON | sections)

        for name in ("estimator", "svm", "network", "forward"):
            tbsearch(*search(name, f"out=jobs/{name}"))
            tbsearch("predict", f"model=jobs/{name}", STRANGERS, f"out=expected/{name}.csv")
        tbsearch(*search("detector", "out=jobs/detector"))
        tbsearch("segment", "model=jobs/detector", RECORDINGS, "out=expected/detector.csv")
        tbsearch("audit", "permutation", "jobs/estimator", "repeats=2")
        tbsearch("explain", "bands", "jobs/forward")
        tbsearch("pretrain", "space=spaces/pretrained.yaml", STRANGERS, "out=jobs/weights")
        tuning = "train.pretrained=true", "pretrain.weights=jobs/weights"
        tbsearch(*search("pretrained", *tuning, "out=tuned"))
        tbsearch(*search("stopped", "out=undisturbed"))
        for name, run in (("pretrained", "tuned"), ("stopped", "undisturbed")):
            shutil.copy(work / run / "predictions.csv", work / "expected" / f"{name}.csv")
        stop_midway([*command, *search("stopped")], work, _LINES_BEFORE_THE_STOP)


if __name__ == "__main__":
    record(Path(sys.argv[1]), sys.argv[2:])
