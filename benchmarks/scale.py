"""Time and memory as the data and the number of trials grow."""

from benchmarks.harness import cohort, run_command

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


def coda(scratch):
    """Each shipped space with all its feature sets open, at a budget that two cores can finish."""
    data = f"data={cohort(scratch, **CODA)}"
    searches = {
        "logistic": ["space=logistic", "search.trials=12"],
        "logistic_one_feature_set": ["space=logistic", *ONE_FEATURE_SET],
        "bilstm": [
            "space=bilstm",
            "search.trials=3",
            "train.epochs=2",
            "model.layers=1",
            "model.width=32",
        ],
    }
    return {
        name: run_command(scratch, name, data, *keys, watch_memory=True)
        for name, keys in searches.items()
    }


def coda_tenfold(scratch):
    data = f"data={cohort(scratch, **CODA | {'patients': 11_000})}"
    return run_command(scratch, "run", data, "space=logistic", *ONE_FEATURE_SET, watch_memory=True)


def many_trials(scratch):
    """Trials of a few milliseconds, so that the cost of the search itself shows."""
    keys = [
        "space=logistic",
        "folds.outer=2",
        "features.size=40",
        "model.C={low: 0.01, high: 10, log: true}",
    ]
    runs = {
        n: run_command(scratch, f"run{n}", *keys, f"search.trials={n // 2}") for n in (100, 1000)
    }
    return {
        f"{n} trials": {
            "wall_ms_per_trial": 1000 * run["wall_s"] / n,
            "search_ms_per_trial": 1000 * run["search_s"] / n,
        }
        for n, run in runs.items()
    }
