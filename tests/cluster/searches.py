"""The search that the cluster tests run, and what they read from its folder."""

import shutil
from collections import defaultdict

import pandas as pd
import yaml

import tbsearch
from tbsearch.results.journal import Journal
from tests.helpers import ROOT, SMALL_FEATURES, make_cohort

SPACE = {
    "model": {"name": "own_models:Slow", "width": {"choice": [2, 3, 4, 5]}},
    "features": SMALL_FEATURES,
    "train": {"epochs": 4, "lr": 0.02, "batch_size": 999},
    "folds": {"outer": 2, "inner": 2},
    "search": {"scheduler": "none", "checkpoint_seconds": 0},
    "resources": {"gpu": 0.5},
    "protocol": {"bootstrap": 100},
    "report": {"enabled": False},
    "mlflow": {"enabled": False},
    "data": "study/synthetic.csv",
}
RUN = "tbsearch run space=space.yaml"


def put_study(folder):
    """The audio, the space and a model of the user's own."""
    make_cohort(folder, patients=32, coughs=2, effect=2, seconds=0.2).parent.rename(
        folder / "study"
    )
    (folder / "space.yaml").write_text(yaml.safe_dump(SPACE))
    shutil.copy(ROOT / "tests" / "own_models.py", folder)


def assert_same_results(folder, expected):
    ours, theirs = tbsearch.load(folder), tbsearch.load(expected)
    pd.testing.assert_frame_equal(*(r.trials.drop(columns="model.name") for r in (ours, theirs)))
    pd.testing.assert_frame_equal(*(r.winners.drop(columns="params") for r in (ours, theirs)))
    pd.testing.assert_frame_equal(ours.predictions, theirs.predictions, atol=1e-6)


def trials(folder):
    return Journal(folder / "journal.jsonl").trials


def most_at_once(folder):
    """For each node and GPU, the most trials that ever ran on it together."""
    changes = defaultdict(list)
    for trial in trials(folder):
        first, last = trial.curve[0], trial.curve[-1]
        changes[first.place.removesuffix(" (unused)")] += [
            (first.time - first.seconds, 1),
            (last.time, -1),
        ]
    return {
        place: pd.Series([n for _, n in sorted(c)]).cumsum().max() for place, c in changes.items()
    }
