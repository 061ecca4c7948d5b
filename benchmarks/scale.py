"""Time and memory as the data and the number of trials grow."""

import numpy as np

from benchmarks.harness import cohort, run_command
from tbsearch.results.journal import Journal

CODA = {
    "patients": 1100,
    "coughs": 9.1,
    "seconds": 0.5,
    "spread": 0,
    "sample_rate": 44100,
    "effect": 1,
}
ONE_FEATURE_SET = [
    "features.kind=mel",
    "features.size=128",
    "augment.speed=false",
    "search.trials=6",
]
LARGEST = [
    "model.layers=3",
    "model.width=256",
    "features.kind=mel",
    "features.size=180",
    "augment.speed=false",
    "train.lr=1e-3",
]


def coda(scratch):
    """Each shipped space with all its feature sets open, at a budget that two cores can finish."""
    data = f"data={cohort(scratch, **CODA)}"
    searches = {
        "logistic": ["space=logistic", "search.trials=12"],
        "logistic_one_feature_set": ["space=logistic", *ONE_FEATURE_SET],
        "bilstm": [
            "space=bilstm",
            "search.trials=2",
            "train.epochs=2",
            "model.layers=1",
            "model.width=32",
        ],
        # The grid's largest network, for one epoch of 2 x 2 folds: its memory is what matters.
        "bilstm_largest": [
            "space=bilstm",
            *LARGEST,
            "folds.outer=2",
            "folds.inner=2",
            "train.epochs=1",
        ],
    }
    return {
        name: run_command(scratch, name, data, "recipe=paper", *keys, watch_memory=True)
        for name, keys in searches.items()
    }


def coda_tenfold(scratch):
    data = f"data={cohort(scratch, **CODA | {'patients': 11_000})}"
    return run_command(
        scratch, "run", data, "recipe=paper", "space=logistic", *ONE_FEATURE_SET, watch_memory=True
    )


def many_trials(scratch):
    """Trials of a few milliseconds, so that the cost of the search itself shows."""
    keys = [
        "space=logistic",
        "folds.outer=2",
        "features.size=40",
        "model.C={low: 0.01, high: 10, log: true}",
    ]
    first, run = (
        run_command(scratch, name, "recipe=paper", *keys, "search.trials=500")
        for name in ("first", "run")
    )
    ends = sorted(trial.curve[-1].time for trial in Journal(scratch / "run/journal.jsonl").trials)
    by_hundred = [1000 * float(np.diff(part).mean()) for part in np.split(np.array(ends), 10)]
    return run | {
        "mlflow_share_with_a_new_store": first["mlflow_share"],
        "ms_per_trial_by_hundred": by_hundred,
    }


def auto_many_patients(scratch):
    """The whole of `auto`, with the final model and the report."""
    data = f"data={cohort(scratch, patients=20_000, coughs=1, seconds=0.2, effect=1)}"
    return run_command(scratch, "run", data, watch_memory=True, report=True)
