"""Elastic-net logistic regression by proximal Newton steps.

Each step replaces the smooth part of the objective by a quadratic, and minimises that quadratic
plus the exact L1 penalty.

The objective is that of scikit-learn's `LogisticRegression`. Its saga solver needs thousands of
passes on filter-bank features, whose columns are highly correlated; Newton's method is not slowed
by the correlation.
"""

import warnings
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.linalg.lapack import dposv
from scipy.special import expit

from trainables.examples import Array, State

_TOLERANCE = 1e-9
"""The fit ends when a step is predicted to lower the objective by less than this share of it."""
_MAX_NEWTON_STEPS = 1000
_MAX_ACTIVE_SET_STEPS = 500
_ACTIVE_SET_TOLERANCE = 1e-11
"""`_lasso_step` ends when no coefficient that is free to move has a steeper slope than this."""
_SMALLEST_STEP_SIZE = 1e-9
"""The line search stops halving a step at this fraction of its full length."""
_SUFFICIENT_DECREASE = 1e-4
"""The line search accepts a step that achieves this share of the predicted decrease (Armijo)."""
_ROUNDING_SLACK = 1e-15
"""A step may miss that decrease by this much, since rounding hides smaller differences."""
_RELATIVE_JITTER = 1e-10
_ABSOLUTE_JITTER = 1e-14
"""Both jitters are added to the Hessian's diagonal, to keep it positive definite.

The relative one is first multiplied by the Hessian's largest entry.
"""


class ElasticNetLogistic:
    """Logistic regression with an elastic-net penalty, which is a mix of L1 and L2.

    `C` is the inverse of the penalty's strength, and `l1_ratio` is the share of L1 in it. Frost
    (2023, section 6.1.1) calls that strength lambda, and that share beta_r.
    """

    def __init__(
        self, C: PositiveFloat = 1.0, l1_ratio: Annotated[float, Field(ge=0, le=1)] = 0.0
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> Self:
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        mean = X.mean(axis=0, dtype=np.float64)
        # `design` is the centred rows with a last column of ones. Centring changes only the
        # intercept, and conditions the Hessian.
        design = np.ones((len(y), X.shape[1] + 1))
        np.subtract(X, mean, out=design[:, :-1])
        # scikit-learn minimises C x the weighted sum of the losses, plus the penalty. Dividing that
        # by C x the total weight makes the loss a mean, and gives the penalty this strength.
        strength = 1 / (self.C * weights.sum())
        # The last coefficient is the intercept, which is not penalised.
        penalty = np.append(np.full(X.shape[1], strength), 0.0)
        solution = _minimise(
            design,
            y,
            weights / weights.sum(),
            l1=penalty * self.l1_ratio,
            l2=penalty * (1 - self.l1_ratio),
        )
        self.coef_ = solution[:-1]
        # The centring is folded into the intercept, so that new rows need none.
        self.intercept_ = solution[-1:] - mean @ self.coef_
        return self

    def predict_proba(self, X: Array) -> Array:
        # A matrix product would round equal rows differently, by their position, and break ties.
        positive = expit(np.einsum("ij,j->i", X, self.coef_) + self.intercept_)
        return np.column_stack([1 - positive, positive])

    def to_arrays(self) -> State:
        """Return what was fitted, for saving. `from_arrays` restores it."""
        return {"coef": self.coef_, "intercept": self.intercept_}

    def from_arrays(self, arrays: State) -> Self:
        self.coef_ = arrays["coef"]
        self.intercept_ = arrays["intercept"]
        return self


def _minimise(design: Array, labels: Array, weights: Array, l1: Array, l2: Array) -> Array:
    """Return the coefficients that minimise the weighted log loss plus both penalties.

    `l1` and `l2` hold the strength of each penalty for each column of `design`.
    """

    def objective(coef: Array, logits: Array) -> float:
        # This is log(1 + e^logit), in a form that cannot overflow. A row's log loss is this less
        # its label times its logit.
        softplus = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))
        loss = weights @ (softplus - labels * logits)
        return float(loss + l1 @ np.abs(coef) + l2 @ coef**2 / 2)

    coef = np.zeros(design.shape[1])
    logits = np.zeros(len(labels))
    value = objective(coef, logits)
    for _ in range(_MAX_NEWTON_STEPS):
        probability = expit(logits)
        gradient = design.T @ (weights * (probability - labels)) + l2 * coef
        # A coefficient at zero stays there while its gradient is weaker than its L1 penalty, and so
        # needs no row in the Hessian. The other coefficients are `live`.
        live = np.flatnonzero((coef != 0) | (np.abs(gradient) >= l1))
        # The log loss's Hessian is the sum over rows of weight x p x (1 - p) x the row's outer
        # product with itself, where p is the row's probability.
        weighted_design = design[:, live]
        weighted_design *= np.sqrt(weights * probability * (1 - probability))[:, None]
        hessian = weighted_design.T @ weighted_design
        # In a flattened square matrix, the diagonal's entries lie a row and one place apart.
        diagonal = slice(None, None, len(live) + 1)
        hessian.flat[diagonal] += l2[live] + _RELATIVE_JITTER * hessian.max() + _ABSOLUTE_JITTER
        step = np.zeros_like(coef)
        step[live] = _lasso_step(hessian, gradient[live], coef[live], l1[live])
        # This is the objective's change under the full step, if the smooth part were linear. The
        # line search halves the step until the real change is a large enough share of it.
        predicted_change = gradient @ step + l1 @ (np.abs(coef + step) - np.abs(coef))
        logit_step = design @ step
        step_size = 1.0
        while step_size > _SMALLEST_STEP_SIZE:
            new_value = objective(coef + step_size * step, logits + step_size * logit_step)
            required = value + _SUFFICIENT_DECREASE * step_size * predicted_change
            if new_value <= required + _ROUNDING_SLACK:
                break
            step_size /= 2
        coef = coef + step_size * step
        logits = logits + step_size * logit_step
        value = new_value
        if -predicted_change < _TOLERANCE * value:
            return coef
    # scikit-learn is slow to import, so it is imported only if it is needed for this warning.
    from sklearn.exceptions import ConvergenceWarning

    warnings.warn(f"No minimum after {_MAX_NEWTON_STEPS} steps", ConvergenceWarning, stacklevel=3)
    return coef


