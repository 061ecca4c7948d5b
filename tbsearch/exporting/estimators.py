"""Estimators as graphs: from rows of features to the log-odds of each row.

skl2onnx does not serve here. It does not know our estimators, and its `SVC` and nearest neighbours
use operators outside ONNX's standard domain.

Each fitted estimator is first restated as a `_Head`, which is linear, an RBF kernel machine or
nearest neighbours. WCCN is within-class covariance normalisation (`trainables/batches/wccn.py`): a
symmetric linear map that some estimators apply to their scaled features.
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
"""Inner models share a column of their training rows if its gains differ by at most this factor."""


@dataclass(frozen=True)
class _Head:
    """An estimator that reads `(features - shift) * gain`, and gives log-odds."""

    shift: Array
    gain: Array
    weights: Array
    """The weight of each feature or, if there are `rows`, of each row (for voting, its label)."""
    intercept: float = 0.0
    rows: Array | None = None
    """The scaled training rows with which an input is compared, or None if the head is linear.

    They vote as neighbours, or count by the kernel exp(-d^2 / 2) of their distance d.
    """
    neighbours: int = 0
    """How many of the nearest `rows` vote, or 0 for a kernel."""
    wccn: Wccn | None = None
    """A normalisation to apply to the input before comparing it. The `rows` already have it."""


def estimator_log_odds(name: str, learners: Sequence[Any], frames: Value) -> list[Value]:
    """Return each inner model's log-odds of each row of `frames`.

    `name` is a key of `_HEADS`, and `learners` are the fitted inner models of one trial. They
    read the same columns and have the same kind of head, so the first speaks for all in that.
    """
    heads = [_head_of(name, learner) for learner in learners]
    columns = learners[0].scaler.columns
    if len(columns):  # The model reads only these columns. If none are listed, it reads all.
        frames = frames.take(columns, axis=1)
    if heads[0].rows is None:
        return [_linear_log_odds(frames, head) for head in heads]
    log_odds = []
    for head, rows in zip(heads, _stored_rows(frames.graph, heads), strict=True):
        scaled = (frames - head.shift) * head.gain
        log_odds.append(_compare(scaled, rows, head))
    return log_odds


def _head_of(name: str, learner: Any) -> _Head:
    """Return a learner's estimator as a head, with its scaling, class weights and WCCN."""
    head = _HEADS[name](learner.estimator, learner.scaler)
    class_weights = learner.class_weights
    if class_weights is not None:
        # Only `knn` has these, and it has no other intercept. Weighting the two classes' votes adds
        # the logarithm of the weights' ratio to the log-odds.
        head = replace(head, intercept=float(np.log(class_weights[1] / class_weights[0])))
    if learner.wccn:
        head = _before_wccn(head, learner.scaler, learner.wccn)
    return head


def _linear_log_odds(frames: Value, head: _Head) -> Value:
    return (frames - head.shift) @ (head.gain * head.weights) + head.intercept


def _before_wccn(head: _Head, scaler: Scaler, wccn: Wccn) -> _Head:
    """Return a head that applies WCCN itself, given one whose estimator was fitted after WCCN.

    The estimator subtracts its own centre after WCCN. That equals subtracting, before WCCN, the
    point that WCCN maps to this centre, which can be made part of `shift`. A linear head then takes
    WCCN into its weights, since the map is symmetric. Any other must apply it to each input.
    """
    centre = wccn.undo((head.shift - scaler.centre) * scaler.gain)
    head = replace(head, shift=scaler.centre + centre / scaler.gain)
    if head.rows is None:
        return replace(head, weights=wccn(head.weights))
    return replace(head, wccn=wccn)


def _normalised(rows: Value, head: _Head) -> Value:
    """Return the rows after the head's WCCN, if it has one."""
    if head.wccn is None:
        return rows
    # This is `Wccn.__call__`: a part of each row's component along each direction is removed.
    directions = rows.graph.weights(head.wccn.directions)
    return rows - rows @ directions.transpose() @ directions


def _compare(scaled: Value, rows: Value, head: _Head) -> Value:
    """Return the log-odds of each `scaled` input, from its distances to the training `rows`."""
    scaled = _normalised(scaled, head)
    input_squares = (scaled * scaled).reduce("Sum", axis=1, keep=True)
    row_squares = (rows * rows).reduce("Sum", axis=1)
    squares = input_squares + row_squares
    # The closeness, as inputs x rows, is minus half the squared distance. Only rounding can make it
    # positive, which the kernel guards against.
    closeness = scaled @ rows.transpose() - squares * 0.5
    if not head.neighbours:
        kernel = closeness.op("Min", 0.0).op("Exp")
        return kernel @ head.weights + head.intercept
    # `TopK` has 2 outputs, the values and their indices. The score is the neighbours' mean label.
    _, nearest = scaled.graph.ops("TopK", 2, closeness, [head.neighbours], axis=1)
    positive_share = scaled.graph.constant(head.weights).take(nearest).reduce("Mean", axis=1)
    return positive_share.op("Log") - (1.0 - positive_share).op("Log") + head.intercept


