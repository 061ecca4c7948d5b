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


def evaluate_frames(
    tests: Iterable[FoldTest], winners: list[Winner], dataset: MarkedDataset, settings: Settings
) -> Evaluation:
    scored = [_score(test, dataset) for test in tests]
    frames = pd.concat([fold_frames for fold_frames, _ in scored], ignore_index=True)
    events = pd.concat([fold_events for _, fold_events in scored], ignore_index=True)
    bootstrap = Bootstrap(frames, settings.protocol.bootstrap, settings.seed)
    frame_statistic = at_thresholds([winner.threshold for winner in winners])
    overall, by_fold = bootstrap.summarise(frames, frame_statistic)

    parts: dict[str, tuple[pd.DataFrame, Statistic]] = {"event": (events, _event_statistic)}
    audible_frames = frames[frames["audible"] == 1]
    has_both_labels = audible_frames.groupby("outer_fold")["label"].nunique() == 2
    if has_both_labels.sum() == len(by_fold):
        parts["audible"] = audible_frames, frame_statistic
    figures = {"metrics": overall}
    folds: list[dict[str, Any]] = [dict(metrics) for metrics in by_fold]
    for name, (table, statistic) in parts.items():
        figures[f"{name}_metrics"], part_by_fold = bootstrap.summarise(table, statistic)
        for fold, metrics in zip(folds, part_by_fold, strict=True):
            fold[name] = metrics
    return Evaluation(figures, folds, frames)


def _event_statistic(fold: int, recordings: pd.DataFrame, weights: Array) -> dict[str, Array]:
    """Return the event metrics of each resample. `weights` is resamples x recordings."""
    return event_metrics(weights @ recordings[_COUNTS].to_numpy())


def _score(test: FoldTest, dataset: MarkedDataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of a fold's test frames, and of each recording's counts of events."""
    rule = test.model.event_rule
    config = test.model.candidate.features
    assert rule
    clips = test.features(config)
    step = config.step
    framing = config.model_dump(include={"sample_rate", "window", "hop", "fft"})
    levels = test.features(FeatureConfig(kind="level", **framing))
    mean_of_inner_models = test.model.scores(lambda _: clips).mean(axis=0)
    scores = unpack(mean_of_inner_models, lengths_of(clips))
    tables = []
    counts = []
    for row, position, values, level in zip(
        test.rows.itertuples(), test.positions, scores, levels, strict=True
    ):
        marked = dataset.events[position]
        labels = frame_labels(marked, len(values), step)
        table = test.table({"patient": row.patient}, labels, values, "frame")
        times = (row.start + step * np.arange(len(values))).round(6)
        tables.append(
            table.assign(row=row.Index, time=times, audible=audible(level[:, 0]).astype(int))
        )
        detected = rule.events(values, step)
        counts.append((test.fold, row.patient, *event_counts(marked, detected)))
    return pd.concat(tables), pd.DataFrame(counts, columns=["outer_fold", "patient", *_COUNTS])
