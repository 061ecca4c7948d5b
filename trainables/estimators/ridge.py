"""Kernel ridge regression on the labels, as a classifier for few rows and many columns."""

from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import expit

from trainables.examples import Array, State

_ROWS_AT_ONCE = 2048
_PARTS = 3


class RidgeClassifier:
    """The kernel is scaled by the rows' mean squared length, so one `alpha` suits any width.

    An RBF model keeps at most `landmarks` training rows, in half precision. With more rows than
    that it is the Nystrom approximation, so time and memory grow in step with the rows.
    """

    def __init__(
        self,
        kernel: Literal["linear", "rbf"] = "linear",
        alpha: PositiveFloat = 0.3,
        landmarks: PositiveInt = 1000,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.landmarks = landmarks

    def fit(
        self,
        X: Array,
        y: Array,
        sample_weight: Array | None = None,
        groups: Array | None = None,
        sites: Array | None = None,
    ) -> Self:
        """Fit the labels. `groups` are the rows' patients, and `sites` are not to be learnt."""
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        targets = 2.0 * y - 1
        if sites is not None and groups is not None:
            targets = self._neutral_targets(X, y, weights, groups, sites)
        return self._fit(X, targets, weights)

    def _neutral_targets(
        self, X: Array, y: Array, weights: Array, groups: Array, sites: Array
    ) -> Array:
        """Return targets under which the held-out scores of every site's negatives are alike.

        With many columns every training row is fitted, whatever its weight, and a new row is drawn
        towards the mean target of its site. So a share of that mean is taken off the targets.
        The fit is linear in them, and cross-validation gives the share. Positives do not count:
        where the disease is easier to hear, theirs rightly score higher.
        """
        targets = 2.0 * y - 1
        parts = np.unique(groups, return_inverse=True)[1] % _PARTS
        pull = _group_means(targets, np.ones(len(y)), sites) - targets.mean()
        if not (pull.any() and parts.any()):
            return targets
        gaps = []
        negative = y == 0
        own_weights = weights[negative]
        own_sites = sites[negative]
        for fitted in (targets, pull):
            scores = np.zeros(len(y))
            for out in (parts == part for part in np.unique(parts)):
                model = self._fit(X[~out], fitted[~out], weights[~out])
                scores[out] = model.decision_function(X[out])
            centred = scores[negative] - np.average(scores[negative], weights=own_weights)
            gaps.append(_group_means(centred, own_weights, own_sites))
        share = own_weights @ (gaps[0] * gaps[1]) / max(own_weights @ gaps[1] ** 2, 1e-12)
        return np.asarray(targets - np.clip(share, 0, 1) * pull)

    def _fit(self, X: Array, targets: Array, weights: Array) -> Self:
        self.centre_ = (weights.astype(np.float32) @ X / weights.sum()).astype(np.float32)
        rows = X.astype(np.float32, copy=False) - self.centre_
        self.length_ = np.float32(np.sqrt(np.vecdot(rows, rows).mean()) or 1)
        rows /= self.length_
        self.intercept_ = weights @ targets / weights.sum()
        targets = targets - self.intercept_
        if self.kernel == "linear":
            self.coef_ = self._linear(rows, targets, weights)
            return self
        kept = np.linspace(0, len(rows) - 1, min(len(rows), self.landmarks)).astype(int)
        self._keep(rows[kept].astype(np.float16))
        similarity = _rbf(self.landmarks_, self.landmarks_)
        if len(kept) == len(rows):
            self.dual_coef_ = self._dual(similarity, targets, weights)
        else:
            values, vectors = eigh(similarity)
            whitening = vectors[:, values > 1e-4] / np.sqrt(values[values > 1e-4])
            features = _rbf(rows, self.landmarks_) @ whitening
            self.dual_coef_ = whitening @ self._linear(features, targets, weights)
        return self

    def decision_function(self, X: Array) -> Array:
        """Return the regression's estimate of the label, coded as -1 and 1."""
        blocks = []
        for start in range(0, len(X), _ROWS_AT_ONCE):
            rows = X[start : start + _ROWS_AT_ONCE] - self.centre_
            rows /= self.length_
            if self.kernel == "linear":
                blocks.append(np.vecdot(rows, self.coef_.astype(rows.dtype)))
            else:
                blocks.append(np.vecdot(_rbf(rows, self.landmarks_), self.dual_coef_))
        return np.asarray(np.concatenate(blocks) + self.intercept_)

    def predict_proba(self, X: Array) -> Array:
        # The slope that gives a label's estimate near 0 the same probability.
        positive = expit(2 * self.decision_function(X))
        return np.column_stack([1 - positive, positive])

    def to_arrays(self) -> State:
        arrays = {"centre": self.centre_, "scalars": np.array([self.length_, self.intercept_])}
        if self.kernel == "linear":
            return arrays | {"coef": self.coef_}
        return arrays | {"landmarks": self._stored, "dual": self.dual_coef_}

    def from_arrays(self, arrays: State) -> Self:
        self.centre_ = arrays["centre"]
        (length, self.intercept_) = arrays["scalars"]
        self.length_ = np.float32(length)
        if self.kernel == "linear":
            self.coef_ = arrays["coef"]
        else:
            self._keep(arrays["landmarks"])
            self.dual_coef_ = arrays["dual"]
        return self

    def _keep(self, landmarks: Array) -> None:
        self._stored = landmarks
        self.landmarks_ = landmarks.astype(np.float32)

    def _linear(self, rows: Array, targets: Array, weights: Array) -> Array:
        """Return the coefficients, by whichever of the two normal equations is smaller."""
        if len(rows) <= rows.shape[1]:
            return np.asarray(self._dual(rows @ rows.T, targets, weights) @ rows)
        root = rows * np.sqrt(weights, dtype=rows.dtype)[:, None]
        return _solve(
            root.T @ root, self.alpha, (np.sqrt(weights) * targets).astype(rows.dtype) @ root
        )

    def _dual(self, similarity: Array, targets: Array, weights: Array) -> Array:
        return _solve(similarity, self.alpha / weights, targets)


def _group_means(values: Array, weights: Array, groups: Array) -> Array:
    """Return, for each value, the weighted mean of its group."""
    return np.bincount(groups, values * weights)[groups] / np.bincount(groups, weights)[groups]


def _solve(matrix: Array, ridge: Array | float, right: Array) -> Array:
    matrix = matrix.astype(np.float64)
    matrix.flat[:: len(matrix) + 1] += ridge
    return np.asarray(cho_solve(cho_factor(matrix, overwrite_a=True), right))


def _rbf(rows: Array, landmarks: Array) -> Array:
    lengths = np.vecdot(rows, rows)[:, None] + np.vecdot(landmarks, landmarks)
    return np.asarray(np.exp(np.minimum(rows @ landmarks.T - lengths / 2, 0), dtype=np.float64))
