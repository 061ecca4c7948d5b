"""`python -m benchmarks [NAME ...]`: results go to benchmarks/out/."""

import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.harness import OUT, REAL_DATA

RACES = {
    "bilstm_epoch": ("epochs", 2.5),
    "transformer_epoch": ("epochs", 3),
    "sfs_logistic": ("forward_search", 100),
    "features": ("extraction", 5),
    "logistic_grid": ("searches", 5),
    "bilstm_search": ("searches", 8),
}
"""Each case's module, and the ratio that it should reach."""
MEASUREMENTS = {
    "sfs_rules": "forward_search",
    "detectors": "detection",
    "segment_hour": "detection",
    "driver": "driver",
    "many_trials": "scale",
    "coda": "scale",
    "coda_tenfold": "scale",
    "auto_coda": "scale",
    "auto_many_patients": "scale",
    "near_copies_time": "copies",
}
ON_REAL_AUDIO = {
    "auto_lungs": "scale",
    "asha": "pruning",
    "untrained_segmenters": "detection",
    "near_copies": "copies",
    "chance": "accuracy",
    "sites": "accuracy",
}
LONG = {"accuracy": "accuracy", "promises": "promises"}
"""Run only when they are named."""
ALIASES = {"thresholds": "promises"}


def main(names):
    modules = {name: module for name, (module, _) in RACES.items()} | MEASUREMENTS
    usual = [*modules, *(ON_REAL_AUDIO if REAL_DATA.is_dir() else ())]
    known, names = modules | ON_REAL_AUDIO | LONG, [ALIASES.get(name, name) for name in names]
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(known)}")
    for name in names or usual:
        module, data = known[name], "real" if name in (*ON_REAL_AUDIO, "accuracy") else "synthetic"
        with tempfile.TemporaryDirectory() as scratch:
            figures = getattr(import_module(f"benchmarks.{module}"), name)(Path(scratch))
        if name in RACES:
            baseline, ours = figures.pop("baseline_s"), figures.pop("ours_s")
            ratio, target = baseline / ours, RACES[name][1]
            keep(
                "results.json",
                {"name": name, "baseline_s": baseline, "ours_s": ours, "ratio": ratio},
            )
            verdict = "reached" if ratio >= target else "MISSED"
            print(
                f"{name} (synthetic): {baseline:.2f} s / {ours:.2f} s = {ratio:.1f}x; "
                f"{target}x {verdict}"
            )
        if figures:
            keep("measurements.json", {"name": name, "data": data, **figures})
            print(f"{name} ({data}): {json.dumps(figures, indent=1)}")
        sys.stdout.flush()


def keep(file, row):
    OUT.mkdir(exist_ok=True)
    path = OUT / file
    rows = {old["name"]: old for old in json.loads(path.read_text())} if path.exists() else {}
    path.write_text(json.dumps(list((rows | {row["name"]: row}).values()), indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
