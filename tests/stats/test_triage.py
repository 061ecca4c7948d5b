import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import integrate
from sklearn import metrics as sk

from tbsearch.config.settings import WhoSettings
from tbsearch.stats.triage import triage_statistic, who_verdict
from tests.stats.helpers import scored, seeds, table_of


@given(seeds)
def test_screening_figures_follow_from_scikit_learns_curve(seed):
    labels, scores, _ = scored(seed)
    scores = (scores + 0.3 * labels) / 1.7
    ours = triage_statistic([0.5], [0.3], WhoSettings())(
        0, table_of(labels, scores), np.ones((1, 30))
    )
    fpr, tpr, _ = sk.roc_curve(labels, scores, drop_intermediate=False)
    grid = np.linspace(0, 0.4, 20001)
    above = (np.interp(grid, fpr + 1e-12 * np.arange(len(fpr)), tpr) - 0.8).clip(0)
    expected = {
        "partial_auc": integrate.trapezoid(above, grid),
        "brier": sk.brier_score_loss(labels, scores),
        "oracle_specificity": 1 - fpr[tpr >= 0.9].min(),
        "oracle_sensitivity": tpr[fpr <= 0.3].max(),
        "specificity_at_target": sk.recall_score(labels, scores >= 0.3, pos_label=0),
    }
    assert {name: ours[name][0] for name in expected} == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("each", "found", "verdict"),
    [(15, 15, "inconclusive"), (400, 380, "met"), (400, 330, "not met"), (20, 17, "inconclusive")],
)
def test_the_who_verdict_takes_the_interval_into_account(each, found, verdict):
    table = table_of(np.repeat([0, 1], each), np.arange(2 * each) >= 2 * each - found)
    for repeats in (1, 5):
        assert (
            who_verdict(pd.concat([table] * repeats, ignore_index=True), WhoSettings()).verdict
            == verdict
        )
