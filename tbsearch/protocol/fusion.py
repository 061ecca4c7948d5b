"""Clinical fusion: a logistic regression on clinical columns and the audio score.

It follows Ellis (2023), section 5.2.3.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from tbsearch.data.levels import patients_of
from tbsearch.data.tables.clinical import as_numbers, is_numeric
from tbsearch.data.tables.clinical_checks import OTHER, with_rare_pooled
from tbsearch.protocol.cross_fitting import dealt_by_patient
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.ensemble import NEAREST_TO_CERTAIN
from tbsearch.protocol.held_out import HeldOut
from tbsearch.stats.metrics import auc
from trainables.examples import Array, site_weights

AUDIO = "audio score"
"""The audio score's column. No manifest has it, as spaces in headers become underscores."""
GIVEAWAY_AUC = 0.95
"""A single column that reaches this AUC is warned of, since it may be the label in disguise."""
_PARTS = 10
"""The number of parts in the cross-validation of `fit_held_out`.

With many parts, each model is nearly the one that is fitted on all exams.
"""


@dataclass(frozen=True)
class TableModel:
    """A logistic regression that scores exams from a table with one row each."""

    numeric: list[str]
    categorical: list[str]
    """The names of the table's columns of categories, as `numeric` has those of numbers."""
    pipeline: Any
    """A fitted scikit-learn pipeline: the encoding of the columns, and then the regression."""

    @staticmethod
    def fit(table: pd.DataFrame, labels: Array, weights: Array | None = None) -> "TableModel":
        """Fit a model to a table whose cells are text, except in the column `AUDIO`.

        A missing number gets its column's median. Categories of few patients are pooled as `OTHER`.
        """
        from sklearn.compose import make_column_transformer
        from sklearn.impute import SimpleImputer
        from sklearn.linear_model import LogisticRegression
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import OneHotEncoder, StandardScaler

        numeric = [name for name in table if name == AUDIO or is_numeric(table[name])]
        categorical = [name for name in table if name not in numeric]
        imputer = SimpleImputer(strategy="median", keep_empty_features=True)
        one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        numeric_positions = list(range(len(numeric)))
        categorical_positions = list(range(len(numeric), table.shape[1]))
        encoder = make_column_transformer(
            (make_pipeline(imputer, StandardScaler()), numeric_positions),
            (one_hot, categorical_positions),
        )
        pipeline = make_pipeline(
            encoder, LogisticRegression(class_weight="balanced", max_iter=1000)
        )
        model = TableModel(numeric, categorical, pipeline)
        matrix = model._matrix(table, [with_rare_pooled(table[name]) for name in categorical])
        pipeline.fit(matrix, labels, logisticregression__sample_weight=weights)
        return model

    @property
    def categories(self) -> dict[str, list[str]]:
        """Return the values that each categorical column had in training, less the rare ones."""
        # scikit-learn names each transformer after its class, in lower case.
        one_hot = self.pipeline[0].named_transformers_["onehotencoder"]
        categories = getattr(one_hot, "categories_", [])  # It is not fitted if it has no columns.
        return dict(zip(self.categorical, map(list, categories), strict=True))

    @property
    def scaling(self) -> dict[str, tuple[float, float, float]]:
        """Return each numeric column's median, mean and standard deviation in training."""
        if not self.numeric:
            return {}
        imputer, scaler = self.pipeline[0].named_transformers_["pipeline"]
        figures = np.transpose([imputer.statistics_, scaler.mean_, scaler.scale_]).astype(float)
        return dict(zip(self.numeric, map(tuple, figures.tolist()), strict=True))

    def predict(self, table: pd.DataFrame) -> Array:
        """Return each row's score. A category that the model does not know counts as `OTHER`."""
        categories = [
            table[name].where(table[name].isin(known), OTHER)
            for name, known in self.categories.items()
        ]
        return np.asarray(self.pipeline.predict_proba(self._matrix(table, categories))[:, 1])

    def _matrix(self, table: pd.DataFrame, categories: list[pd.Series]) -> Array:
        """Return the pipeline's input: the table's numeric columns, and then `categories`."""
        numbers = []
        for name in self.numeric:
            if name == AUDIO:
                # A logistic regression adds up log-odds, so the score enters on that scale.
                numbers.append(logit(table[name].clip(NEAREST_TO_CERTAIN, 1 - NEAREST_TO_CERTAIN)))
            else:
                numbers.append(as_numbers(table[name]))
        return np.column_stack([np.asarray(column, object) for column in [*numbers, *categories]])


def fit_held_out(table: pd.DataFrame, exams: DevelopmentRows) -> tuple[TableModel, HeldOut]:
    """Return a model fitted on all exams, and scores of exams by models that did not see them.

    `table` and `exams` both have a row for each exam. Exams that no inner fold holds out are in no
    part: they train every model, and get no score.
    """

    def fit(positions: Array) -> TableModel:
        rows = exams.take(positions)
        weights = site_weights(rows.labels, rows.sites, rows.shares)
        return TableModel.fit(table.iloc[positions], rows.labels, weights)

    held_out = exams.inner_fold >= 0
    parts = np.full(len(table), -1)
    parts[held_out] = dealt_by_patient(exams.labels[held_out], exams.patients[held_out], _PARTS)
    scores = np.zeros(len(table))
    for part in range(parts.max() + 1):
        in_part = parts == part
        model = fit(np.flatnonzero(~in_part))
        scores[in_part] = model.predict(table[in_part])
    # `HeldOut.of` expects a row of scores for each inner fold, so every one gets the same row.
    by_inner_fold = np.tile(scores, (exams.inner_folds, 1))
    final_model = fit(np.arange(len(table)))
    return final_model, HeldOut.of(exams, by_inner_fold, averaged=False, are_exams=True)


def label_leak_warnings(table: pd.DataFrame, labels: Array) -> list[str]:
    """Return a warning for each column that nearly gives the label away, by its values or gaps."""
    warnings = []
    for name, cells in table.items():
        strength = _auc_as_categories(cells, labels)
        if is_numeric(cells):
            numbers = as_numbers(cells)
            auc_of_values = auc(labels, np.nan_to_num(numbers, nan=np.nanmedian(numbers)))
            # This finds gaps that mark the positives. Gaps that mark the negatives are found by
            # `_auc_as_categories`, to which an empty cell is one more value.
            auc_of_gaps = auc(labels, np.isnan(numbers).astype(float))
            strength = max(strength, auc_of_values, 1 - auc_of_values, auc_of_gaps)
        if strength >= GIVEAWAY_AUC:
            warnings.append(
                f"The clinical column {name} alone gives AUC {strength:.2f}: it may give the "
                "label away. Leave it out unless it is known before the diagnosis."
            )
    return warnings


def _auc_as_categories(cells: pd.Series, labels: Array) -> Array:
    """Return the AUC of scoring each visit by the share of positives among those with its value.

    The patient's own visits are not counted, so a value that nobody else has says nothing.
    """
    same_value = pd.Series(labels).groupby(cells.to_numpy())
    same_patient = pd.Series(labels).groupby([cells.to_numpy(), patients_of(cells.index)])
    others = same_value.transform("size") - same_patient.transform("size")
    positives = same_value.transform("sum") - same_patient.transform("sum")
    shares = (positives / others).where(others > 0, labels.mean())
    return auc(labels, shares.to_numpy())
