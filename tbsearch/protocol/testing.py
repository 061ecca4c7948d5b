"""The only access to the test patients, which opens once every fold's winner is recorded."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.errors import SearchError
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.winners import Winners
from trainables.examples import Array


@dataclass(frozen=True)
class TestView:
    """A fold's test rows, and their positions in the dataset."""

    positions: Array
    rows: pd.DataFrame


def open_test_views(dataset: Dataset, splits: list[Fold], winners: Path) -> list[TestView]:
    """Return each fold's test rows.

    Raise `SearchError` unless the file `winners` has a winner for every fold, so that no choice can
    still be made once a test patient has been seen.
    """
    sealed = Winners.read(winners).winners if winners.exists() else []
    if [winner.outer_fold for winner in sealed] != list(range(len(splits))):
        raise SearchError(f"Test patients stay closed until {winners} holds every fold's winner")
    positions_by_fold = [fold.test_positions(dataset) for fold in splits]
    return [TestView(positions, dataset.rows.iloc[positions]) for positions in positions_by_fold]
