"""A detector's test predictions and figures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.features.config import FeatureConfig, Perturbation
from tbsearch.files import write_atomically
from tbsearch.protocol.detection import audible, event_counts, event_metrics, frame_labels
from tbsearch.protocol.summary import Bootstrap, at_thresholds
from tbsearch.results.folder import RunFolder
from tbsearch.workflow.study import Study
from tbsearch.workflow.tested import Tested
from trainables.examples import lengths_of, unpack

_COUNTS = ["hits", "found", "marked"]


def frame_results(study: Study, folder: RunFolder, folds: Iterable[Tested]) -> dict[str, Any]:
    scored = [_score(study, fold) for fold in folds]
    frames, events = (pd.concat(each, ignore_index=True) for each in zip(*scored, strict=True))
    bootstrap = Bootstrap(frames, study.settings.protocol.bootstrap, study.settings.seed)
    statistic = at_thresholds([winner["threshold"] for winner in folder.read_winners()])
    overall, by_fold = bootstrap.summarise(frames, statistic)
    results: dict[str, Any] = {"metrics": overall, "folds": by_fold}
    parts = {"event": (events, lambda _, rows, n: event_metrics(n @ rows[_COUNTS].to_numpy()))}
    loud = frames[frames["audible"] == 1]
    if (loud.groupby("outer_fold")["label"].nunique() == 2).sum() == len(by_fold):
        parts["audible"] = loud, statistic
    for name, (table, measured) in parts.items():
        results[f"{name}_metrics"], each = bootstrap.summarise(table, measured)
        results["folds"] = [f | {name: own} for f, own in zip(results["folds"], each, strict=True)]
    write_atomically(folder.predictions, frames.to_csv(index=False))
    return results


def _score(study: Study, fold: Tested) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables of the test frames, and of each recording's counts of events."""
    rule, features = fold.model.event_rule, fold.model.candidate.features
    assert rule and study.dataset.events
    framing = features.model_dump(include={"sample_rate", "window", "hop", "fft"})
    levels = study.extractor.features((FeatureConfig(kind="level", **framing), Perturbation()))
    scores = unpack(fold.model.member_scores(fold.clips).mean(axis=0), lengths_of(fold.clips))
    tables, counts = [], []
    for row, position, values in zip(fold.rows.itertuples(), fold.positions, scores, strict=True):
        marked, step = study.dataset.events[position], features.step
        table = fold.table(row.patient, frame_labels(marked, len(values), step), values, "frame")
        times = (row.start + step * np.arange(len(values))).round(6)
        loud = audible(levels[position][:, 0]).astype(int)
        tables.append(table.assign(row=row.Index, time=times, audible=loud))
        counts.append((fold.fold, row.patient, *event_counts(marked, rule.events(values, step))))
    return pd.concat(tables), pd.DataFrame(counts, columns=["outer_fold", "patient", *_COUNTS])
