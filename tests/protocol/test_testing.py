from pathlib import Path

import pytest

import tbsearch
from tbsearch.config.settings import FoldSettings
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.testing import open_test_views
from tbsearch.protocol.winners import Winner, Winners
from tests.helpers import (
    open_dataset,
)


def test_the_test_view_stays_shut_until_every_winner_is_sealed(cohort):
    dataset = open_dataset(cohort)
    fields = {"trial": 0, "params": {}, "epoch": 1, "dev_auc": 1, "inner_aucs": [1]}
    two = [Winner(outer_fold=n, **fields, threshold=0.5, thresholds={}) for n in range(2)]
    Winners(synthetic=True, winners=two).write(Path("winners.json"))
    with pytest.raises(tbsearch.SearchError, match="stay closed"):
        open_test_views(dataset, make_splits(dataset, FoldSettings(), 0), Path("winners.json"))
