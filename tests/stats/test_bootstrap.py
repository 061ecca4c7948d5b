import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tbsearch.config.settings import WhoSettings
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.intervals import inflation_between_folds
from tbsearch.stats.triage import triage_statistic
from tests.stats.helpers import scored, table_of


def test_the_interval_matches_scipys_bootstrap_and_extra_coughs_do_not_narrow_it():
    labels, scores, _ = scored(0, 60)
    table = pd.DataFrame({"outer_fold": 0, "patient": range(60), "label": labels, "score": scores})
    expected = stats.bootstrap(
        (scores[labels == 1], scores[labels == 0]),
        lambda a, b, axis: stats.mannwhitneyu(a, b, axis=axis).statistic / 900,
        method="percentile",
        rng=0,
    ).confidence_interval
    for rows in (table, pd.concat([table] * 5)):
        metrics, _ = Bootstrap(rows, 4000, 0).summarise(rows, at_thresholds([0.5]))
        assert metrics["auc"].ci == pytest.approx(expected, abs=0.012)


def test_the_interval_of_74_patients_covers_the_true_auc():
    rng, labels, covered = np.random.default_rng(0), (np.arange(74) % 5 < 2).astype(int), []
    for seed in range(100):
        table = table_of(labels, rng.normal(1.2 * labels), folds=3)
        low, high = (
            Bootstrap(table, 200, seed).summarise(table, at_thresholds([0] * 3))[0]["auc"].ci
        )
        covered.append(low <= stats.norm.cdf(1.2 / 2**0.5) <= high)
    assert 0.9 <= np.mean(covered) < 1


def test_a_few_patients_never_give_a_certain_figure():
    table = table_of([0, 0, 1, 1], [0.1, 0.2, 0.8, 0.9])
    figures, _ = Bootstrap(table, 100, 0).summarise(table, at_thresholds([0.5]))
    assert figures["auc"].ci[0] < 0.5
    assert figures["sensitivity"].ci == pytest.approx(
        stats.binomtest(2, 2).proportion_ci(method="wilson")
    )


@pytest.mark.parametrize("folds", [1, 3])
@pytest.mark.parametrize(
    "scores", [np.arange(60) % 2 * 1.0, np.zeros(60), np.ones(60)], ids=["perfect", "0", "1"]
)
def test_no_interval_has_zero_width(scores, folds):
    table = table_of(np.arange(60) % 2, scores, folds)
    bootstrap = Bootstrap(table, 100, 0)
    statistic = triage_statistic([0.5] * folds, [0.5] * folds, WhoSettings())
    for rows in (table, pd.concat([table] * 2)):
        estimates = [
            *bootstrap.summarise(rows, statistic)[0].values(),
            bootstrap.auc_difference(rows, rows),
        ]
        assert all(
            e.ci[0] - 1e-9 <= e.mean <= e.ci[1] + 1e-9 and e.ci[1] - e.ci[0] > 1e-3
            for e in estimates
        )


def test_the_inflation_falls_from_the_root_of_two_as_the_signal_grows():
    factors = [inflation_between_folds(auc, [10**6] * 2) for auc in (0.4, 0.5, 0.59, 0.72, 0.87, 1)]
    assert factors == sorted(factors, reverse=True) and factors[1] == pytest.approx(2**0.5)
    # The spread over simulated studies of ridge models, in within-fold standard errors.
    np.testing.assert_allclose(factors[1:5], [1.37, 1.30, 1.16, 1.07], atol=0.07)
    table = table_of(np.arange(60) % 2, np.random.default_rng(0).random(60))
    assert Bootstrap(table, 100, 0).inflation == 1
