"""How the test figures depend on the number of clips that are scored of each exam.

Under `data.sound`, that is the number of each kind.
"""

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import ClipCountResult
from tbsearch.stats.metrics import classification_metrics
from tbsearch.tasks.classification.scoring import primary_score, score_exams
from trainables.examples import Array

_COUNTS = (1, 2, 3, 5, 8, 12, 20, 50)
_DRAWS = 10
_FIGURES = ["auc", "sensitivity", "specificity"]
_TOLERATED_LOSS = {"auc": 0.01, "sensitivity": 0.02}


def counts_to_try(dataset: Dataset) -> list[int]:
    """Return rising numbers of clips, up to the most that any exam has."""
    most = int(_takes(dataset).value_counts().max())
    return [*(count for count in _COUNTS if count < most), most] if most > 1 else []


def figures_by_count(
    model: SavedModel, tested: Dataset, coughs: Array, clinical: pd.DataFrame, counts: list[int]
) -> pd.DataFrame:
    """Return one fold's figures for each draw of at most so many clips of each test exam."""
    kind = primary_score(model)
    takes = _takes(tested)
    labels = tested.exams["label"].to_numpy()
    weights = tested.exams["weight"].to_numpy()
    rng = np.random.default_rng(0)
    figures = []
    for _ in range(_DRAWS if counts else 0):
        places = pd.Series(rng.random(len(takes)), takes.index).groupby(takes).rank().to_numpy()
        for count in counts:
            kept = places <= count
            exams = tested.exam_of_clip.to_numpy()[kept]
            sounds = None if tested.sounds is None else tested.sounds[kept]
            scores = score_exams(model, coughs[:, kept], exams, clinical, sounds)[kind].to_numpy()
            metrics = classification_metrics(labels, scores, model.thresholds[kind], weights[None])
            figures.append([count, *(metrics[name][0] for name in _FIGURES)])
    return pd.DataFrame(figures, columns=["clips", *_FIGURES])


def clip_count_results(
    by_fold: list[pd.DataFrame], dataset: Dataset
) -> tuple[list[ClipCountResult], int]:
    """Return the mean figures for each number of clips, and how many clips to record.

    That is the fewest from which on the figures are nearly those of all clips. It is no fewer than
    nearly everyone in the study had, or following it would draw a warning.
    """
    owned = _takes(dataset).value_counts()
    means = pd.concat(by_fold).groupby("clips").mean()
    if means.empty:
        return [], 1
    results = [
        ClipCountResult(clips=count, share_with_as_many=(owned >= count).mean(), **figures)
        for count, figures in means.to_dict("index").items()
    ]
    losses = (means.iloc[-1] - means)[list(_TOLERATED_LOSS)]
    too_few = means.index[(losses > pd.Series(_TOLERATED_LOSS)).any(axis=1)]
    enough = means.index[means.index > max(too_few, default=0)][0]
    return results, int(max(enough, owned.quantile(0.02, "lower")))


def _takes(dataset: Dataset) -> pd.Series:
    """Return a name for each clip, which it shares with its exam's other clips of that kind."""
    if dataset.sounds is None:
        return dataset.exam_of_clip
    return dataset.exam_of_clip + "\n" + dataset.sounds
