"""`python -m benchmarks [NAME ...]`: results go to benchmarks/out/."""

import json
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

from benchmarks.harness import OUT, REAL_DATA

CASES = {
    "epochs": ["bilstm_epoch", "transformer_epoch"],
    "forward_search": ["sfs_logistic", "sfs_rules"],
    "extraction": ["features"],
    "searches": ["logistic_grid", "bilstm_search"],
    "driver": ["driver"],
    "waiting": [
        "one_trial",
        "auto_cached",
        "auto_cold",
        "bilstm_beside_release",
        "demo",
        "permutation_audit",
    ],
    "detection": ["detectors", "segment_hour", "untrained_segmenters"],
    "scale": [
        "many_trials",
        "auto_many_patients",
        "coda",
        "coda_tenfold",
    ],
    "copies": ["near_copies", "near_copies_time"],
    "pruning": ["asha"],
    "accuracy": [
        "accuracy",
        "accuracy_beside_release",
        "more_time",
        "published",
        "chance",
        "sites",
    ],
    "promises": ["promises", "compare_power", "choices"],
    "unfamiliar": ["unfamiliar", "whole_recordings"],
    "shapes": ["shapes", "three_devices"],
    "clinic": ["clinic"],
    "phone": ["int8", "one_megabyte", "encoder"],
}
"""The cases of each module."""
TARGETS = {
    "bilstm_epoch": 3,
    "transformer_epoch": 3,
    "sfs_logistic": 100,
    "features": 4,
    "logistic_grid": 5,
    "bilstm_search": 3,
}
"""The cases that race a baseline, and the ratio that each should reach."""
STUDIES = [
    *("accuracy", "chance", "sites", "asha", "sfs_rules", "int8", "one_megabyte", "promises"),
    *("untrained_segmenters", "near_copies", "more_time", "published"),
    *("unfamiliar", "whole_recordings", "compare_power", "shapes", "clinic"),
    *("accuracy_beside_release", "choices"),
]
"""The studies of accuracy and coverage. Each runs by its name, and all by `studies`."""
LARGE = [
    "auto_cold",
    "auto_many_patients",
    "coda",
    "coda_tenfold",
    "near_copies_time",
    "segment_hour",
]
"""The cases on hours of audio. Each runs by its name, and all by `large`."""
ON_REAL_AUDIO = {
    *("bilstm_search", "one_trial", "permutation_audit", "auto_cold", "untrained_segmenters"),
    *("near_copies", "asha", "accuracy", "chance", "sites", "int8", "one_megabyte"),
    *("auto_cached", "bilstm_beside_release", "more_time", "published"),
    *("unfamiliar", "whole_recordings", "shapes", "three_devices", "clinic"),
    "accuracy_beside_release",
}
GROUPS = {"studies": STUDIES, "large": LARGE, "thresholds": ["promises"]}


def main(asked):
    modules = {name: module for module, names in CASES.items() for name in names}
    names = [name for word in asked for name in GROUPS.get(word, [word])]
    if unknown := set(names) - set(modules):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(modules)}")
    for name in names or [name for name in modules if name not in STUDIES + LARGE]:
        module = modules[name]
        data = "real" if name in ON_REAL_AUDIO else "synthetic"
        if data == "real" and not REAL_DATA.is_dir():
            print(f"{name} is skipped: TBSEARCH_REAL_DATA names no folder of real audio")
            continue
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as scratch:
            figures = getattr(import_module(f"benchmarks.{module}"), name)(Path(scratch))
        if name in TARGETS:
            baseline = figures.pop("baseline_s")
            ours = figures.pop("ours_s")
            ratio = baseline / ours
            target = TARGETS[name]
            keep(
                "results.json",
                {"name": name, "baseline_s": baseline, "ours_s": ours, "ratio": ratio},
            )
            verdict = "reached" if ratio >= target else "MISSED"
            print(
                f"{name} ({data}): {baseline:.2f} s / {ours:.2f} s = {ratio:.1f}x; "
                f"{target}x {verdict}"
            )
        if figures:
            keep("measurements.json", {"name": name, "data": data, **figures})
            print(f"{name} ({data}): {json.dumps(figures, indent=1)}")
        print(f"{name} took {time.perf_counter() - began:.0f} s", flush=True)


def keep(file, row):
    OUT.mkdir(exist_ok=True)
    path = OUT / file
    rows = {old["name"]: old for old in json.loads(path.read_text())} if path.exists() else {}
    path.write_text(json.dumps(list((rows | {row["name"]: row}).values()), indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
