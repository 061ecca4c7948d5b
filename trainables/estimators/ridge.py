"""Kernel ridge regression on the labels, as a classifier for few rows and many columns."""

from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import expit

from trainables.examples import Array, State

_ROWS_AT_ONCE = 2048
"""Rows are scored in blocks of this many, which bounds the memory that the kernel takes."""
_CROSS_VALIDATION_FOLDS = 3
"""The number of folds of patients that `_neutral_targets` holds out in turn."""
_SMALLEST_EIGENVALUE = 1e-4
"""The Nystrom approximation leaves out eigenvectors of the kernel with smaller eigenvalues."""


class RidgeClassifier:
    """Kernel ridge regression on labels that are coded as -1 and 1.

    `alpha` is the strength of the ridge penalty. The rows are centred and scaled to a mean squared
    length of 1, so one `alpha` suits any number of columns.

    An RBF model scores a row by its similarity to the landmarks: at most `landmarks` training rows,
    kept in half precision. If there are more training rows than that, all are fitted, but only
    through their similarity to the landmarks. With this Nystrom approximation, time and memory grow
    in step with the rows.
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

        Weighting the rows is not enough for that. With many columns every training row is fitted,
        whatever its weight, and a new row is drawn towards the mean target of its site. So a share
        of each site's offset, its mean target less the overall mean, is taken off its targets.

        The fit is linear in the targets, so cross-validation can solve for the share. Only the
        negatives' scores are compared, because positives rightly score higher at a site where the
        disease is easier to hear.
        """
        targets = 2.0 * y - 1
        _, patients = np.unique(groups, return_inverse=True)
        folds = patients % _CROSS_VALIDATION_FOLDS
        site_offsets = _group_means(targets, np.ones(len(y)), sites) - targets.mean()
        sites_are_alike = not site_offsets.any()
        has_one_fold = not folds.any()  # A single patient leaves no other to train on.
        if sites_are_alike or has_one_fold:
            return targets
        negative = y == 0
        negative_weights = weights[negative]
        negative_sites = sites[negative]

        def site_gaps(fitted: Array) -> Array:
            """Return, for each negative, how far its site's negatives score above all negatives.

            The scores are the held-out ones of models that take `fitted` as their targets.
            """
            scores = self._held_out_scores(X, fitted, weights, folds)[negative]
            centred = scores - np.average(scores, weights=negative_weights)
            return _group_means(centred, negative_weights, negative_sites)

        target_gaps = site_gaps(targets)
        offset_gaps = site_gaps(site_offsets)
        # Taking off a share of the offsets leaves the gaps `target_gaps - share * offset_gaps`.
        # Weighted least squares gives the share that makes those smallest. The floor on the
        # variance avoids dividing by zero, and the clipping takes off between none and all of the
        # offsets.
        covariance = negative_weights @ (target_gaps * offset_gaps)
        variance = negative_weights @ offset_gaps**2
        share = covariance / max(variance, 1e-12)
        return np.asarray(targets - np.clip(share, 0, 1) * site_offsets)

    def _held_out_scores(self, X: Array, targets: Array, weights: Array, folds: Array) -> Array:
        """Return each row's score from a fit to the other folds.

        These fits overwrite this object's coefficients, so it must be fitted again afterwards.
        """
        scores = np.zeros(len(targets))
        for fold in np.unique(folds):
            held_out = folds == fold
            self._fit(X[~held_out], targets[~held_out], weights[~held_out])
            scores[held_out] = self.decision_function(X[held_out])
        return scores

    def _fit(self, X: Array, targets: Array, weights: Array) -> Self:
        """Fit the regression to real-valued targets."""
        self.centre_ = (weights.astype(np.float32) @ X / weights.sum()).astype(np.float32)
        rows = X.astype(np.float32, copy=False) - self.centre_
        rms_length = np.sqrt(np.vecdot(rows, rows).mean())
        # If all rows are equal, their length after centring is 0, and they are left unscaled.
        self.length_ = np.float32(rms_length or 1)
        rows /= self.length_
        self.intercept_ = weights @ targets / weights.sum()
        targets = targets - self.intercept_
        if self.kernel == "linear":
            self.coef_ = self._linear(rows, targets, weights)
            return self
        # The landmarks are spread evenly over the training rows.
        kept = np.linspace(0, len(rows) - 1, min(len(rows), self.landmarks)).astype(int)
        self._set_landmarks(rows[kept].astype(np.float16))
        similarity = _rbf(self.landmarks_, self.landmarks_)
        if len(kept) == len(rows):
            self.dual_coef_ = self._dual(similarity, targets, weights)
        else:
            # This is the Nystrom approximation. Similarities to the landmarks, times the inverse
            # square root of the landmarks' own kernel matrix, are features whose dot products
            # approximate the kernel. A linear fit to them is turned back into one coefficient per
            # landmark.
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
        # `_stored` is the landmarks in half precision.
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
        """Return the ridge coefficient of each column.

        They can be found from one equation per row or from one per column, and the smaller system
        is solved.
        """
        if len(rows) <= rows.shape[1]:
            return np.asarray(self._dual(rows @ rows.T, targets, weights) @ rows)
        weighted_rows = rows * np.sqrt(weights, dtype=rows.dtype)[:, None]
        weighted_targets = (np.sqrt(weights) * targets).astype(rows.dtype)
        return _solve(weighted_rows.T @ weighted_rows, self.alpha, weighted_targets @ weighted_rows)

    def _dual(self, similarity: Array, targets: Array, weights: Array) -> Array:
        """Return the dual coefficients, one for each row of the kernel matrix `similarity`.

        A new row's estimate is the sum of its similarities to those rows, each times its
        coefficient. A row's weight divides its penalty, so a heavier row is fitted more closely.
        """
        return _solve(similarity, self.alpha / weights, targets)


def _group_means(values: Array, weights: Array, groups: Array) -> Array:
    """Return, for each value, the weighted mean of its group."""
    weighted_sums = np.bincount(groups, weights=values * weights)
    total_weights = np.bincount(groups, weights=weights)
    return weighted_sums[groups] / total_weights[groups]


def _solve(matrix: Array, ridge: Array | float, right: Array) -> Array:
    """Return x such that (`matrix` with `ridge` added to its diagonal) @ x equals `right`.

    That sum must be positive definite.
    """
    matrix = matrix.astype(np.float64)
    # In a flattened square matrix, the diagonal's entries lie a row and one place apart.
    matrix.flat[:: len(matrix) + 1] += ridge
    return np.asarray(cho_solve(cho_factor(matrix, overwrite_a=True), right))


def _rbf(rows: Array, landmarks: Array) -> Array:
    """Return rows x landmarks of the kernel exp(-d^2 / 2), where d is their distance."""
    squared_lengths = np.vecdot(rows, rows)[:, None] + np.vecdot(landmarks, landmarks)
    # -d^2 / 2 is the dot product less half of both squared lengths. Only rounding can make it
    # positive, so it is capped at 0.
    exponents = np.minimum(rows @ landmarks.T - squared_lengths / 2, 0)
    return np.asarray(np.exp(exponents, dtype=np.float64))
