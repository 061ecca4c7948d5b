"""Scores all candidates of a forward-search step at once, for ridge logistic regression."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from trainables.estimators.elastic_net import ElasticNetLogistic
from trainables.examples import Array, Clips, Examples
from trainables.learners.estimator import EstimatorLearner
from trainables.learners.factory import make_learner
from trainables.learners.interface import ModelSpec

_LAST_STEP = 5e-3
"""The tolerance: a Newton step that moves no logit further leaves an error near its square."""
_MAX_STEPS = 60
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
    chosen = len(spec.columns)
    strength = learner.estimator.C
    centre = rows.mean(axis=0, dtype=np.float64)
    rows = rows - centre
    unseen = learner.rows(held_out) - centre
    # Every candidate starts from the fit without it, which is a few steps from its own.
    parent = ElasticNetLogistic(strength).fit(rows[:, :chosen], labels, weights)
    start = np.concatenate([parent.intercept_, parent.coef_, [0.0]])
    shared = _with_intercept(rows[:, :chosen])
    added = np.ascontiguousarray(rows[:, chosen:].T)
    at_once = max(_CELLS_AT_ONCE // len(labels), _FEWEST_AT_ONCE)
    blocks = np.split(added, range(at_once, len(added), at_once))
    coef = np.vstack(
        [_fit_all(shared, block, labels, strength * weights, start) for block in blocks]
    )
    logits = _logits(coef, _with_intercept(unseen[:, :chosen]), unseen[:, chosen:].T)
    return learner.pooled(expit(logits), held_out)


def _with_intercept(rows: Array) -> Array:
    return np.column_stack([np.ones(len(rows)), rows])


def _logits(coef: Array, shared: Array, added: Array) -> Array:
    return np.asarray(coef[:, :-1] @ shared.T + coef[:, -1:] * added)


def _fit_all(shared: Array, added: Array, labels: Array, weights: Array, start: Array) -> Array:
    """Fit one model per row of `added` by Newton's method; each has the `shared` columns too.

    Arrays of candidates x rows are float32, which halves the time; the small systems are not.
    """
    size = len(start)
    upper = np.triu_indices(len(start) - 1)
    ridge = np.append(0.0, np.ones(size - 1))
    coef = np.tile(start, (len(added), 1))
    live = np.arange(len(added))
    # One row that stands for all candidates, until their first steps set them apart.
    logits, shared, added, labels, weights = (
        np.asarray(values, np.float32)
        for values in ((shared @ start[:-1])[None], shared, added, labels, weights)
    )
    products = shared[:, upper[0]] * shared[:, upper[1]]
    for _ in range(_MAX_STEPS):
        chance = 1 / (1 + np.exp(np.clip(-logits, -60, 60)))
        residual = (chance - labels) * weights
        curvature = chance * (1 - chance) * weights
        gradient = ridge * coef[live]
        hessian = np.empty((len(live), size, size))
        gradient[:, :-1] += residual @ shared
        gradient[:, -1] += np.vecdot(residual, added)
        hessian[:, upper[0], upper[1]] = hessian[:, upper[1], upper[0]] = curvature @ products
        curvature = curvature * added
        hessian[:, -1, :-1] = hessian[:, :-1, -1] = curvature @ shared
        hessian[:, -1, -1] = np.vecdot(curvature, added)
        step = np.linalg.solve(hessian + np.diag(ridge + 1e-12), gradient[..., None])[..., 0]
        change = _logits(step.astype(np.float32), shared, added)
        # The loss's curvature changes by at most e^r when no logit moves more than r, so a step
        # shortened by log(1 + r) / r is sure to descend without a line search.
        reach = np.abs(change).max(axis=1, keepdims=True)
        length = np.where(reach > 1, np.log1p(reach) / np.maximum(reach, 1), np.float32(1))
        coef[live] -= length * step
        moving = reach[:, 0] > _LAST_STEP
        if not moving.any():
            break
        live = live[moving]
        added = added[moving]
        logits = (logits - length * change)[moving]
    return coef
