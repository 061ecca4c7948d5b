"""Estimators as graphs: from rows of features to the log-odds of each row.

skl2onnx does not serve here. It does not know our estimators, and its `SVC` and nearest neighbours
use operators outside ONNX's standard domain.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from tbsearch.exporting.graph import Graph, Value
from trainables.batches.scaling import Scaler
from trainables.batches.wccn import Wccn
from trainables.examples import Array

_SAME_ROW = 1e-5
"""A squared distance, relative to the rows' mean squared length, that only rounding explains."""
_MOST_GAIN_RATIO = 2


@dataclass(frozen=True)
class _Head:
    """An estimator that reads `(features - shift) * gain`."""

    shift: Array
    gain: Array
    weights: Array
    """Of each feature if there are no `rows`, and else of each row."""
    intercept: float = 0.0
    rows: Array | None = None
    """The training rows that it compares with, by a kernel of unit width or as neighbours."""
    neighbours: int = 0
    wccn: Wccn | None = None
    """What its input goes through before it is compared. Its `rows` have gone through it."""


def estimator_log_odds(name: str, learners: Sequence[Any], frames: Value) -> list[Value]:
    """Return each inner model's log-odds of each row of `frames`."""
    heads = [_HEADS[name](learner.estimator, learner.scaler) for learner in learners]
    for place, learner in enumerate(learners):
        if (weights := learner.class_weights) is not None:
            heads[place] = replace(heads[place], intercept=float(np.log(weights[1] / weights[0])))
        if learner.wccn:
            heads[place] = _before_wccn(heads[place], learner.scaler, learner.wccn)
    if len(columns := learners[0].scaler.columns):
        frames = frames.take(columns, axis=1)
    if heads[0].rows is None:
        return [(frames - h.shift) @ (h.gain * h.weights) + h.intercept for h in heads]
    return [
        _compare((frames - head.shift) * head.gain, rows, head)
        for head, rows in zip(heads, _stored_rows(frames.graph, heads), strict=True)
    ]


def _before_wccn(head: _Head, scaler: Scaler, wccn: Wccn) -> _Head:
    """Return the head for features that are not yet normalised."""
    centre = wccn.undo((head.shift - scaler.centre) * scaler.gain)
    head = replace(head, shift=scaler.centre + centre / scaler.gain)
    if head.rows is None:
        return replace(head, weights=wccn(head.weights))
    return replace(head, wccn=wccn)


def _normalised(rows: Value, head: _Head) -> Value:
    if head.wccn is None:
        return rows
    directions = rows.graph.weights(head.wccn.directions)
    return rows - rows @ directions.transpose() @ directions


def _compare(scaled: Value, rows: Value, head: _Head) -> Value:
    scaled = _normalised(scaled, head)
    lengths = (scaled * scaled).reduce("Sum", 1, keep=True) + (rows * rows).reduce("Sum", 1)
    closeness = scaled @ rows.transpose() - lengths * 0.5
    if not head.neighbours:
        return closeness.op("Min", 0.0).op("Exp") @ head.weights + head.intercept
    nearest = scaled.graph.ops("TopK", 2, closeness, [head.neighbours], axis=1)[1]
    share = scaled.graph.constant(head.weights).take(nearest).reduce("Mean", 1)
    return share.op("Log") - (1.0 - share).op("Log") + head.intercept


def _stored_rows(graph: Graph, heads: list[_Head]) -> list[Value]:
    """Return each head's training rows. With int8, a row that several have is stored once.

    Inner models scale the same patients differently, so the rows are stored on the first one's
    scale, and as they were before WCCN. A runtime puts that right once, as it loads the model.
    A column that they scale very differently would lose its precision so, and is not shared.
    """
    first = heads[0]
    own = [np.asarray(head.rows) for head in heads]
    gains = np.array([head.gain for head in heads])
    alike = gains.max(axis=0) <= _MOST_GAIN_RATIO * gains.min(axis=0)
    if not (graph.shared.int8 and alike.any()):
        return list(map(graph.weights, own))
    own = [
        head.wccn.undo(rows) if head.wccn else rows for head, rows in zip(heads, own, strict=True)
    ]
    pool, places = _distinct_rows(
        ((rows / head.gain + head.shift - first.shift) * first.gain)[:, alike]
        for head, rows in zip(heads, own, strict=True)
    )
    shared = graph.constant(alike)
    order = np.argsort(np.argsort(~alike, kind="stable")).astype(np.int32)
    results = []
    for head, rows, place in zip(heads, own, places, strict=True):
        stored = graph.join([graph.weights(pool).take(place), graph.weights(rows[:, ~alike])], 1)
        stored = stored.take(order, axis=1)
        rescaled = (stored / first.gain + (graph.constant(first.shift) - head.shift)) * head.gain
        results.append(_normalised(shared.op("Where", rescaled, stored), head))
    return results


def _distinct_rows(tables: Iterable[Array]) -> tuple[Array, list[Array]]:
    """Return the rows of several tables without repeats, and where each table's rows are."""
    pool, *others = tables
    places = [np.arange(len(pool))]
    rounding = _SAME_ROW * np.square(pool).sum(axis=1).mean()
    for rows in others:
        distances = cdist(rows, pool, "sqeuclidean")
        new = distances.min(axis=1) > rounding
        places.append(np.where(new, len(pool) + new.cumsum() - 1, distances.argmin(axis=1)))
        pool = np.concatenate([pool, rows[new]])
    return pool, places


def _logistic(model: Any, scaler: Scaler) -> _Head:
    return _Head(scaler.centre, scaler.gain, model.coef_, float(model.intercept_[0]))


def _ridge(model: Any, scaler: Scaler) -> _Head:
    shift = scaler.centre + model.centre_ / scaler.gain
    gain = scaler.gain / model.length_
    if model.kernel == "linear":
        return _Head(shift, gain, 2 * model.coef_, 2 * float(model.intercept_))
    return _Head(shift, gain, 2 * model.dual_coef_, 2 * float(model.intercept_), model.landmarks_)


def _svm(model: Any, scaler: Scaler) -> _Head:
    machine = model.machine_
    slope = model.sigmoid_.coef_[0, 0]
    intercept = float(slope * machine.intercept_[0] + model.sigmoid_.intercept_[0])
    if model.kernel == "linear":
        return _Head(scaler.centre, scaler.gain, slope * machine.coef_[0], intercept)
    shift, gain, rows = _centred(machine.support_vectors_, scaler, np.sqrt(2 * machine._gamma))
    return _Head(shift, gain, slope * machine.dual_coef_[0], intercept, rows)


def _knn(model: Any, scaler: Scaler) -> _Head:
    shift, gain, rows = _centred(model._fit_X, scaler, 1.0)
    return _Head(shift, gain, model._y.astype(np.float32), 0.0, rows, model.n_neighbors)


def _centred(rows: Array, scaler: Scaler, factor: float) -> tuple[Array, Array, Array]:
    """Return a shift, a gain and the rows, about their mean: float32 then keeps their distances."""
    mean = rows.mean(axis=0, dtype=np.float64)
    return scaler.centre + mean / scaler.gain, scaler.gain * factor, (rows - mean) * factor


_HEADS = {"logistic": _logistic, "ridge": _ridge, "svm": _svm, "knn": _knn}
