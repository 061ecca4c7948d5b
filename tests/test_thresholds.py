import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import integrate, special, stats
from sklearn import metrics as sk

from tbsearch.protocol.confounds import association
from tbsearch.protocol.groups import by_group, site_audit, site_warning
from tbsearch.protocol.screening import screening_statistic, who_verdict
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.summary import Bootstrap, at_thresholds
from tbsearch.protocol.thresholds import Calibration, HeldOut, pick_threshold, target_warning
from tbsearch.settings import Who
from tests.test_metrics import scored, seeds

COSTS = {
    "eer": lambda false, missed: abs(false - missed),
    "youden": lambda false, missed: false + missed,
    "corner": np.hypot,
}


def table_of(labels, scores, folds=1):
    patients = np.arange(len(labels))
    table = {
        "outer_fold": patients // 2 % folds,
        "patient": patients,
        "label": labels,
        "score": scores,
    }
    return pd.DataFrame(table).assign(decision=(np.asarray(scores) >= 0.5).astype(int))


@pytest.mark.parametrize("rule", COSTS)
@given(seeds)
def test_no_threshold_does_better_by_its_rule(rule, seed):
    labels, scores, _ = scored(seed)

    def cost(cut):
        return COSTS[rule]((scores[labels == 0] >= cut).mean(), (scores[labels == 1] < cut).mean())

    assert cost(pick_threshold(rule, labels, scores)) == pytest.approx(min(map(cost, [*scores, 9])))


def test_the_equal_error_threshold_is_the_mean_over_inner_folds():
    members = np.array([[0.2, 0.4, 0, 1], [1, 0, 0.6, 0.8]])
    held_out = HeldOut.of(np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1]), members, averaged=True)
    assert held_out.threshold("eer") == pytest.approx((0.3 + 0.7) / 2)


@pytest.mark.parametrize(("rule", "label"), [("sensitivity:0.9", 1), ("specificity:0.9", 0)])
def test_a_target_holds_for_the_mean_of_models_that_disagree(rule, label):
    """Each model adds its own noise to a shared score, so the mean's distribution is known."""
    rng, labels, inner = np.random.default_rng(0), np.arange(48) % 2, np.arange(48) // 2 % 4
    applied = stats.norm(0.4 + 0.2 * label, np.hypot(0.05, 0.1 / 2))
    reached = {True: [], False: []}
    for _ in range(300):
        members = rng.normal(0.4 + 0.2 * labels, 0.05) + rng.normal(0, 0.1, (4, 48))
        for averaged, rates in reached.items():
            cut = HeldOut.of(labels, inner, members, averaged).threshold(rule)
            rates.append(applied.sf(cut) if label else applied.cdf(cut))
    assert np.mean(reached[True]) == pytest.approx(0.9, abs=0.02)
    assert np.mean(reached[False]) > 0.95


def test_what_models_memorised_does_not_move_the_threshold():
    labels, scores, _ = scored(0, 40)
    inner = np.arange(40) // 2 % 4
    members = np.where(np.arange(4)[:, None] == inner, scores, labels)
    assert HeldOut.of(labels, inner, members, averaged=True).as_applied.tolist() == scores.tolist()


def test_a_target_that_too_few_patients_cannot_promise_draws_a_warning():
    assert "sensitivity of 0.89" in target_warning("sensitivity:0.9", np.repeat([0, 1], [50, 8]))
    assert target_warning("sensitivity:0.9", np.repeat([0, 1], [2, 9])) is None


def test_calibration_recovers_true_chances_and_never_reverses_the_order():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.05, 0.95, 5000)
    labels, timid = (rng.random(5000) < chances).astype(int), 1 / (1 + (1 / chances - 1) ** 0.01)
    fitted = Calibration.fit(HeldOut(labels, timid, labels, timid))
    np.testing.assert_allclose(fitted(timid), chances, atol=0.03)
    assert Calibration.fit(HeldOut(1 - labels, timid, labels, timid)).slope > 0


