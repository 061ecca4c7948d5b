"""Scores all candidates of a forward-search step at once, for ridge logistic regression."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from trainables.estimator_learner import EstimatorLearner, clip_means
from trainables.estimators.elastic_net import ElasticNetLogistic
from trainables.examples import Array, Clips, Examples
from trainables.learner import ModelSpec

_TOLERANCE = 1e-10
_MAX_STEPS = 60
_CELLS_AT_ONCE = 2_000_000


def can_screen(spec: ModelSpec) -> bool:
    return spec.name == "logistic" and not spec.params.get("l1_ratio")


def screen_columns(
    spec: ModelSpec, training: Examples, held_out: Clips, candidates: tuple[int, ...]
) -> Array:
    """Candidates x held-out clips: the scores of `spec` with each column added to its own."""
    learner = EstimatorLearner(replace(spec, columns=spec.columns + candidates))
    learner.begin(training, seed=0)
    rows, labels, extras = learner.table()
    weights = extras.get("sample_weight", np.ones(len(labels)))
    chosen, strength = len(spec.columns), learner.estimator.C
    centre = rows.mean(axis=0, dtype=np.float64)
    rows, unseen = rows - centre, learner.rows(held_out) - centre
    # Every candidate starts from the fit without it, which is a few steps from its own.
    parent = ElasticNetLogistic(strength).fit(rows[:, :chosen], labels, weights)
    start = np.concatenate([parent.intercept_, parent.coef_, [0.0]])
    shared, added = _with_intercept(rows[:, :chosen]), np.ascontiguousarray(rows[:, chosen:].T)
    blocks = np.array_split(added, min(-(-added.size // _CELLS_AT_ONCE), len(added)))
    coef = np.vstack(
        [_fit_all(shared, block, labels, strength * weights, start) for block in blocks]
    )
    logits = _logits(coef, _with_intercept(unseen[:, :chosen]), unseen[:, chosen:].T)
    return clip_means(expit(logits), held_out)


def _with_intercept(rows: Array) -> Array:
    return np.column_stack([np.ones(len(rows)), rows])


def _logits(coef: Array, shared: Array, added: Array) -> Array:
    return np.asarray(coef[:, :-1] @ shared.T + coef[:, -1:] * added)


def _fit_all(shared: Array, added: Array, labels: Array, weights: Array, start: Array) -> Array:
    """Newton's method on one problem per row of `added`; each has the `shared` columns too."""
    size = len(start)
    ridge = np.append(0.0, np.ones(size - 1))
    upper = np.triu_indices(size - 1)
    products = shared[:, upper[0]] * shared[:, upper[1]]
    coef = np.tile(start, (len(added), 1))
    live = np.arange(len(added))
    for _ in range(_MAX_STEPS):
        own = added[live]
        chance = _sigmoid(_logits(coef[live], shared, own))
        residual, curvature = (chance - labels) * weights, chance * (1 - chance) * weights
        gradient = np.column_stack([residual @ shared, np.einsum("cn,cn->c", residual, own)])
        gradient += ridge * coef[live]
        hessian = np.empty((len(live), size, size))
        hessian[:, upper[0], upper[1]] = hessian[:, upper[1], upper[0]] = curvature @ products
        curvature *= own
        hessian[:, -1, :-1] = hessian[:, :-1, -1] = curvature @ shared
        hessian[:, -1, -1] = np.einsum("cn,cn->c", curvature, own)
        step = np.linalg.solve(hessian + np.diag(ridge + 1e-12), gradient[..., None])[..., 0]
        # The loss's curvature changes by at most e^r when no logit moves more than r, so a step
        # shortened by log(1 + r) / r is sure to descend without a line search.
        reach = np.abs(_logits(step, shared, own)).max(axis=1)
        length = np.where(reach > 1, np.log1p(reach) / np.maximum(reach, 1), 1.0)
        coef[live] -= length[:, None] * step
        live = live[reach**4 > _TOLERANCE]
        if not len(live):
            break
    return coef


def _sigmoid(logits: Array) -> Array:
    """In place, through NumPy's vectorised `exp`."""
    np.exp(np.minimum(np.negative(logits, out=logits), 700, out=logits), out=logits)
    logits += 1
    return np.asarray(np.reciprocal(logits, out=logits))
