"""Test figures per fold and over folds, with patient-bootstrap intervals."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from tbsearch.base.records import Record
from tbsearch.data.levels import EXAM_COLUMNS, exam_weights, visit_ids
from tbsearch.stats.intervals import (
    CLASS_OF_RATE,
    corrected_interval,
    inflation_between_folds,
    rate_interval,
    wilson,
)
from tbsearch.stats.metrics import auc, classification_metrics
from trainables.examples import Array

Statistic = Callable[[int, pd.DataFrame, Array], dict[str, Array]]
"""A function that returns named metrics, with a value for each resample.

It takes a fold's number, its rows, and their weights as an array of resamples x rows.
"""
_CELLS_AT_ONCE = 2_000_000
"""The most weights, resamples x rows, that are worked on at once. This bounds the memory."""
_SMALLEST_STRATUM = 3
"""If a class has fewer patients than this in some fold, patients are drawn within class alone."""


class Estimate(Record):
    """A figure with its 95% interval."""

    mean: float
    std: float | None = None
    """The standard deviation over folds, if `mean` is a mean over folds."""
    ci: list[float]


Metrics = dict[str, Estimate]


class Bootstrap:
    """A bootstrap that resamples whole patients, within fold and class.

    A patient counts in every fold that tests them.

    Tables have `outer_fold, patient, label`, with a row per exam, cough or frame. All tables get
    the same draws, so the figures of two can be subtracted. If a table has `device`, the devices of
    a visit share its weight.
    """

    def __init__(self, tested: pd.DataFrame, resamples: int, seed: int) -> None:
        """Prepare the draws for the patients of `tested`, a table that also has their `score`."""
        # Each patient needs one stratum: their first fold, and positive if any of their rows is.
        patients = tested.groupby("patient").agg({"outer_fold": "min", "label": "max"})
        self.patients = patients.index
        self.resamples = resamples
        self.seed = seed
        # A stratum is an array of positions in `self.patients`, within which patients are drawn.
        self.strata = list(patients.groupby(["outer_fold", "label"]).indices.values())
        if min(map(len, self.strata)) < _SMALLEST_STRATUM:
            self.strata = list(patients.groupby("label").indices.values())
        self.counts = class_counts(tested)
        """The numbers of negative and positive patients."""
        self.inflation = 1.0
        """The factor by which the dependence between folds multiplies a standard error."""
        if tested["outer_fold"].nunique() > 1:
            aucs = [auc_of(rows) for _, rows in tested.groupby("outer_fold")]
            nonzero_counts = [max(count, 1) for count in self.counts]
            self.inflation = inflation_between_folds(float(np.mean(aucs)), nonzero_counts)

    def summarise(
        self, table: pd.DataFrame, statistic: Statistic
    ) -> tuple[Metrics, list[dict[str, float]]]:
        """Return each figure's mean over folds with its interval, and its value in each fold."""
        observed, drawn = self.distribution(table, statistic)
        exam_columns = table.columns.intersection(["outer_fold", *EXAM_COLUMNS])
        # A table without labels, such as a detector's counts of events, is not a table of exams.
        one_row_per_exam = "label" in table and not table.duplicated(exam_columns).any()
        overall = {}
        for name, values in observed.items():
            mean = float(values.mean())
            # A share of one class's patients, such as a sensitivity, gets Wilson's interval. That
            # counts patients, so it does not suit a table of coughs or frames.
            if name in CLASS_OF_RATE and one_row_per_exam:
                patients_in_class = self.counts[CLASS_OF_RATE[name]]
                bounds = rate_interval(mean, drawn[name].var(), patients_in_class)
            else:
                bounds = corrected_interval(
                    name, mean, interval(drawn[name]), self.counts, self.inflation, one_row_per_exam
                )
            overall[name] = Estimate(mean=mean, std=float(values.std(ddof=0)), ci=bounds)
        return overall, observed.to_dict("records")

    def auc_difference(
        self, table: pd.DataFrame, baseline: pd.DataFrame, within: list[str] | None = None
    ) -> Estimate:
        """Return by how much one table's AUC exceeds another's, with a paired interval.

        That is the mean over folds or, given `within`, the AUC of `auc_within`. Two models that are
        about as good differ only by their noise, which dependent folds count twice. So the variance
        is doubled, whatever the AUC.
        """

        def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
            return {"auc": _resampled_auc(*labels_and_scores(rows), counts)}

        def aucs(rows: pd.DataFrame) -> tuple[float, Array]:
            if within:
                return self._within(rows, within)
            by_fold, resampled = self.distribution(rows, statistic)
            return by_fold["auc"].mean(), resampled["auc"].to_numpy()

        table_auc, table_draws = aucs(table)
        baseline_auc, baseline_draws = aucs(baseline)
        mean = float(table_auc - baseline_auc)
        # The inflation is exactly 1 for a single fold, which depends on no other.
        stretch = np.sqrt(2) if self.inflation > 1 else 1
        drawn_low, drawn_high = interval(table_draws - baseline_draws)
        low = float(mean + stretch * (drawn_low - mean))
        high = float(mean + stretch * (drawn_high - mean))
        if high - low < 1e-12:  # Every resample agrees, but a few more patients might not.
            smaller_class = max(min(self.counts), 1)
            # Up to this share of a class could be unlike every patient seen. Half of the share is
            # what an AUC loses if those patients are ranked at random, and not perfectly.
            _, highest_unseen_rate = wilson(0, smaller_class)
            low = mean - highest_unseen_rate / 2
            high = mean + highest_unseen_rate / 2
        return Estimate(mean=mean, ci=[max(low, -1.0), min(high, 1.0)])

    def auc_within(self, table: pd.DataFrame, cells: list[str]) -> Estimate | None:
        """Return the AUC over positive-negative pairs that share the values of the columns `cells`.

        Return None if there is no such pair. Scores from different folds are not on one scale, so
        `cells` should hold `outer_fold`.
        """
        if table.groupby(cells)["label"].nunique().max() < 2:
            return None
        observed, drawn = self._within(table, cells)
        counts = class_counts(table)
        bounds = corrected_interval("auc", observed, interval(drawn), counts, self.inflation)
        return Estimate(mean=observed, ci=bounds)

    def _within(self, table: pd.DataFrame, cells: list[str]) -> tuple[float, Array]:
        """Return the AUC within cells, and that of each resample: NaN if it has no pair."""
        table = table.assign(weight=exam_weights(table))
        # Each cell with both classes gives its labels, scores, patients' positions and weights.
        parts = [
            (*labels_and_scores(cell), self._patient_positions(cell), cell["weight"].to_numpy())
            for _, cell in table.groupby(cells)
            if cell["label"].nunique() == 2
        ]

        def evaluate(counts: Array) -> Array:
            wins = np.zeros(len(counts))
            pairs = np.zeros(len(counts))
            for labels, scores, patient_positions, weights in parts:
                drawn = counts[:, patient_positions] * weights
                cell_pairs = (drawn @ labels) * (drawn @ (1 - labels))
                # A win is a pair in which the positive scores higher. A resample that has no pair
                # in this cell has the AUC NaN there, and adds nothing.
                wins += np.nan_to_num(_resampled_auc(labels, scores, drawn)) * cell_pairs
                pairs += cell_pairs
            return np.asarray(wins / np.where(pairs > 0, pairs, np.nan))

        everyone_once = np.ones((1, len(self.patients)))
        observed = float(evaluate(everyone_once)[0])
        resampled = [evaluate(counts) for counts in self.draws(len(self.patients))]
        return observed, np.concatenate(resampled)

    def distribution(
        self, table: pd.DataFrame, statistic: Statistic
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the figures by fold, and their means over folds by resample."""
        folds = [
            (number, rows, self._patient_positions(rows), exam_weights(rows))
            for number, rows in table.groupby("outer_fold")
        ]

        def evaluate(counts: Array) -> list[pd.DataFrame]:
            return [
                pd.DataFrame(statistic(number, rows, counts[:, patient_positions] * weights))
                for number, rows, patient_positions, weights in folds
            ]

        everyone_once = np.ones((1, len(self.patients)))
        observed = pd.concat(evaluate(everyone_once), ignore_index=True)
        # A figure that is NaN in every fold of a resample stays NaN, of which NumPy would warn.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = [np.nanmean(evaluate(counts), axis=0) for counts in self.draws(len(table))]
        return observed, pd.DataFrame(np.vstack(means), columns=observed.columns)

    def _patient_positions(self, rows: pd.DataFrame) -> Array:
        """Return where each row's patient is among the columns of `draws`."""
        return np.asarray(self.patients.get_indexer(rows["patient"]))

    def draws(self, rows: int) -> Iterator[Array]:
        """Yield resamples x patients weights, in blocks of resamples.

        `rows` is the number of weights that the caller holds for each resample. It sets the size of
        a block, and does not change what is drawn.
        """
        generators = np.random.default_rng(self.seed).spawn(len(self.strata))
        block = max(_CELLS_AT_ONCE // rows, 1)
        for start in range(0, self.resamples, block):
            counts = np.zeros((min(block, self.resamples - start), len(self.patients)))
            for members, rng in zip(self.strata, generators, strict=True):
                # Of a stratum's n patients, n - 1 are drawn. Drawing n would understate the
                # variance by a factor of (n - 1) / n, which matters in a small stratum.
                size = len(members)
                sample_size = max(size - 1, 1)
                times_drawn = rng.multinomial(sample_size, np.full(size, 1 / size), len(counts))
                # The weights are scaled up, so that the stratum still weighs n in all.
                counts[:, members] = times_drawn * (size / sample_size)
            yield counts


def class_counts(table: pd.DataFrame) -> list[int]:
    """Return the effective numbers of negative and positive patients, in that order.

    A patient whose label changes is in both. Patients with more visits than others sway a figure
    more, which makes it less precise. So each number is Kish's (1965) effective one: the squared
    sum of the patients' numbers of visits, over the sum of their squares.
    """
    visits = table.groupby(visit_ids(table).to_numpy()).agg({"patient": "first", "label": "max"})
    counts = []
    for label in (0, 1):
        visit_counts = visits["patient"][visits["label"] == label].value_counts().to_numpy()
        if len(visit_counts):
            counts.append(round(visit_counts.sum() ** 2 / (visit_counts @ visit_counts)))
        else:
            counts.append(0)
    return counts


def right_rates(decided: pd.DataFrame) -> pd.Series:
    """Return, by label, the share of right decisions: the specificity and the sensitivity.

    `decided` is a table with the column `decision`. Each visit counts once.
    """
    right = decided["decision"] == decided["label"]
    by_visit = right.groupby([decided["label"], visit_ids(decided)]).mean()
    return by_visit.groupby(level=0).mean()


def auc_of(table: pd.DataFrame) -> float:
    """Return the AUC of a table's `score`, in which the devices of a visit share its weight."""
    return float(auc(*labels_and_scores(table), exam_weights(table)))


def at_thresholds(thresholds: Sequence[float]) -> Statistic:
    """Return a statistic: the common metrics of a table's `score`, at each fold's threshold."""

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        labels, scores = labels_and_scores(rows)
        return classification_metrics(labels, scores, thresholds[fold], counts)

    return statistic


def _resampled_auc(labels: Array, scores: Array, counts: Array) -> Array:
    """Return the AUC of each resample. It does not depend on the threshold."""
    return classification_metrics(labels, scores, threshold=0, counts=counts)["auc"]


def labels_and_scores(rows: pd.DataFrame) -> tuple[Array, Array]:
    """Return the `label` and `score` columns as arrays."""
    return rows["label"].to_numpy(), rows["score"].to_numpy()


def interval(values: pd.Series | Array) -> list[float]:
    """Return the 95% percentile interval of the values, ignoring NaN."""
    return list(np.nanpercentile(values, [2.5, 97.5]).tolist())
