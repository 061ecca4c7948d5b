"""Scores a detector's test recordings, and measures its frames and the coughs that it finds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.data.marks.marked_dataset import MarkedDataset
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol.winners import Winner
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.events import audible, event_counts, event_metrics, frame_labels
from tbsearch.tasks.interface import Evaluation, FoldTest
from trainables.examples import lengths_of, unpack

_COUNTS = ["hits", "found", "marked"]


def evaluate_frames(
    tests: Iterable[FoldTest], winners: list[Winner], dataset: MarkedDataset, settings: Settings
) -> Evaluation:
    scored = [_score(test, dataset) for test in tests]
    frames, events = (pd.concat(each, ignore_index=True) for each in zip(*scored, strict=True))
    bootstrap = Bootstrap(frames, settings.protocol.bootstrap, settings.seed)
    statistic = at_thresholds([winner.threshold for winner in winners])
    overall, by_fold = bootstrap.summarise(frames, statistic)

    parts = {"event": (events, lambda _, rows, n: event_metrics(n @ rows[_COUNTS].to_numpy()))}
    loud = frames[frames["audible"] == 1]
    if (loud.groupby("outer_fold")["label"].nunique() == 2).sum() == len(by_fold):
        parts["audible"] = loud, statistic
    figures = {"metrics": overall}
    folds = list[dict[str, Any]](by_fold)
    for name, (table, measured) in parts.items():
        figures[f"{name}_metrics"], each = bootstrap.summarise(table, measured)
        folds = [fold | {name: own} for fold, own in zip(folds, each, strict=True)]
    return Evaluation(figures, folds, frames)


def _score(test: FoldTest, dataset: MarkedDataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of a fold's test frames, and of each recording's counts of events."""
    rule = test.model.event_rule
    config = test.model.candidate.features
    assert rule
    clips = test.features(config)
    step = config.step
    framing = config.model_dump(include={"sample_rate", "window", "hop", "fft"})
    levels = test.features(FeatureConfig(kind="level", **framing))
    scores = unpack(test.model.scores(lambda _: clips).mean(axis=0), lengths_of(clips))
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
        counts.append((test.fold, row.patient, *event_counts(marked, rule.events(values, step))))
    return pd.concat(tables), pd.DataFrame(counts, columns=["outer_fold", "patient", *_COUNTS])
