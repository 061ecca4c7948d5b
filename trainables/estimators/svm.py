"""A support vector machine with Platt scaling, as in Haritaoglu et al. (2022, section III-C)."""

from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.svm import SVC

from trainables.examples import Array

_PLATT_FOLDS = 3
"""The number of folds of patients that are held out in turn to fit the sigmoid."""


class PlattSVM(BaseEstimator):
    """An SVM whose margins a fitted sigmoid turns into probabilities, which is Platt scaling.

    The sigmoid is fitted on the margins of held-out patients. scikit-learn's own would hold out
    single rows, and be overconfident, since one patient's coughs are alike. The arguments are those
    of `SVC`.
    """

    def __init__(
        self,
        C: PositiveFloat = 1.0,
        gamma: PositiveFloat | Literal["scale"] = "scale",
        kernel: Literal["rbf", "linear"] = "rbf",
    ) -> None:
        self.C = C
        self.gamma = gamma
        self.kernel = kernel

    def fit(self, X: Array, y: Array, groups: Array, sample_weight: Array | None = None) -> Self:
        """Fit the SVM and its sigmoid. `groups` are the rows' patients."""
        weighting = {} if sample_weight is None else {"sample_weight": sample_weight}
        self.machine_ = SVC(C=self.C, gamma=self.gamma, kernel=self.kernel).fit(X, y, **weighting)
        folds = _patient_folds(y, groups)
        if folds:
            margins = cross_val_predict(
                self.machine_, X, y, cv=folds, method="decision_function", params=weighting
            )
            self.sigmoid_ = LogisticRegression().fit(margins[:, None], y, **weighting)
        # On a weak signal the held-out slope can be negative, which would reverse the ranking.
        # Then, or if there are too few patients for folds, the training margins are used instead.
        if not folds or self.sigmoid_.coef_[0, 0] <= 0:
            margins = self.machine_.decision_function(X)
            self.sigmoid_ = LogisticRegression().fit(margins[:, None], y, **weighting)
        return self

    def predict_proba(self, X: Array) -> Array:
        margins = self.machine_.decision_function(X)
        return np.asarray(self.sigmoid_.predict_proba(margins[:, None]))


def _patient_folds(labels: Array, patients: Array) -> list[tuple[Array, Array]]:
    """Return the (train, test) rows of folds that keep patients whole and spread the classes.

    Return [] if any fold would train on a single class.
    """
    _, patient_of_row = np.unique(patients, return_inverse=True)
    # A patient counts as positive if any of their rows is.
    is_positive = np.bincount(patient_of_row, weights=labels) > 0
    # Patients are ranked with the negatives first, and then dealt to the folds in turn.
    rank_of_patient = np.argsort(np.argsort(is_positive, kind="stable"))
    fold_of_row = (rank_of_patient % _PLATT_FOLDS)[patient_of_row]
    folds = []
    for fold in np.unique(fold_of_row):
        train = np.flatnonzero(fold_of_row != fold)
        test = np.flatnonzero(fold_of_row == fold)
        if len(set(labels[train])) != 2:
            return []
        folds.append((train, test))
    return folds