def _lasso_step(hessian: Array, gradient: Array, start: Array, l1: Array) -> Array:
    """Return the step from `start` that minimises the quadratic model plus the L1 term.

    The quadratic model is the one with this `gradient` and `hessian` at the coefficients `start`.

    This is an active-set method: each round fixes the coefficients' signs, which makes the L1 term
    linear, and solves for the coefficients that are free to move.
    """
    if not l1.any():
        return _solve(hessian, -gradient)

    def model(point: Array) -> float:
        step = point - start
        return float(step @ (gradient + hessian @ step / 2) + l1 @ np.abs(point))

    point = start.copy()
    for _ in range(_MAX_ACTIVE_SET_STEPS):
        slope = gradient + hessian @ (point - start)
        # A coefficient at zero is assumed to take the sign that leads downhill. It is active, or
        # free to move, only if that way is still downhill once the L1 term's slope is added.
        signs = np.where(point != 0, np.sign(point), -np.sign(slope))
        slope += l1 * signs
        active = (point != 0) | (slope * signs < 0)
        if not active.any() or np.abs(slope[active]).max() < _ACTIVE_SET_TOLERANCE:
            break
        # A coefficient may leave zero only with the sign assumed for it. Others stay at zero.
        while True:
            direction = np.zeros_like(point)
            direction[active] = _solve(hessian[np.ix_(active, active)], -slope[active])
            # A coefficient without an L1 penalty, such as the intercept, may change its sign
            # freely.
            against_sign = (direction * signs < 0) & (l1 > 0)
            blocked = (point == 0) & against_sign
            if not blocked.any():
                break
            active &= ~blocked
        # `zero_at` is the step size at which each coefficient would reach zero, if it heads there.
        with np.errstate(divide="ignore", invalid="ignore"):
            zero_at = np.where(against_sign, -point / direction, np.inf)
        # Up to the first zero crossing the model must fall; beyond it, it often does. So the full
        # step is tried first, with coefficients stopped at zero, and is cut to a third until the
        # model falls or the step is safe.
        safe_size = min(zero_at.min(), 1.0)
        step_size = 1.0
        current_value = model(point)
        while True:
            moved = np.where(zero_at <= step_size, 0.0, point + step_size * direction)
            if step_size <= safe_size or model(moved) < current_value:
                break
            step_size = max(step_size / 3, safe_size)
        if np.array_equal(moved, point):
            break
        point = moved
    return point - start


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve a symmetric, positive definite system of equations."""
    # LAPACK is called directly, because SciPy's checks take longer than solving the small systems
    # of a forward search.
    _, solution, failed = dposv(matrix, vector)
    if failed:
        raise np.linalg.LinAlgError("the Hessian is not positive definite")
    return np.asarray(solution)
