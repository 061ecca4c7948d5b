"""Where `predict` puts its files: beside the file of scores that `out=` names.

If the patients have labels, `predict` also measures the model on them. That is an external
validation, and it adds a report and a table of predictions.
"""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tbsearch.errors import InputError
from tbsearch.results.result import read_csv


@dataclass(frozen=True)
class ScoresFiles:
    """The paths of a file of scores and of the files that go with it."""

    scores: Path

    @property
    def summary(self) -> Path:
        return self.scores.with_suffix(".summary.json")

    @property
    def report(self) -> Path:
        return self.scores.with_suffix(".report.html")

    @property
    def exports(self) -> Path:
        """The report's tables and figures, each as a file."""
        return self.scores.with_suffix(".report")

    @property
    def predictions(self) -> Path:
        """The patients of an external validation, laid out as a run's `predictions.csv`."""
        return self.scores.with_suffix(".predictions.csv")

    def read_predictions(self) -> pd.DataFrame:
        """Read `predictions`. Raise `InputError` unless the scores are an external validation."""
        if not (self.predictions.is_file() and self.summary.is_file()):
            raise InputError(
                f"{self.scores} is no external validation: it has no {self.predictions.name} and "
                f"{self.summary.name} beside it. Give tbsearch predict a manifest with labels."
            )
        return read_csv(self.predictions)

    @property
    def of_report(self) -> dict[str, Path]:
        """The files that only an external validation has, by the names that errors give them."""
        return {
            "its report": self.report,
            "its tables and figures": self.exports,
            "its predictions": self.predictions,
        }

    @property
    def has_report(self) -> bool:
        """Whether an earlier external validation has left its files under this name."""
        return self.report.exists() and self.predictions.exists()
