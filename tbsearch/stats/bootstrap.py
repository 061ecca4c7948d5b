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

It takes a fold's number, its rows, and each row's weight in each resample.
"""
_CELLS_AT_ONCE = 2_000_000
_SMALLEST_STRATUM = 3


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
        patients = tested.groupby("patient").agg({"outer_fold": "min", "label": "max"})
        self.patients = patients.index
        self.resamples = resamples
        self.seed = seed
        self.strata = list(patients.groupby(["outer_fold", "label"]).indices.values())
        if min(map(len, self.strata)) < _SMALLEST_STRATUM:
            self.strata = list(patients.groupby("label").indices.values())
        self.counts = class_counts(tested)
        self.inflation = 1.0
        """The negative and positive patients, and the factor for the dependence between folds."""
        if tested["outer_fold"].nunique() > 1:
            aucs = [auc_of(rows) for _, rows in tested.groupby("outer_fold")]
            self.inflation = inflation_between_folds(
                float(np.mean(aucs)), [max(n, 1) for n in self.counts]
            )

    def summarise(
        self, table: pd.DataFrame, statistic: Statistic
    ) -> tuple[Metrics, list[dict[str, float]]]:
        """Return each figure's mean over folds with its interval, and its value in each fold."""
        observed, drawn = self.distribution(table, statistic)
        exam = table.columns.intersection(["outer_fold", *EXAM_COLUMNS])
        one_row_each = "label" in table and not table.duplicated(exam).any()
        overall = {}
        for name, values in observed.items():
            mean = float(values.mean())
            if name in CLASS_OF_RATE and one_row_each:
                bounds = rate_interval(mean, drawn[name].var(), self.counts[CLASS_OF_RATE[name]])
            else:
                bounds = corrected_interval(
                    name, mean, interval(drawn[name]), self.counts, self.inflation, one_row_each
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
            return {"auc": classification_metrics(*labels_and_scores(rows), 0, counts)["auc"]}

        def aucs(rows: pd.DataFrame) -> tuple[float, Array]:
            if within:
                return self._within(rows, within)
            by_fold, resampled = self.distribution(rows, statistic)
            return by_fold["auc"].mean(), resampled["auc"].to_numpy()

        (ours, our_draws) = aucs(table)
        (theirs, their_draws) = aucs(baseline)
        mean = float(ours - theirs)
        factor = np.sqrt(2) if self.inflation > 1 else 1
        low, high = (float(mean + factor * (e - mean)) for e in interval(our_draws - their_draws))
        if high - low < 1e-12:  # Every resample agrees, but a few more patients might not.
            reach = wilson(0, max(min(self.counts), 1))[1] / 2
            low = mean - reach
            high = mean + reach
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
        parts = [
            (*labels_and_scores(cell), self._places(cell), cell["weight"].to_numpy())
            for _, cell in table.groupby(cells)
            if cell["label"].nunique() == 2
        ]

        def evaluate(counts: Array) -> Array:
            wins, pairs = np.zeros((2, len(counts)))
            for labels, scores, who, weights in parts:
                drawn = counts[:, who] * weights
                own = (drawn @ labels) * (drawn @ (1 - labels))
                wins += np.nan_to_num(classification_metrics(labels, scores, 0, drawn)["auc"]) * own
                pairs += own
            return np.asarray(wins / np.where(pairs > 0, pairs, np.nan))

        everyone = np.ones((1, len(self.patients)))
        resamples = self.draws(len(self.patients))
        return float(evaluate(everyone)[0]), np.concatenate(list(map(evaluate, resamples)))

    def distribution(
        self, table: pd.DataFrame, statistic: Statistic
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the figures by fold, and their means over folds by resample."""
        folds = [
            (number, rows, self._places(rows), exam_weights(rows))
            for number, rows in table.groupby("outer_fold")
        ]

        def evaluate(counts: Array) -> list[pd.DataFrame]:
            return [
                pd.DataFrame(statistic(number, rows, counts[:, who] * weights))
                for number, rows, who, weights in folds
            ]

        observed = pd.concat(evaluate(np.ones((1, len(self.patients)))), ignore_index=True)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = [np.nanmean(evaluate(counts), axis=0) for counts in self.draws(len(table))]
        return observed, pd.DataFrame(np.vstack(means), columns=observed.columns)

    def _places(self, rows: pd.DataFrame) -> Array:
        """Return where each row's patient is among the columns of `draws`."""
        return np.asarray(self.patients.get_indexer(rows["patient"]))

    def draws(self, rows: int) -> Iterator[Array]:
        """Yield resamples x patients weights, in blocks that suit a table of so many rows."""
        generators = np.random.default_rng(self.seed).spawn(len(self.strata))
        block = max(_CELLS_AT_ONCE // rows, 1)
        for start in range(0, self.resamples, block):
            counts = np.zeros((min(block, self.resamples - start), len(self.patients)))
            for members, rng in zip(self.strata, generators, strict=True):
                # Drawing all n would understate the variance by (n - 1) / n, and n may be 5.
                size = len(members)
                drawn = max(len(members) - 1, 1)
                times = rng.multinomial(drawn, np.full(size, 1 / size), len(counts))
                counts[:, members] = times * (size / drawn)
            yield counts


def class_counts(table: pd.DataFrame) -> list[int]:
    """Return the numbers of distinct negative and positive patients, in that order.

    A patient whose label changes is in both. If some have more visits than others, they sway a
    figure more, and the number is that of equal patients who would tell as much (Kish, 1965).
    """
    visits = table.groupby(visit_ids(table).to_numpy()).agg({"patient": "first", "label": "max"})
    counts = []
    for label in (0, 1):
        each = visits["patient"][visits["label"] == label].value_counts().to_numpy()
        counts.append(round(each.sum() ** 2 / (each @ each)) if len(each) else 0)
    return counts


def right_rates(decided: pd.DataFrame) -> pd.Series:
    """Return, by label, the share of right decisions. Each visit counts once."""
    right = decided["decision"] == decided["label"]
    by_visit = right.groupby([decided["label"], visit_ids(decided)]).mean()
    return by_visit.groupby(level=0).mean()


def auc_of(table: pd.DataFrame) -> float:
    """Return the AUC of a table's `score`, in which the devices of a visit share its weight."""
    return float(auc(*labels_and_scores(table), exam_weights(table)))


def at_thresholds(thresholds: Sequence[float]) -> Statistic:
    """Return a statistic: the common metrics of a table's `score`, at each fold's threshold."""
    return lambda fold, rows, counts: classification_metrics(
        *labels_and_scores(rows), thresholds[fold], counts
    )


def labels_and_scores(rows: pd.DataFrame) -> tuple[Array, Array]:
    """Return the `label` and `score` columns as arrays."""
    return rows["label"].to_numpy(), rows["score"].to_numpy()


def interval(values: pd.Series | Array) -> list[float]:
    """Return the 95% percentile interval of the values, ignoring NaN."""
    return list(np.nanpercentile(values, [2.5, 97.5]).tolist())
