"""Scores a detector's test recordings, and measures its frames and the coughs that it finds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.data.marks.marked_dataset import MarkedDataset
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol.winners import Winner
from tbsearch.stats.bootstrap import Bootstrap, Statistic, at_thresholds
from tbsearch.stats.events import audible, event_counts, event_metrics, frame_labels
from tbsearch.tasks.interface import Evaluation, FoldTest
from trainables.examples import Array, lengths_of, unpack

_COUNTS = ["hits", "found", "marked"]
"""The columns for what `event_counts` returns of a recording. An *event* is a cough.

`found` counts the detector's coughs, `marked` the true ones, and `hits` the pairs of the two.
"""


def evaluate_frames(
    tests: Iterable[FoldTest], winners: list[Winner], dataset: MarkedDataset, settings: Settings
) -> Evaluation:
    """Measure all test frames, the coughs that were found, and the frames that are not silent.

    Silence is easy to tell from a cough, so the figures without it are the harder test.
    """
    scored = [_score(test, dataset) for test in tests]
    frames = pd.concat([fold_frames for fold_frames, _ in scored], ignore_index=True)
    events = pd.concat([fold_events for _, fold_events in scored], ignore_index=True)
    bootstrap = Bootstrap(frames, settings.protocol.bootstrap, settings.seed)
    frame_statistic = at_thresholds([winner.threshold for winner in winners])
    overall, by_fold = bootstrap.summarise(frames, frame_statistic)

    # Each further set of figures has a table and a statistic. Its name is a field of `FoldResult`
    # and, with `_metrics` added, of `Summary`.
    further: dict[str, tuple[pd.DataFrame, Statistic]] = {"event": (events, _event_statistic)}
    audible_frames = frames[frames["audible"] == 1]
    has_both_labels = audible_frames.groupby("outer_fold")["label"].nunique() == 2
    if has_both_labels.sum() == len(by_fold):  # Otherwise some fold would have no AUC.
        further["audible"] = audible_frames, frame_statistic
    figures = {"metrics": overall}
    folds: list[dict[str, Any]] = [dict(metrics) for metrics in by_fold]
    for name, (table, statistic) in further.items():
        figures[f"{name}_metrics"], further_by_fold = bootstrap.summarise(table, statistic)
        for fold, metrics in zip(folds, further_by_fold, strict=True):
            fold[name] = metrics
    return Evaluation(figures, folds, frames)


def _event_statistic(fold: int, recordings: pd.DataFrame, weights: Array) -> dict[str, Array]:
    """Return the precision, recall and F1 of the found coughs, in each bootstrap resample.

    This is a `Statistic` that needs no `fold`. `weights` is resamples x recordings, so the product
    is each resample's total of the three counts.
    """
    return event_metrics(weights @ recordings[_COUNTS].to_numpy())


def _score(test: FoldTest, dataset: MarkedDataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of a fold's test frames, and of each recording's counts of events."""
    rule = test.model.event_rule
    config = test.model.candidate.features
    assert rule  # `Detection.fit_decisions` gives every detector one.
    clips = test.features(config)
    step = config.step
    # The front end `level` has one column: each frame's loudness in dB. It is given the detector's
    # framing, so that both have the same frames.
    framing = config.model_dump(include={"sample_rate", "window", "hop", "fft"})
    loudness_by_clip = test.features(FeatureConfig(kind="level", **framing))
    # A detector is never an ensemble, so `clips` are the only features that it asks for.
    mean_of_inner_models = test.model.scores(lambda _: clips).mean(axis=0)
    scores_by_clip = unpack(mean_of_inner_models, lengths_of(clips))
    tables = []
    counts = []
    for row, position, scores, loudness in zip(
        test.rows.itertuples(), test.positions, scores_by_clip, loudness_by_clip, strict=True
    ):
        marked = dataset.events[position]
        labels = frame_labels(marked, len(scores), step)
        table = test.table({"patient": row.patient}, labels, scores, "frame")
        # The frames' centres, in seconds from the start of the audio file, to the microsecond.
        times = (row.start + step * np.arange(len(scores))).round(6)
        tables.append(
            table.assign(row=row.Index, time=times, audible=audible(loudness[:, 0]).astype(int))
        )
        detected = rule.events(scores, step)
        counts.append((test.fold, row.patient, *event_counts(marked, detected)))
    return pd.concat(tables), pd.DataFrame(counts, columns=["outer_fold", "patient", *_COUNTS])
