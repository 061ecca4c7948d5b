"""`python -m benchmarks [NAME ...]`: results go to benchmarks/out/."""

import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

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
    "asha": "pruning",
    "sfs_rules": "forward_search",
    "thresholds": "studies",
    "detectors": "detection",
    "segment_hour": "detection",
    "many_trials": "scale",
    "coda": "scale",
    "coda_tenfold": "scale",
}
OUT = Path(__file__).parent / "out"


def main(names):
    known = [*RACES, *MEASUREMENTS]
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(known)}")
    for name in names or known:
        module = RACES[name][0] if name in RACES else MEASUREMENTS[name]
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
            keep("measurements.json", {"name": name, "data": "synthetic", **figures})
            print(f"{name} (synthetic): {json.dumps(figures, indent=1)}")
        sys.stdout.flush()


def keep(file, row):
    OUT.mkdir(exist_ok=True)
    path = OUT / file
    rows = {old["name"]: old for old in json.loads(path.read_text())} if path.exists() else {}
    path.write_text(json.dumps(list((rows | {row["name"]: row}).values()), indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
