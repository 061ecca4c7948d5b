"""How much each value of each factor adds to a score, by least squares.

A factor is a choice among values, and may apply to only some of the trials. Its values are coded so
that their effects sum to zero. Each effect is thus against the average of its alternatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from trainables.examples import Array

_DEPENDENT_FOLDS = 4 / 3
"""A factor on the variance: 2/3 times 2.

An outer fold develops on 2/3 of the patients. Models that train on each other's held-out patients
double the noise.
"""


@dataclass(frozen=True)
class Scores:
    """Each trial's score on each of its inner folds."""

    inner: Sequence[Array]
    folds: Array
    """The outer fold of each trial."""
    configurations: Array
    """A number that trials with the same parameters share."""
    models: Array
    """The model of each trial."""

    @property
    def means(self) -> Array:
        return np.array([np.mean(scores) for scores in self.inner])

    @property
    def degrees_of_freedom(self) -> int:
        """The degrees of freedom of the variance between inner folds. A hold-out has none."""
        first_trials = np.unique(self.folds, return_index=True)[1]
        return sum(len(self.inner[trial]) - 1 for trial in first_trials)


def effects(factors: Sequence[pd.Series], scores: Scores) -> list[pd.DataFrame]:
    """Return, for each factor, a row for each value: its `gain`, `error` and gain in each fold.

    A factor has a categorical value for each trial, or none where it does not apply. A gain is NaN
    if these trials cannot separate it from the other factors.
    """
    means = scores.means
    codings = [_coding(factor) for factor in factors]
    fold_columns = pd.get_dummies(scores.folds).to_numpy(float)
    design = np.hstack([fold_columns, *map(_design_columns, factors)])
    contrasts = _contrasts(codings, design.shape[1])
    weights = _weights(design, contrasts)
    variances = _between_patients(weights, scores) + _unexplained(weights, design, scores)
    in_folds = {}
    for fold in np.unique(scores.folds):
        trials = scores.folds == fold
        in_folds[fold] = _weights(design[trials], contrasts) @ means[trials]
    by_fold = pd.DataFrame(in_folds)
    # Few inner folds can agree by luck, so the error is at least what the outer folds show.
    errors = np.maximum(np.sqrt(variances), by_fold.sem(axis=1).fillna(0))
    table = pd.DataFrame({"gain": weights @ means, "error": errors}).join(by_fold)

    tables = []
    start = 0
    for factor in factors:
        values = factor.cat.categories
        tables.append(table[start : start + len(values)].set_axis(values))
        start += len(values)
    return tables


def _coding(factor: pd.Series) -> Array:
    """Return values x columns. The last value's effect is minus the sum of the others'."""
    others = len(factor.cat.categories) - 1
    return np.vstack([np.eye(others), -np.ones(others)])


def _design_columns(factor: pd.Series) -> Array:
    """Return trials x columns: the factor's part of the design matrix."""
    return np.asarray(pd.get_dummies(factor).to_numpy(float) @ _coding(factor))


def _contrasts(codings: list[Array], width: int) -> Array:
    """Return values x coefficients: the sum of coefficients that is each value's effect.

    The folds' coefficients come first among the `width`, and are part of no effect.
    """
    of_factors = block_diag(*codings)
    return np.pad(of_factors, ((0, 0), (width - of_factors.shape[1], 0)))


def _weights(design: Array, contrasts: Array) -> Array:
    """Return contrasts x trials: the weight of each trial's score in each contrast's estimate.

    The row of a contrast that these trials cannot estimate is NaN.
    """
    weights = contrasts @ np.linalg.pinv(design, rtol=1e-9)
    is_estimable = np.isclose(weights @ design, contrasts, atol=1e-6).all(axis=1, keepdims=True)
    return np.where(is_estimable, weights, np.nan)


def _between_patients(weights: Array, scores: Scores) -> Array:
    """Return the variance that comes from which patients there are, as the inner folds show it.

    Outer folds share their patients, so their standard errors add up as if they were one.
    """
    if not scores.degrees_of_freedom:
        return np.full(len(weights), np.nan)
    folds = np.unique(scores.folds)
    variance = np.zeros(len(weights))
    for fold in folds:
        trials = np.flatnonzero(scores.folds == fold).tolist()
        by_inner_fold = weights[:, trials] @ np.array([scores.inner[trial] for trial in trials])
        count = by_inner_fold.shape[1]
        if count > 1:
            variance += by_inner_fold.var(axis=1, ddof=1) / count
    return np.asarray(_DEPENDENT_FOLDS * len(folds) * variance)


def _unexplained(weights: Array, design: Array, scores: Scores) -> Array:
    """Return the variance that comes from which configurations were tried.

    Each model has its own scatter about the fit. A configuration counts once, in however many
    folds it was tried.
    """
    inverse = np.linalg.pinv(design, rtol=1e-9)
    trials = pd.DataFrame(
        {
            "residual": scores.means - design @ (inverse @ scores.means),
            "leverage": np.vecdot(design, inverse.T),
            "model": scores.models,
        }
    )
    how = {"residual": "mean", "leverage": "sum", "model": "first"}
    configurations = trials.groupby(scores.configurations).agg(how)
    models = configurations["model"]
    sum_of_squares = (configurations["residual"] ** 2).groupby(models).transform("sum")
    degrees_of_freedom = (1 - configurations["leverage"]).groupby(models).transform("sum")
    scatter = sum_of_squares / degrees_of_freedom.clip(lower=1)
    by_configuration = pd.DataFrame(weights.T).groupby(scores.configurations).sum(min_count=1)
    return np.asarray(scatter.to_numpy() @ by_configuration.to_numpy() ** 2)