@given(seeds)
def test_screening_figures_follow_from_scikit_learns_curve(seed):
    labels, scores, _ = scored(seed)
    scores = (scores + 0.3 * labels) / 1.7
    ours = screening_statistic([0.5], [0.3], Who())(0, table_of(labels, scores), np.ones((1, 30)))
    false, true, _ = sk.roc_curve(labels, scores, drop_intermediate=False)
    grid = np.linspace(0, 0.4, 20001)
    above = (np.interp(grid, false + 1e-12 * np.arange(len(false)), true) - 0.8).clip(0)
    expected = {
        "partial_auc": integrate.trapezoid(above, grid),
        "brier": sk.brier_score_loss(labels, scores),
        "oracle_specificity": 1 - false[true >= 0.9].min(),
        "oracle_sensitivity": true[false <= 0.3].max(),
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
            who_verdict(pd.concat([table] * repeats, ignore_index=True), Who())["verdict"]
            == verdict
        )


def test_the_interval_of_74_patients_covers_the_true_auc():
    rng, labels, covered = np.random.default_rng(0), (np.arange(74) % 5 < 2).astype(int), []
    for seed in range(100):
        table = table_of(labels, rng.normal(1.2 * labels), folds=3)
        low, high = Bootstrap(table, 200, seed).summarise(table, at_thresholds([0] * 3))[0]["auc"][
            "ci"
        ]
        covered.append(low <= stats.norm.cdf(1.2 / 2**0.5) <= high)
    assert 0.9 <= np.mean(covered) < 1


@pytest.mark.parametrize("confounded", [True, False])
def test_a_site_that_explains_the_score_draws_a_warning(confounded):
    rng = np.random.default_rng(0)
    north = rng.random(600) < 0.5
    labels = (rng.random(600) < (0.2 + 0.55 * north if confounded else 0.45)).astype(int)
    table = table_of(labels, rng.normal(0.6 * labels + 2 * north), folds=3)
    patients = pd.DataFrame({"label": labels, "site": np.where(north, "north", "south")})
    splits = [Fold([], pd.Series(0, table.index[table["outer_fold"] != n])) for n in range(3)]
    bootstrap = Bootstrap(table, 200, 0)
    audit = site_audit(table, patients, splits, bootstrap)
    assert bool(site_warning(audit, sk.roc_auc_score(labels, table["score"]))) == confounded
    assert audit["within"]["mean"] == pytest.approx(stats.norm.cdf(0.6 / 2**0.5), abs=0.05)
    if confounded:
        assert audit["alone"]["mean"] == pytest.approx(sk.roc_auc_score(labels, north), abs=0.005)
    group, _ = by_group(table.assign(outer_fold=0), patients["site"], bootstrap)
    assert group["auc"]["mean"] == pytest.approx(
        sk.roc_auc_score(labels[north], table["score"][north])
    )


def test_overconfident_models_err_on_the_safe_side_of_a_target():
    rng, labels, inner = np.random.default_rng(0), np.arange(8000) % 2, np.arange(8000) // 2 % 4
    members, unseen = special.expit(
        10 * (rng.normal(labels - 0.5, 1, (2, 1, 8000)) + rng.normal(0, 0.3, (2, 4, 8000)))
    )
    cut = HeldOut.of(labels, inner, members, averaged=True).threshold("sensitivity:0.9")
    assert 0.9 <= np.mean(unseen.mean(axis=0)[labels == 1] >= cut) <= 0.93


def test_a_few_patients_never_give_a_certain_figure():
    table = table_of([0, 0, 1, 1], [0.1, 0.2, 0.8, 0.9])
    figures, _ = Bootstrap(table, 100, 0).summarise(table, at_thresholds([0.5]))
    assert figures["auc"]["ci"][0] < 0.5
    assert figures["sensitivity"]["ci"] == pytest.approx(
        stats.binomtest(2, 2).proportion_ci(method="wilson")
    )


def test_chance_differences_between_many_small_sites_are_seldom_significant():
    rng, labels = np.random.default_rng(0), pd.Series(np.arange(74) % 5 < 2)
    assert (
        sum(association(pd.Series(rng.integers(7, size=74)), labels) < 0.01 for _ in range(40)) <= 2
    )
