"""Within-class covariance normalisation (WCCN), with patients as the classes.

What differs between one patient's clips is noise: the effort of a cough, the distance, the device.
So the directions in which they differ most are shrunk.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from trainables.batches.scaling import Scaler
from trainables.examples import Array, Examples, mean_row

DIRECTIONS = 32
"""How many directions are shrunk. Shrinking all gives no better AUC, and a far larger model."""
_MOST_CLIPS = 2000
"""About this many clips suffice to estimate the directions. The limit bounds time and memory."""
_SMALLEST_FACTOR = 0.03
"""No direction is shrunk to less than this fraction of its size.

With a smaller one, rounding the directions to half precision could make `undo` impossible.
"""
_SMALLEST_EIGENVALUE_RATIO = 1e-5
"""Directions with a smaller share of the largest eigenvalue are left out."""


@dataclass(frozen=True)
class Wccn:
    """Multiplies scaled rows by (I + strength W) to the power of -1/2, in W's largest directions.

    I is the identity matrix, and W is the covariance of clips about their own patient's mean. So a
    row's component along an eigenvector of W with the variance v is divided by sqrt(1 + strength
    v).
    """

    directions: Array
    """One direction per row, in half precision.

    A direction's squared length is the share of the component along it that is removed.
    """

    @staticmethod
    def fit(training: Examples, scaler: Scaler, strength: float) -> "Wccn | None":
        """Return the normalisation, or None if no patient's clips differ."""
        residuals = _residuals(training, scaler)
        if not residuals.any():
            return None
        variances, directions = _principal_axes(residuals)
        factors = np.maximum((1 + strength * variances) ** -0.5, _SMALLEST_FACTOR)
        # `__call__` multiplies by each direction twice, and so removes `1 - factor` of a component.
        directions *= np.sqrt(1 - factors)[:, None]
        return Wccn(directions.astype(np.float16))

    def __call__(self, rows: Array) -> Array:
        directions = self.directions.astype(np.float32)
        return np.asarray(rows - rows @ directions.T @ directions)

    def undo(self, rows: Array) -> Array:
        """Return the rows as they were before the normalisation. An export needs that.

        With D as the directions and ' for a transpose, the map is I - D'D. By Woodbury's identity
        its inverse is I + D'(I - DD')^-1 D, which needs only a small system to be solved.
        """
        directions = self.directions.astype(np.float64)
        inner = np.eye(len(directions)) - directions @ directions.T
        return np.asarray(rows + rows @ directions.T @ np.linalg.solve(inner, directions))


def _residuals(training: Examples, scaler: Scaler) -> Array:
    """Return a matrix R with a row for each clip: its difference from its patient's mean.

    R is scaled so that its transpose times itself is the covariance. Patients with one clip are
    left out.

    A patient's visits with different labels are kept apart, since what differs between those visits
    is the disease.
    """
    # A label is 0 or 1, so this gives each pair of patient and label its own number.
    patient_and_label = 2 * training.patients + training.labels
    _, groups, sizes = np.unique(patient_and_label, return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(sizes > 1)
    if not len(repeated):
        return np.empty((0, scaler.width))
    # Taking only every `stride`-th group keeps about `_MOST_CLIPS` clips at most. One group alone
    # may have more than that, so each is also cut to the limit.
    stride = math.ceil(sizes[repeated].sum() / _MOST_CLIPS)
    residuals = []
    for group in repeated[::stride]:
        positions = np.flatnonzero(groups == group)[:_MOST_CLIPS]
        clip_means = [mean_row(training.clips[position]) for position in positions]
        rows = scaler(np.array(clip_means))
        residuals.append(rows - rows.mean(axis=0))
    # Each group loses one degree of freedom to its own mean.
    degrees_of_freedom = sum(len(rows) - 1 for rows in residuals)
    return np.asarray(np.concatenate(residuals) / degrees_of_freedom**0.5)


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    """Return the largest eigenvalues of R'R, and their unit eigenvectors as rows.

    R is `rows`, and R' is its transpose.
    """
    # RR' has the same non-zero eigenvalues as R'R, so the smaller of the two is decomposed.
    is_wide = len(rows) < rows.shape[1]
    products = rows @ rows.T if is_wide else rows.T @ rows
    size = len(products)
    # Eigenvalues are numbered in ascending order, so this takes the `DIRECTIONS` largest.
    values, vectors = eigh(products, subset_by_index=(max(size - DIRECTIONS, 0), size - 1))
    kept = values > _SMALLEST_EIGENVALUE_RATIO * values.max()
    values = values[kept]
    vectors = vectors.T[kept]
    if is_wide:
        # If u is a unit eigenvector of RR', then R'u / sqrt(its eigenvalue) is one of R'R.
        vectors = vectors @ rows / np.sqrt(values)[:, None]
    return values, vectors
