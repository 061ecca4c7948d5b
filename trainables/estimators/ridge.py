"""Kernel ridge regression on the labels, as a classifier for few rows and many columns."""

from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import expit

from trainables.examples import Array, State

_ROWS_AT_ONCE = 2048
_CROSS_VALIDATION_FOLDS = 3
_SMALLEST_EIGENVALUE = 1e-4
"""The Nystrom approximation leaves out directions with smaller eigenvalues."""


class RidgeClassifier:
    """Kernel ridge regression on labels that are coded as -1 and 1.

    The kernel is scaled by the rows' mean squared length, so one `alpha` suits any width.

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
        """Fit the labels.

        `groups` are the rows' patients. If `sites` are given too, the targets are adjusted so that
        the model does not learn a row's site in place of its label.
        """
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
        The fit is linear in the targets, so cross-validation can solve for the share. Positives are
        left out of that, because they rightly score higher where the disease is easier to hear.
        """
        targets = 2.0 * y - 1
        _, patients = np.unique(groups, return_inverse=True)
        folds = patients % _CROSS_VALIDATION_FOLDS
        site_offsets = _group_means(targets, np.ones(len(y)), sites) - targets.mean()
        if not (site_offsets.any() and folds.any()):
            return targets
        negative = y == 0
        negative_weights = weights[negative]
        negative_sites = sites[negative]

        def site_gaps(fitted: Array) -> Array:
            """Return, for each negative, how far its site's negatives score above all negatives."""
            scores = self._held_out_scores(X, fitted, weights, folds)[negative]
            centred = scores - np.average(scores, weights=negative_weights)
            return _group_means(centred, negative_weights, negative_sites)

        target_gaps = site_gaps(targets)
        offset_gaps = site_gaps(site_offsets)
        # The share is the weighted least-squares slope of the first gaps on the second.
        covariance = negative_weights @ (target_gaps * offset_gaps)
        variance = negative_weights @ offset_gaps**2
        share = covariance / max(variance, 1e-12)
        return np.asarray(targets - np.clip(share, 0, 1) * site_offsets)

    def _held_out_scores(self, X: Array, targets: Array, weights: Array, folds: Array) -> Array:
        """Return each row's score from a fit to the other folds. Each fit replaces this model's."""
        scores = np.zeros(len(targets))
        for fold in np.unique(folds):
            held_out = folds == fold
            self._fit(X[~held_out], targets[~held_out], weights[~held_out])
            scores[held_out] = self.decision_function(X[held_out])
        return scores

    def _fit(self, X: Array, targets: Array, weights: Array) -> Self:
        self.centre_ = (weights.astype(np.float32) @ X / weights.sum()).astype(np.float32)
        rows = X.astype(np.float32, copy=False) - self.centre_
        rms_length = np.sqrt(np.vecdot(rows, rows).mean())
        self.length_ = np.float32(rms_length or 1)
        rows /= self.length_
        self.intercept_ = weights @ targets / weights.sum()
        targets = targets - self.intercept_
        if self.kernel == "linear":
            self.coef_ = self._linear(rows, targets, weights)
            return self
        kept = np.linspace(0, len(rows) - 1, min(len(rows), self.landmarks)).astype(int)
        self._set_landmarks(rows[kept].astype(np.float16))
        similarity = _rbf(self.landmarks_, self.landmarks_)
        if len(kept) == len(rows):
            self.dual_coef_ = self._dual(similarity, targets, weights)
        else:
            values, vectors = eigh(similarity)
            is_large = values > _SMALLEST_EIGENVALUE
            whitening = vectors[:, is_large] / np.sqrt(values[is_large])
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
        # An estimate e of a label coded as -1 and 1 implies the probability (1 + e) / 2. With a
        # slope of 2, the sigmoid agrees with that near e = 0.
        positive = expit(2 * self.decision_function(X))
        return np.column_stack([1 - positive, positive])

    def to_arrays(self) -> State:
        arrays = {"centre": self.centre_, "scalars": np.array([self.length_, self.intercept_])}
        if self.kernel == "linear":
            return arrays | {"coef": self.coef_}
        return arrays | {"landmarks": self._stored, "dual": self.dual_coef_}

    def from_arrays(self, arrays: State) -> Self:
        self.centre_ = arrays["centre"]
        length, self.intercept_ = arrays["scalars"]
        self.length_ = np.float32(length)
        if self.kernel == "linear":
            self.coef_ = arrays["coef"]
        else:
            self._set_landmarks(arrays["landmarks"])
            self.dual_coef_ = arrays["dual"]
        return self

    def _set_landmarks(self, landmarks: Array) -> None:
        """Keep the landmarks in half precision for saving, and in float32 for computing."""
        self._stored = landmarks
        self.landmarks_ = landmarks.astype(np.float32)

    def _linear(self, rows: Array, targets: Array, weights: Array) -> Array:
        """Return the coefficients, by whichever of the two normal equations is smaller."""
        if len(rows) <= rows.shape[1]:
            return np.asarray(self._dual(rows @ rows.T, targets, weights) @ rows)
        weighted_rows = rows * np.sqrt(weights, dtype=rows.dtype)[:, None]
        weighted_targets = (np.sqrt(weights) * targets).astype(rows.dtype)
        return _solve(weighted_rows.T @ weighted_rows, self.alpha, weighted_targets @ weighted_rows)

    def _dual(self, similarity: Array, targets: Array, weights: Array) -> Array:
        """Return the dual coefficients, one for each row of the kernel matrix `similarity`."""
        return _solve(similarity, self.alpha / weights, targets)


def _group_means(values: Array, weights: Array, groups: Array) -> Array:
    """Return, for each value, the weighted mean of its group."""
    weighted_sums = np.bincount(groups, weights=values * weights)
    total_weights = np.bincount(groups, weights=weights)
    return weighted_sums[groups] / total_weights[groups]


def _solve(matrix: Array, ridge: Array | float, right: Array) -> Array:
    """Solve a positive definite system, after adding `ridge` to the diagonal of `matrix`."""
    matrix = matrix.astype(np.float64)
    matrix.flat[:: len(matrix) + 1] += ridge
    return np.asarray(cho_solve(cho_factor(matrix, overwrite_a=True), right))


def _rbf(rows: Array, landmarks: Array) -> Array:
    """Return rows x landmarks of the kernel exp(-d^2 / 2), where d is their distance."""
    squared_lengths = np.vecdot(rows, rows)[:, None] + np.vecdot(landmarks, landmarks)
    exponents = np.minimum(rows @ landmarks.T - squared_lengths / 2, 0)
    return np.asarray(np.exp(exponents, dtype=np.float64))
