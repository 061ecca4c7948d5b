"""Test figures per fold and over folds, with patient-bootstrap intervals."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.protocol.intervals import at_least_analytic
from tbsearch.protocol.metrics import measure
from trainables.examples import Array

Statistic = Callable[[int, pd.DataFrame, Array], dict[str, Array]]
"""From a fold's number, its rows, and how often each resample draws each row."""
Summary = tuple[dict[str, Any], list[dict[str, float]]]
"""Each figure's `mean`, `std` and `ci` over folds, and its value in each fold."""
_CELLS_AT_ONCE = 2_000_000
_SMALLEST_STRATUM = 3


class Bootstrap:
    """Draws whole patients, within fold and class, and counts each in every fold that tests them.

    Tables have `outer_fold, patient, label`, with a row per patient, cough or frame. All tables
    get the same draws, so the figures of two can be subtracted.
    """

    def __init__(self, tested: pd.DataFrame, resamples: int, seed: int) -> None:
        patients = tested.groupby("patient").agg({"outer_fold": "min", "label": "max"})
        self.patients, self.resamples, self.seed = patients.index, resamples, seed
        self.strata = list(patients.groupby(["outer_fold", "label"]).indices.values())
        if min(map(len, self.strata)) < _SMALLEST_STRATUM:
            self.strata = list(patients.groupby("label").indices.values())

    def summarise(self, table: pd.DataFrame, statistic: Statistic) -> Summary:
        observed, drawn = self.distribution(table, statistic)
        overall = {
            name: {
                "mean": float(v.mean()),
                "std": float(v.std(ddof=0)),
                "ci": interval(drawn[name]),
            }
            for name, v in observed.items()
        }
        return _widened(overall, table), observed.to_dict("records")

    def distribution(
        self, table: pd.DataFrame, statistic: Statistic
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The figures by fold, and their means over folds by resample."""
        folds = [
            (number, rows, self.patients.get_indexer(rows["patient"]))
            for number, rows in table.groupby("outer_fold")
        ]

        def evaluate(counts: Array) -> list[pd.DataFrame]:
            return [pd.DataFrame(statistic(n, rows, counts[:, who])) for n, rows, who in folds]

        observed = pd.concat(evaluate(np.ones((1, len(self.patients)))), ignore_index=True)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = [np.nanmean(evaluate(counts), axis=0) for counts in self.draws(len(table))]
        return observed, pd.DataFrame(np.vstack(means), columns=observed.columns)

    def draws(self, rows: int) -> Iterator[Array]:
        """Resamples x patients, in blocks that suit a table of so many rows."""
        generators = np.random.default_rng(self.seed).spawn(len(self.strata))
        block = max(_CELLS_AT_ONCE // rows, 1)
        for start in range(0, self.resamples, block):
            counts = np.zeros((min(block, self.resamples - start), len(self.patients)))
            for members, rng in zip(self.strata, generators, strict=True):
                # Drawing all n would understate the variance by (n - 1) / n, and n may be 5.
                size, drawn = len(members), max(len(members) - 1, 1)
                times = rng.multinomial(drawn, np.full(size, 1 / size), len(counts))
                counts[:, members] = times * (size / drawn)
            yield counts


def _widened(figures: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    if "label" not in table or table.duplicated(["outer_fold", "patient"]).any():
        return figures
    counts = class_counts(table)
    for name, figure in figures.items():
        figure["ci"] = at_least_analytic(name, figure["mean"], figure["ci"], counts)
    return figures


def class_counts(table: pd.DataFrame) -> list[int]:
    """Of distinct patients: negative, then positive."""
    return list(np.bincount(table.groupby("patient")["label"].max(), minlength=2).tolist())


def at_thresholds(thresholds: Sequence[float]) -> Statistic:
    """The common metrics of a table's `score`, at each fold's threshold."""
    return lambda fold, rows, counts: measure(*labelled(rows), thresholds[fold], counts)


def labelled(rows: pd.DataFrame) -> tuple[Array, Array]:
    return rows["label"].to_numpy(), rows["score"].to_numpy()


def interval(values: pd.Series | Array) -> list[float]:
    return list(np.nanpercentile(values, [2.5, 97.5]).tolist())
