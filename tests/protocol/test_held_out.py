import numpy as np
import pytest
from scipy import special, stats

from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.held_out import HeldOut
from tests.stats.helpers import scored


def rows_of(labels, inner):
    return DevelopmentRows(labels, np.arange(len(labels)), inner)


def test_the_equal_error_threshold_is_the_mean_over_inner_folds():
    members = np.array([[0.2, 0.4, 0, 1], [1, 0, 0.6, 0.8]])
    held_out = HeldOut.of(
        rows_of(np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])), members, averaged=True
    )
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
            cut = HeldOut.of(rows_of(labels, inner), members, averaged).threshold(rule)
            rates.append(applied.sf(cut) if label else applied.cdf(cut))
    assert np.mean(reached[True]) == pytest.approx(0.9, abs=0.02)
    assert np.mean(reached[False]) > 0.95


def test_what_models_memorised_does_not_move_the_threshold():
    labels, scores, _ = scored(0, 40)
    inner = np.arange(40) // 2 % 4
    members = np.where(np.arange(4)[:, None] == inner, scores, labels)
    assert (
        HeldOut.of(rows_of(labels, inner), members, averaged=True).as_applied.tolist()
        == scores.tolist()
    )


def test_overconfident_models_err_on_the_safe_side_of_a_target():
    rng, labels, inner = np.random.default_rng(0), np.arange(8000) % 2, np.arange(8000) // 2 % 4
    members, unseen = special.expit(
        10 * (rng.normal(labels - 0.5, 1, (2, 1, 8000)) + rng.normal(0, 0.3, (2, 4, 8000)))
    )
    cut = HeldOut.of(rows_of(labels, inner), members, averaged=True).threshold("sensitivity:0.9")
    assert 0.9 <= np.mean(unseen.mean(axis=0)[labels == 1] >= cut) <= 0.93
