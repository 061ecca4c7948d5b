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
    *("patient", "visit", "device", "site", "test_device", "test_site"),
    *("sound", "sound_kind", "features.sound", "recording"),
)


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
        rows = {n: [m["mean"], m["std"], *m["ci"]] for n, m in self.summary["metrics"].items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "std", "ci_low", "ci_high"])

    @property
    def folds(self) -> pd.DataFrame:
        return pd.json_normalize(self.summary["folds"])

    @property
    def winners(self) -> pd.DataFrame:
        return pd.DataFrame([winner.to_dict() for winner in self.folder.read_winners()])

    @property
    def trials(self) -> pd.DataFrame:
        table = read_csv(self.folder.trials)
        written = pd.read_csv(self.folder.trials, dtype=str, keep_default_na=False, na_values=[""])
        # As numbers, choices such as 1 and 1.0 would become one.
        merged = table.columns[written.nunique() > table.nunique()]
        return table.assign(**written[merged])

    @property
    def choices(self) -> pd.DataFrame:
        """What mattered: the development AUC that each `value` of each `key` gains or loses."""
        if self.folder.shares_records:
            raise InputError(f"{self.path} was later extended, and its own trials were not kept")
        folds = len(self.summary["folds"])
        trials = [trial for trial in Journal(self.folder.journal).trials if trial.fold < folds]
        branches = self.folder.read_config().branches
        return choices_table(trials, {key for branch in branches for key in branch.ranges})

    @property
    def predictions(self) -> pd.DataFrame:
        return read_csv(self.folder.predictions)

    @property
    def splits(self) -> pd.DataFrame:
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
    if not (folder.results.is_file() and folder.finished):
        raise InputError(f"{path} is not a finished search. Try: tbsearch resume {path}")
    return Result(folder.path, Summary.read_dict(folder.results))


def read_csv(path: Path) -> pd.DataFrame:
    return pd.read_csv(
        path,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
    )
