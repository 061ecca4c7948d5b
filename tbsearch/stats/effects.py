"""How much each value of each factor adds to a score, by least squares.

This gives the report's table of what mattered in a search. A factor is a choice among values, such
as a key of the space, and may apply to only some of the trials. Its values are coded so that their
effects sum to zero. Each effect is thus against the average of its alternatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from trainables.examples import Array

_DEPENDENT_FOLDS = 4 / 3
"""A factor on the variance that the inner folds show: 2/3 times 2.

One of the usual three outer folds develops on 2/3 of the patients, so the whole study has 2/3 of
that fold's variance. The 2 is there because inner models train on each other's held-out patients,
which doubles the noise.
"""


@dataclass(frozen=True)
class Scores:
    """Each trial's score on each of its inner folds."""

    inner: Sequence[Array]
    """For each trial, its score on each inner fold."""
    folds: Array
    """The outer fold of each trial."""
    configurations: Array
    """For each trial, a number that it shares with the trials that have the same parameters."""
    models: Array
    """The model of each trial."""

    @property
    def means(self) -> Array:
        """Each trial's mean score over its inner folds."""
        return np.array([np.mean(scores) for scores in self.inner])

    @property
    def degrees_of_freedom(self) -> int:
        """The degrees of freedom of the variance between inner folds. A hold-out has none."""
        first_trials = np.unique(self.folds, return_index=True)[1]
        return sum(len(self.inner[trial]) - 1 for trial in first_trials)


def effects(factors: Sequence[pd.Series], scores: Scores) -> list[pd.DataFrame]:
    """Return a table for each factor, with a row for each of its values.

    The columns are `gain`, which is the value's effect, its standard `error`, and the gain within
    each outer fold. A factor has a categorical value for each trial, or none where it does not
    apply. A gain is NaN if these trials cannot separate it from the other factors.
    """
    means = scores.means
    codings = [_coding(factor) for factor in factors]
    # Each outer fold has an intercept of its own, since its patients may be easier or harder.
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
    """Return values x coefficients: each value's effect as a sum of the factor's coefficients.

    Each value but the last has a coefficient. The last one's effect is minus the sum of the
    others'.
    """
    others = len(factor.cat.categories) - 1
    return np.vstack([np.eye(others), -np.ones(others)])


def _design_columns(factor: pd.Series) -> Array:
    """Return trials x columns: the factor's part of the design matrix."""
    return np.asarray(pd.get_dummies(factor).to_numpy(float) @ _coding(factor))


def _contrasts(codings: list[Array], width: int) -> Array:
    """Return the `_coding` of all factors in one matrix, of values x all `width` coefficients.

    Each row is a contrast: the sum of coefficients that is one value's effect. The folds'
    coefficients come first, and are part of no effect.
    """
    of_factors = block_diag(*codings)
    return np.pad(of_factors, ((0, 0), (width - of_factors.shape[1], 0)))


def _weights(design: Array, contrasts: Array) -> Array:
    """Return contrasts x trials: the weight of each trial's score in each contrast's estimate.

    The row of a contrast that these trials cannot estimate is NaN.
    """
    # The pseudo-inverse maps scores to least-squares coefficients, even if factors always vary
    # together. An estimate is then unbiased only if its weights give back the contrast.
    weights = contrasts @ np.linalg.pinv(design, rtol=1e-9)
    is_estimable = np.isclose(weights @ design, contrasts, atol=1e-6).all(axis=1, keepdims=True)
    return np.where(is_estimable, weights, np.nan)


def _between_patients(weights: Array, scores: Scores) -> Array:
    """Return each effect's variance that comes from which patients there are.

    The spread of the effect over an outer fold's inner folds shows that fold's part of it. Outer
    folds share their patients, so their standard errors add up, and not their variances. For equal
    errors, that is the summed variance times the number of folds.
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
    """Return each effect's variance that comes from which configurations were tried.

    Each model has its own scatter, which is the variance of its configurations about the fit. A
    configuration counts once, in however many folds it was tried.
    """
    inverse = np.linalg.pinv(design, rtol=1e-9)
    # A trial's leverage is the weight of its own score in its fitted value. It is thus the part of
    # a degree of freedom that the fit takes from that trial.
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
    # The floor avoids dividing by nearly 0 where the fit passes through a model's few trials.
    scatter = sum_of_squares / degrees_of_freedom.clip(lower=1)
    # An effect is a weighted sum of scores, so its variance is the scatters times the squared
    # weights. `min_count` keeps the NaN of an effect that cannot be estimated.
    by_configuration = pd.DataFrame(weights.T).groupby(scores.configurations).sum(min_count=1)
    return np.asarray(scatter.to_numpy() @ by_configuration.to_numpy() ** 2)
