"""How the test figures depend on the number of clips that are scored of each exam.

It tells a clinic how many coughs to record. An exam is one visit on one device. Under `data.sound`,
the number is that of each kind of sound.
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
"""The numbers of clips that are tried, besides the most that any exam has."""
_DRAWS = 10
"""How many random choices of clips are averaged for each number."""
_FIGURES = ["auc", "sensitivity", "specificity"]
_TOLERATED_LOSS = {"auc": 0.01, "sensitivity": 0.02}
"""A number of clips is enough if neither figure lies further than this below that of all clips."""


def counts_to_try(dataset: Dataset) -> list[int]:
    """Return rising numbers of clips, up to the most that any exam has. Empty if that is one."""
    most = int(_clip_groups(dataset).value_counts().max())
    if most <= 1:
        return []
    fewer = [count for count in _COUNTS if count < most]
    return [*fewer, most]


def figures_by_count(
    model: SavedModel, tested: Dataset, coughs: Array, clinical: pd.DataFrame, counts: list[int]
) -> pd.DataFrame:
    """Return one fold's figures if each test exam keeps at most each of these `counts` of clips.

    The table has a row for each draw and count. `coughs` has the scores of the clips of `tested`,
    as inner models x clips, and `clinical` has a row for each exam.
    """
    columns = ["clips", *_FIGURES]
    if not counts:
        return pd.DataFrame([], columns=columns)
    kind = primary_score(model)
    groups = _clip_groups(tested)
    labels = tested.exams["label"].to_numpy()
    weights = tested.exams["weight"].to_numpy()
    rng = np.random.default_rng(0)
    figures = []
    for _ in range(_DRAWS):
        # Number the clips of each group from 1, in a random order. Within a draw, a larger count
        # thus keeps the clips of every smaller one.
        draws = pd.Series(rng.random(len(groups)), groups.index)
        ranks = draws.groupby(groups).rank().to_numpy()
        for count in counts:
            kept = ranks <= count
            exams = tested.exam_of_clip.to_numpy()[kept]
            sounds = None if tested.sounds is None else tested.sounds[kept]
            scores = score_exams(model, coughs[:, kept], exams, clinical, sounds)[kind].to_numpy()
            # The weights are resamples x exams, and here there is just one resample.
            metrics = classification_metrics(labels, scores, model.thresholds[kind], weights[None])
            figures.append([count, *(metrics[name][0] for name in _FIGURES)])
    return pd.DataFrame(figures, columns=columns)


def clip_count_results(
    by_fold: list[pd.DataFrame], dataset: Dataset
) -> tuple[list[ClipCountResult], int]:
    """Return the mean figures for each number of clips, and how many clips to record.

    `by_fold` has each outer fold's result of `figures_by_count`. The number to record is the
    smallest for which the figures, and those of every larger number, are nearly those of all clips.

    It is raised to the number that 98% of the study's exams reach, which is the low end of the
    study's usual range. `predict` warns of a person with far fewer clips than that (under 0.7 times
    as many), and nobody who follows the advice should get that warning.
    """
    clips_per_exam = _clip_groups(dataset).value_counts()
    means = pd.concat(by_fold).groupby("clips").mean()
    if means.empty:  # No exam has more than one clip.
        return [], 1
    results = [
        ClipCountResult(clips=count, share_with_as_many=(clips_per_exam >= count).mean(), **figures)
        for count, figures in means.to_dict("index").items()
    ]
    # The last row is that of the largest number, which keeps all clips and so loses nothing.
    losses = (means.iloc[-1] - means)[list(_TOLERATED_LOSS)]
    too_few = means.index[(losses > pd.Series(_TOLERATED_LOSS)).any(axis=1)]
    enough = means.index[means.index > max(too_few, default=0)][0]
    return results, int(max(enough, clips_per_exam.quantile(0.02, "lower")))


def _clip_groups(dataset: Dataset) -> pd.Series:
    """Return the name of each clip's group: the clips of one exam and one kind of sound."""
    if dataset.sounds is None:
        return dataset.exam_of_clip
    # The line break only keeps the two parts of the name apart.
    return dataset.exam_of_clip + "\n" + dataset.sounds
