"""Elastic-net logistic regression by proximal Newton steps.

It minimises the objective of scikit-learn's `LogisticRegression`. The saga solver needs thousands
of passes on filter-bank features, whose columns are highly correlated; Newton's method does not
mind the correlation.
"""

import warnings
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.linalg.lapack import dposv
from scipy.special import expit

from trainables.examples import Array, State

_TOLERANCE = 1e-9
_MAX_NEWTON_STEPS = 1000
_MAX_ACTIVE_SET_STEPS = 500


class ElasticNetLogistic:
    """Logistic regression with an elastic-net penalty.

    `C` is the inverse of Frost's lambda, and `l1_ratio` is beta_r (Frost 6.1.1).
    """

    def __init__(
        self, C: PositiveFloat = 1.0, l1_ratio: Annotated[float, Field(ge=0, le=1)] = 0.0
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> Self:
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        mean = X.mean(axis=0, dtype=np.float64)
        # Centring changes only the intercept, and conditions the Hessian.
        design = np.ones((len(y), X.shape[1] + 1))
        np.subtract(X, mean, out=design[:, :-1])
        penalty = np.append(np.full(X.shape[1], 1 / (self.C * weights.sum())), 0.0)
        solution = _minimise(
            design,
            y,
            weights / weights.sum(),
            penalty * self.l1_ratio,
            penalty * (1 - self.l1_ratio),
        )
        self.coef_ = solution[:-1]
        self.intercept_ = solution[-1:] - mean @ self.coef_
        return self

    def predict_proba(self, X: Array) -> Array:
        # A matrix product would round equal rows differently, by their position, and break ties.
        positive = expit(np.einsum("ij,j->i", X, self.coef_) + self.intercept_)
        return np.column_stack([1 - positive, positive])

    def to_arrays(self) -> State:
        return {"coef": self.coef_, "intercept": self.intercept_}

    def from_arrays(self, arrays: State) -> Self:
        self.coef_ = arrays["coef"]
        self.intercept_ = arrays["intercept"]
        return self


def _minimise(design: Array, labels: Array, weights: Array, l1: Array, l2: Array) -> Array:
    def objective(coef: Array, logits: Array) -> float:
        softplus = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))
        loss = weights @ (softplus - labels * logits)
        return float(loss + l1 @ np.abs(coef) + l2 @ coef**2 / 2)

    coef = np.zeros(design.shape[1])
    logits = np.zeros(len(labels))
    value = objective(coef, logits)
    for _ in range(_MAX_NEWTON_STEPS):
        chance = expit(logits)
        gradient = design.T @ (weights * (chance - labels)) + l2 * coef
        # A coefficient that the L1 term holds at zero needs no row in the Hessian.
        live = np.flatnonzero((coef != 0) | (np.abs(gradient) >= l1))
        root = design[:, live]
        root *= np.sqrt(weights * chance * (1 - chance))[:, None]
        hessian = root.T @ root
        hessian.flat[:: len(live) + 1] += l2[live] + 1e-10 * hessian.max() + 1e-14
        step = np.zeros_like(coef)
        step[live] = _lasso_step(hessian, gradient[live], coef[live], l1[live])
        promised = gradient @ step + l1 @ (np.abs(coef + step) - np.abs(coef))
        change = design @ step
        size = 1.0
        while size > 1e-9:
            reached = objective(coef + size * step, logits + size * change)
            if reached <= value + 1e-4 * size * promised + 1e-15:
                break
            size /= 2
        coef = coef + size * step
        logits = logits + size * change
        value = reached
        if -promised < _TOLERANCE * value:
            return coef
    from sklearn.exceptions import ConvergenceWarning

    warnings.warn(f"No minimum after {_MAX_NEWTON_STEPS} steps", ConvergenceWarning, stacklevel=3)
    return coef


def _lasso_step(hessian: Array, gradient: Array, start: Array, l1: Array) -> Array:
    """Return the step from `start` that minimises the quadratic model plus the L1 term."""
    if not l1.any():
        return _solve(hessian, -gradient)

    def model(point: Array) -> float:
        step = point - start
        return float(step @ (gradient + hessian @ step / 2) + l1 @ np.abs(point))

    point = start.copy()
    for _ in range(_MAX_ACTIVE_SET_STEPS):
        slope = gradient + hessian @ (point - start)
        signs = np.where(point != 0, np.sign(point), -np.sign(slope))
        slope += l1 * signs
        active = (point != 0) | (slope * signs < 0)
        if not active.any() or np.abs(slope[active]).max() < 1e-11:
            break
        while True:
            direction = np.zeros_like(point)
            direction[active] = _solve(hessian[np.ix_(active, active)], -slope[active])
            backwards = (point == 0) & (direction * signs < 0) & (l1 > 0)
            if not backwards.any():
                break
            active &= ~backwards
        with np.errstate(divide="ignore", invalid="ignore"):
            zero_at = np.where((direction * signs < 0) & (l1 > 0), -point / direction, np.inf)
        # Up to the first zero crossing the model must fall; beyond it, it often does.
        safe = min(zero_at.min(), 1.0)
        size = 1.0
        current = model(point)
        while True:
            moved = np.where(zero_at <= size, 0.0, point + size * direction)
            if size <= safe or model(moved) < current:
                break
            size = max(size / 3, safe)
        if np.array_equal(moved, point):
            break
        point = moved
    return point - start


def _solve(matrix: Array, vector: Array) -> Array:
    # LAPACK directly: SciPy's checks take longer than the small systems of a forward search.
    _, solution, failed = dposv(matrix, vector)
    if failed:
        raise np.linalg.LinAlgError("the Hessian is not positive definite")
    return np.asarray(solution)
