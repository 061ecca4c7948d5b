"""Scores all candidates of a forward-search step at once, for ridge logistic regression."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from trainables.estimators.elastic_net import ElasticNetLogistic
from trainables.examples import Array, Clips, Examples
from trainables.learners.estimator import EstimatorLearner
from trainables.learners.factory import make_learner
from trainables.learners.interface import ModelSpec

_TOLERANCE = 5e-3
"""A fit ends when a Newton step moves no logit by more. The error left is near this squared."""
_MAX_STEPS = 60
_MAX_EXPONENT = 60
"""Logits are clipped to this size, so that their exponential does not overflow in float32."""
_JITTER = 1e-12
"""This is added to the Hessian's diagonal, to keep it invertible."""
_FEWEST_AT_ONCE = 16
_CELLS_AT_ONCE = 60_000
"""The size of a block of candidates x rows, small enough for the processor's cache."""


def can_batch_columns(spec: ModelSpec) -> bool:
    """Return whether `score_added_columns` can fit this model."""
    if spec.recipe.max_rows or spec.recipe.wccn:
        return False
    return spec.name == "logistic" and not spec.params.get("l1_ratio")


def score_added_columns(
    spec: ModelSpec, training: Examples, held_out: Clips, candidates: tuple[int, ...]
) -> Array:
    """Return candidates x held-out clips: the scores of `spec` with each column added in turn."""
    learner = make_learner(replace(spec, columns=spec.columns + candidates))
    assert isinstance(learner, EstimatorLearner)
    learner.begin(training, seed=0)
    rows, labels, extras = learner.table()
    weights = extras.get("sample_weight", np.ones(len(labels)))
    chosen_count = len(spec.columns)
    C = learner.estimator.C
    centre = rows.mean(axis=0, dtype=np.float64)
    rows = rows - centre
    held_out_rows = learner.rows(held_out) - centre
    # Every candidate starts from the fit to the chosen columns, a few steps from its own solution.
    parent = ElasticNetLogistic(C).fit(rows[:, :chosen_count], labels, weights)
    start = np.concatenate([parent.intercept_, parent.coef_, [0.0]])
    shared = _with_intercept(rows[:, :chosen_count])
    added = np.ascontiguousarray(rows[:, chosen_count:].T)
    at_once = max(_CELLS_AT_ONCE // len(labels), _FEWEST_AT_ONCE)
    blocks = np.split(added, range(at_once, len(added), at_once))
    coef = np.vstack([_fit_all(shared, block, labels, C * weights, start) for block in blocks])
    logits = _logits(
        coef,
        shared=_with_intercept(held_out_rows[:, :chosen_count]),
        added=held_out_rows[:, chosen_count:].T,
    )
    return learner.pooled(expit(logits), held_out)


def _with_intercept(rows: Array) -> Array:
    return np.column_stack([np.ones(len(rows)), rows])


def _logits(coef: Array, shared: Array, added: Array) -> Array:
    """Return candidates x rows. `shared` is rows x columns, and `added` is candidates x rows."""
    return np.asarray(coef[:, :-1] @ shared.T + coef[:, -1:] * added)


def _fit_all(shared: Array, added: Array, labels: Array, weights: Array, start: Array) -> Array:
    """Fit one model per row of `added` by Newton's method; each has the `shared` columns too.

    Each model's coefficients begin at `start`, and are in the order: intercept, other shared
    columns, added column. Arrays of candidates x rows are float32, which halves the time. The small
    linear systems are float64.
    """
    size = len(start)
    upper_rows, upper_columns = np.triu_indices(size - 1)
    ridge = np.append(0.0, np.ones(size - 1))
    coef = np.tile(start, (len(added), 1))
    unconverged = np.arange(len(added))
    # All candidates start with the same logits, so one row serves them until the first step.
    logits = np.asarray((shared @ start[:-1])[None], np.float32)
    shared = np.asarray(shared, np.float32)
    added = np.asarray(added, np.float32)
    labels = np.asarray(labels, np.float32)
    weights = np.asarray(weights, np.float32)
    products = shared[:, upper_rows] * shared[:, upper_columns]
    for _ in range(_MAX_STEPS):
        probability = 1 / (1 + np.exp(np.clip(-logits, -_MAX_EXPONENT, _MAX_EXPONENT)))
        residual = (probability - labels) * weights
        curvature = probability * (1 - probability) * weights
        gradient = ridge * coef[unconverged]
        gradient[:, :-1] += residual @ shared
        gradient[:, -1] += np.vecdot(residual, added)

        hessian = np.empty((len(unconverged), size, size))
        shared_terms = curvature @ products
        hessian[:, upper_rows, upper_columns] = shared_terms
        hessian[:, upper_columns, upper_rows] = shared_terms
        curvature = curvature * added
        cross_terms = curvature @ shared
        hessian[:, -1, :-1] = cross_terms
        hessian[:, :-1, -1] = cross_terms
        hessian[:, -1, -1] = np.vecdot(curvature, added)
        hessian += np.diag(ridge + _JITTER)

        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        logit_step = _logits(step.astype(np.float32), shared, added)
        # The loss's curvature changes by at most e^r when no logit moves more than r, so a step
        # shortened by log(1 + r) / r is sure to descend without a line search.
        reach = np.abs(logit_step).max(axis=1, keepdims=True)
        step_size = np.where(reach > 1, np.log1p(reach) / np.maximum(reach, 1), np.float32(1))
        coef[unconverged] -= step_size * step
        moving = reach[:, 0] > _TOLERANCE
        if not moving.any():
            break
        unconverged = unconverged[moving]
        added = added[moving]
        logits = (logits - step_size * logit_step)[moving]
    return coef
