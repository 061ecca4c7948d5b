import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics as sk

from tbsearch.data.dataset import Dataset
from tbsearch.protocol.splits import Fold
from tbsearch.stats.association import association
from tbsearch.stats.bootstrap import Bootstrap
from tbsearch.tasks.classification.confounding import confounding_warning, site_results
from tbsearch.tasks.classification.groups import by_group
from tests.stats.helpers import table_of


@pytest.mark.parametrize("confounded", [True, False])
def test_a_site_that_explains_the_score_draws_a_warning(confounded):
    rng = np.random.default_rng(0)
    north = rng.random(600) < 0.5
    labels = (rng.random(600) < (0.2 + 0.55 * north if confounded else 0.45)).astype(int)
    table = table_of(labels, rng.normal(0.6 * labels + 2 * north), folds=3)
    patients = pd.DataFrame({"label": labels, "site": np.where(north, "north", "south")})
    splits = [Fold([], pd.Series(0, table.index[table["outer_fold"] != n])) for n in range(3)]
    bootstrap = Bootstrap(table, 200, 0)
    audit = site_results(
        table, Dataset(None, patients.assign(patient=table["patient"]), []), splits, bootstrap
    )
    assert (
        bool(confounding_warning("site", audit, sk.roc_auc_score(labels, table["score"]), False))
        == confounded
    )
    assert audit.within.mean == pytest.approx(stats.norm.cdf(0.6 / 2**0.5), abs=0.05)
    if confounded:
        assert "protocol.balance=site" in confounding_warning("site", audit, 0.8, False)
        told = sk.roc_auc_score(north[labels == 0], table["score"][labels == 0])
        (of_north,) = (site for site in audit.sites if site.group == "north")
        assert of_north.site_auc_among_negatives == pytest.approx(told, abs=0.02)
        assert audit.alone.mean == pytest.approx(sk.roc_auc_score(labels, north), abs=0.005)
    group, _ = by_group(table.assign(outer_fold=0), patients["site"], bootstrap)
    assert group.auc.mean == pytest.approx(sk.roc_auc_score(labels[north], table["score"][north]))


def test_chance_differences_between_many_small_sites_are_seldom_significant():
    rng, labels = np.random.default_rng(0), pd.Series(np.arange(74) % 5 < 2)
    assert (
        sum(association(pd.Series(rng.integers(7, size=74)), labels) < 0.01 for _ in range(40)) <= 2
    )
