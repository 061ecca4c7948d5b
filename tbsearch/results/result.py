"""A finished run, read back as tables."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.errors import InputError
from tbsearch.results.choices import choices_table
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.summary import Summary

_TEXT_COLUMNS = (
    "patient",
    "visit",
    "device",
    "site",
    "test_device",
    "test_site",
    "sound",
    "sound_kind",
    "features.sound",
    "recording",
)
"""The columns of names and digests. They are read as text, so that the id 007 is not made 7."""


@dataclass(frozen=True)
class Result:
    """A finished run. Its properties give the figures and tables as data frames."""

    path: Path
    """The run folder."""
    summary: dict[str, Any]
    """The content of `results.json`."""

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.path)

    @cached_property
    def record(self) -> Summary:
        """`summary` as a typed record, for use inside the package."""
        return Summary.of_dict(self.summary, self.folder.results)

    @property
    def synthetic(self) -> bool:
        return bool(self.summary["synthetic"])

    @property
    def metrics(self) -> pd.DataFrame:
        """Test metrics by name: `mean` and `std` over folds, and the interval."""
        rows = {
            name: [estimate["mean"], estimate["std"], *estimate["ci"]]
            for name, estimate in self.summary["metrics"].items()
        }
        columns = ["mean", "std", "ci_low", "ci_high"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @property
    def folds(self) -> pd.DataFrame:
        """The test figures, with a row for each outer fold."""
        return pd.json_normalize(self.summary["folds"])

    @property
    def winners(self) -> pd.DataFrame:
        """The winner of each outer fold, with its parameters and development figures."""
        return pd.DataFrame([winner.to_dict() for winner in self.folder.read_winners()])

    @property
    def trials(self) -> pd.DataFrame:
        """Every trial of the outer folds, with its development AUC, parameters and costs."""
        table = read_csv(self.folder.trials)
        as_text = pd.read_csv(self.folder.trials, dtype=str, keep_default_na=False, na_values=[""])
        # A column stays text if reading it as numbers would merge choices, such as 1 and 1.0.
        ambiguous_columns = table.columns[as_text.nunique() > table.nunique()]
        return table.assign(**as_text[ambiguous_columns])

    @property
    def choices(self) -> pd.DataFrame:
        """What mattered: the development AUC that each `value` of each `key` gains or loses."""
        if self.folder.shares_records:
            raise InputError(f"{self.path} was later extended, and its own trials were not kept")
        outer_folds = len(self.summary["folds"])
        journal = Journal(self.folder.journal)
        # The journal also has any search on all patients, numbered after the outer folds.
        trials = [trial for trial in journal.trials if trial.fold < outer_folds]
        branches = self.folder.read_config().branches
        ranges = {key for branch in branches for key in branch.ranges}
        return choices_table(trials, ranges)

    @property
    def predictions(self) -> pd.DataFrame:
        """The score and the decision of each test patient or, for a detector, of each frame."""
        return read_csv(self.folder.predictions)

    @property
    def splits(self) -> pd.DataFrame:
        """Each patient's role in each outer fold, and the inner fold that holds them out."""
        return read_csv(self.folder.splits)

    @property
    def cohort(self) -> pd.DataFrame:
        """The run's cohort, with one row per clip."""
        return read_csv(self.folder.cohort)


def load(path: str | Path) -> Result:
    """Open a finished run.

    Args:
        path: The run folder, or one of its `earlier/N`. It may have been moved or copied.

    Returns:
        The run's figures and tables. While it is being extended, those from before.

    Raises:
        InputError: The folder is not a finished search, is damaged, or is from a later release.

    Examples:
        >>> result = tbsearch.load("first")
        >>> list(result.predictions)
        ['outer_fold', 'patient', 'label', 'score', 'decision']
    """
    folder = RunFolder(Path(path)).last_finished
    if folder.is_earlier and not folder.results.is_file():
        raise InputError(f"{path} has no result: the search was extended again before it had one")
    # A pre-training job can be `finished` too, but has no results.
    if not (folder.results.is_file() and folder.finished):
        raise InputError(f"{path} is not a finished search. Try: tbsearch resume {path}")
    return Result(folder.path, Summary.read_dict(folder.results))


def read_csv(path: Path) -> pd.DataFrame:
    """Read one of a run's tables. Names stay text, and only an empty cell counts as missing."""
    return pd.read_csv(
        path,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
        # Read in chunks, a long column could get a different type in each chunk.
        low_memory=False,
    )
