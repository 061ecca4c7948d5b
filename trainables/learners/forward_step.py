"""Scores all candidates of a forward-search step at once, for ridge logistic regression.

A forward search adds one feature column at a time. The candidates of a step are the models that
have the columns chosen so far and one more, so most of their arithmetic can be shared.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from trainables.estimators.elastic_net import ElasticNetLogistic
from trainables.examples import Array, Clips, Examples
from trainables.learners.estimator import EstimatorLearner
from trainables.learners.factory import make_learner
from trainables.learners.interface import ModelSpec

_TOLERANCE = 5e-3
"""A fit ends when a Newton step moves no logit by more than this.

Newton's method converges quadratically, so the error that is left is near the square of this.
"""
_MAX_STEPS = 60
"""The limit on Newton steps. A fit that reaches it keeps the coefficients that it has."""
_MAX_EXPONENT = 60
"""Logits are clipped to this size, so that their exponential does not overflow in float32."""
_JITTER = 1e-12
"""This is added to the Hessian's diagonal, to keep it invertible."""
_FEWEST_AT_ONCE = 16
"""A block has room for at least this many candidates, however many rows there are."""
_CELLS_AT_ONCE = 60_000
"""The size of a block of candidates x rows, small enough for the processor's cache."""


def can_batch_columns(spec: ModelSpec) -> bool:
    """Return whether `score_added_columns` can fit this model."""
    # The sample that `max_rows` takes depends on a trial's seed, and `wccn` mixes the columns
    # differently for each candidate. The solver below also has no L1 penalty.
    if spec.recipe.max_rows or spec.recipe.wccn:
        return False
    return spec.name == "logistic" and not spec.params.get("l1_ratio")


def score_added_columns(
    spec: ModelSpec, training: Examples, held_out: Clips, candidates: tuple[int, ...]
) -> Array:
    """Return candidates x held-out clips: the scores of `spec` with each column added in turn.

    `spec.columns` are the columns chosen so far, and `candidates` are the columns to try.
    `can_batch_columns(spec)` must be true.
    """
    # This learner is never fitted. It only scales and weights the rows, with the chosen columns
    # first and the candidates after them. Nothing of that is random, so any seed serves.
    learner = make_learner(replace(spec, columns=spec.columns + candidates))
    assert isinstance(learner, EstimatorLearner)
    learner.begin(training, seed=0)
    rows, labels, extras = learner.table()
    weights = extras.get("sample_weight", np.ones(len(labels)))
    chosen_count = len(spec.columns)
    # `C` is the inverse strength of the penalty. It multiplies the rows' weights below, so that
    # `_fit_all` can use a penalty of strength 1.
    C = learner.estimator.C
    # Centring changes only the intercept, and conditions the Hessian.
    centre = rows.mean(axis=0, dtype=np.float64)
    rows = rows - centre
    held_out_rows = learner.rows(held_out) - centre
    # Every candidate starts from the fit to the chosen columns, with 0 for its added column. That
    # is only a few steps from the candidate's solution.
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
    # A clip may have several rows, whose scores are averaged.
    return learner.pooled(expit(logits), held_out)


def _with_intercept(rows: Array) -> Array:
    """Return the rows with a first column of ones, whose coefficient is the intercept."""
    return np.column_stack([np.ones(len(rows)), rows])


def _logits(coef: Array, shared: Array, added: Array) -> Array:
    """Return each candidate's logit of each row, as candidates x rows.

    `shared` is rows x the columns that all candidates have. `added` is candidates x rows, and holds
    each candidate's extra column. `coef` is candidates x coefficients, with that column's last.
    """
    return np.asarray(coef[:, :-1] @ shared.T + coef[:, -1:] * added)


def _fit_all(shared: Array, added: Array, labels: Array, weights: Array, start: Array) -> Array:
    """Fit one model per row of `added` by Newton's method; return candidates x coefficients.

    `shared` is rows x the columns that every model has, beginning with the intercept's ones.
    `added` is candidates x rows. Each model minimises its weighted log loss plus half the sum of
    its squared coefficients, leaving out the intercept.

    Each model's coefficients begin at `start`, and are in the order: intercept, other shared
    columns, added column. Arrays of candidates x rows are float32, which halves the time. The small
    linear systems are float64.
    """
    size = len(start)
    # These index the upper triangle of the symmetric part of the Hessian that the shared columns
    # make.
    upper_rows, upper_columns = np.triu_indices(size - 1)
    # This is the strength of the penalty on each coefficient: none on the intercept.
    ridge = np.append(0.0, np.ones(size - 1))
    coef = np.tile(start, (len(added), 1))
    # These are the candidates still being fitted. `added` and `logits` keep only their rows.
    unconverged = np.arange(len(added))
    # All candidates start with the same logits, so one row serves them until the first step.
    logits = np.asarray((shared @ start[:-1])[None], np.float32)
    shared = np.asarray(shared, np.float32)
    added = np.asarray(added, np.float32)
    labels = np.asarray(labels, np.float32)
    weights = np.asarray(weights, np.float32)
    # This is rows x pairs of shared columns. It is the same for every candidate and step.
    products = shared[:, upper_rows] * shared[:, upper_columns]
    for _ in range(_MAX_STEPS):
        probability = 1 / (1 + np.exp(np.clip(-logits, -_MAX_EXPONENT, _MAX_EXPONENT)))
        # These are the first and second derivatives of each row's weighted loss by its logit.
        residual = (probability - labels) * weights
        curvature = probability * (1 - probability) * weights
        gradient = ridge * coef[unconverged]
        gradient[:, :-1] += residual @ shared
        gradient[:, -1] += np.vecdot(residual, added)

        # The Hessian's entry for two columns is the sum over rows of curvature x one column x the
        # other. It is filled in for two shared columns, for a shared and the added one, and for the
        # added one with itself.
        hessian = np.empty((len(unconverged), size, size))
        shared_terms = curvature @ products
        hessian[:, upper_rows, upper_columns] = shared_terms
        hessian[:, upper_columns, upper_rows] = shared_terms
        curvature_times_added = curvature * added
        cross_terms = curvature_times_added @ shared
        hessian[:, -1, :-1] = cross_terms
        hessian[:, :-1, -1] = cross_terms
        hessian[:, -1, -1] = np.vecdot(curvature_times_added, added)
        hessian += np.diag(ridge + _JITTER)

        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        logit_step = _logits(step.astype(np.float32), shared, added)
        # `reach` is the most that the full step would move any of a candidate's logits. The loss's
        # curvature changes by at most a factor of e^reach along it, so a step shortened by log(1 +
        # reach) / reach is sure to descend without a line search. A step with a reach of up to 1 is
        # taken whole, and `maximum` only keeps that case from dividing by zero.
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