def _stored_rows(graph: Graph, heads: list[_Head]) -> list[Value]:
    """Return each head's training rows. With int8, a row that several heads have is stored once.

    Inner models scale the same patients differently, so the rows are stored on the first head's
    scale, and as they were before WCCN. A runtime converts them back once, as it loads the model.
    A column that the models scale very differently would lose precision, and is not shared.
    """
    first = heads[0]
    rows_by_head = [np.asarray(head.rows) for head in heads]
    gains = np.array([head.gain for head in heads])
    # `gains` is heads x columns, and `is_shared` has a value for each column.
    is_shared = gains.max(axis=0) <= _MOST_GAIN_RATIO * gains.min(axis=0)
    if not (graph.shared.int8 and is_shared.any()):
        return [graph.weights(rows) for rows in rows_by_head]
    for number, head in enumerate(heads):
        if head.wccn:
            rows_by_head[number] = head.wccn.undo(rows_by_head[number])
    pool, places_by_head = _distinct_rows(
        _on_scale_of(first, rows, head)[:, is_shared]
        for head, rows in zip(heads, rows_by_head, strict=True)
    )
    shared_mask = graph.constant(is_shared)
    # The shared columns are stored before the others. `original_order` puts them all back.
    stored_order = np.argsort(~is_shared, kind="stable")
    original_order = np.argsort(stored_order).astype(np.int32)
    results = []
    for head, rows, places in zip(heads, rows_by_head, places_by_head, strict=True):
        shared_columns = graph.weights(pool).take(places)
        other_columns = graph.weights(rows[:, ~is_shared])
        stored = graph.join([shared_columns, other_columns], axis=1).take(original_order, axis=1)
        # This is `_on_scale_of` in the graph, from the first head's scale back to this head's. Only
        # the shared columns need it, as the others were stored on this head's scale.
        rescaled = (stored / first.gain + (graph.constant(first.shift) - head.shift)) * head.gain
        results.append(_normalised(shared_mask.op("Where", rescaled, stored), head))
    return results


def _on_scale_of(target: _Head, rows: Array, source: _Head) -> Array:
    """Return rows that were scaled by the head `source` as the head `target` would scale them."""
    return np.asarray((rows / source.gain + source.shift - target.shift) * target.gain)


def _distinct_rows(tables: Iterable[Array]) -> tuple[Array, list[Array]]:
    """Return the rows of several tables without repeats, and where each table's rows are."""
    pool, *others = tables
    places = [np.arange(len(pool))]
    rounding = _SAME_ROW * np.square(pool).sum(axis=1).mean()
    for rows in others:
        distances = cdist(rows, pool, "sqeuclidean")
        is_new = distances.min(axis=1) > rounding
        # New rows are appended to the pool in order. Any other points to its match in the pool.
        place_if_new = len(pool) + is_new.cumsum() - 1
        places.append(np.where(is_new, place_if_new, distances.argmin(axis=1)))
        pool = np.concatenate([pool, rows[is_new]])
    return pool, places


def _logistic(model: Any, scaler: Scaler) -> _Head:
    return _Head(scaler.centre, scaler.gain, model.coef_, float(model.intercept_[0]))


def _ridge(model: Any, scaler: Scaler) -> _Head:
    """Restate a `RidgeClassifier`, which centres the scaled rows and divides them by `length_`.

    Its log-odds are twice its regression's estimate, so the weights and the intercept are doubled.
    """
    shift = scaler.centre + model.centre_ / scaler.gain
    gain = scaler.gain / model.length_
    intercept = 2 * float(model.intercept_)
    if model.kernel == "linear":
        return _Head(shift, gain, weights=2 * model.coef_, intercept=intercept)
    return _Head(
        shift, gain, weights=2 * model.dual_coef_, intercept=intercept, rows=model.landmarks_
    )


def _svm(model: Any, scaler: Scaler) -> _Head:
    """Restate a `PlattSVM`. Its log-odds are a line in the SVM's margin, which is folded in."""
    machine = model.machine_
    slope = model.sigmoid_.coef_[0, 0]
    intercept = float(slope * machine.intercept_[0] + model.sigmoid_.intercept_[0])
    if model.kernel == "linear":
        return _Head(scaler.centre, scaler.gain, slope * machine.coef_[0], intercept)
    # scikit-learn's kernel is exp(-gamma d^2). With distances times this, that is exp(-d^2 / 2).
    to_unit_width = np.sqrt(2 * machine._gamma)
    shift, gain, rows = _centred(machine.support_vectors_, scaler, factor=to_unit_width)
    return _Head(shift, gain, slope * machine.dual_coef_[0], intercept, rows)


def _knn(model: Any, scaler: Scaler) -> _Head:
    """Restate scikit-learn's nearest neighbours, which keep their rows in `_fit_X` and `_y`."""
    shift, gain, rows = _centred(model._fit_X, scaler, factor=1.0)
    labels = model._y.astype(np.float32)
    return _Head(shift, gain, weights=labels, rows=rows, neighbours=model.n_neighbors)


def _centred(rows: Array, scaler: Scaler, factor: float) -> tuple[Array, Array, Array]:
    """Return a head's shift, gain and rows, centred on the rows' mean and multiplied by `factor`.

    Centring lets float32 compute the distances between rows precisely.
    """
    mean = rows.mean(axis=0, dtype=np.float64)
    shift = scaler.centre + mean / scaler.gain
    gain = scaler.gain * factor
    return shift, gain, (rows - mean) * factor


_HEADS = {"logistic": _logistic, "ridge": _ridge, "svm": _svm, "knn": _knn}
"""By `model.name`: the function that restates a fitted estimator and its scaler as a head."""
