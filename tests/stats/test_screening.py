import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn import metrics as sk

from tbsearch.config.settings import WhoSettings
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.calibration import calibration_line
from tbsearch.stats.metrics import auc, by_exam
from tbsearch.stats.planning import expected_precision, patients_needed
from tbsearch.stats.utility import decision_curve, screening_yield
from tests.stats.helpers import table_of

RNG = np.random.default_rng(0)
ODDS = RNG.normal(-1, 1.5, 400)
LABELS = (RNG.random(400) < special.expit(ODDS)).astype(int)


def test_the_calibration_line_is_the_likeliest_one():
    odds = 2 * ODDS + 1

    def loss(intercept, slope):
        return sk.log_loss(LABELS, special.expit(intercept + slope * odds), normalize=False)

    line = calibration_line(LABELS, special.expit(odds))
    best = optimize.minimize(lambda both: loss(*both), [0, 1])
    assert line["slope"].mean == pytest.approx(best.x[1], abs=1e-3)
    assert np.ptp(line["slope"].ci) == pytest.approx(2 * 1.96 * best.hess_inv[1, 1] ** 0.5, rel=0.1)
    shift = optimize.minimize_scalar(lambda intercept: loss(intercept, 1)).x
    assert line["intercept"].mean == pytest.approx(shift, abs=1e-3)
    assert line["slope"].ci[0] < 0.5 < line["slope"].ci[1]
    assert "slope" not in calibration_line(LABELS, 0.2 + 0.6 * LABELS)


def test_net_benefit_and_predictive_values_follow_from_the_confusion_matrix():
    risks = special.expit(ODDS)
    (tn, fp), (fn, tp) = sk.confusion_matrix(LABELS, risks >= 0.2)
    (point,) = (point for point in decision_curve(LABELS, risks) if point.risk == 0.2)
    assert point.model == pytest.approx((tp - fp / 4) / 400, abs=1e-5)
    assert point.everyone == pytest.approx((tp + fn - (tn + fp) / 4) / 400, abs=1e-5)
    rates, counts = (tn / (tn + fp), tp / (tp + fn)), (tn + fp, tp + fn)
    own = screening_yield("eer", rates, counts, LABELS.mean())
    assert own.ppv.mean == pytest.approx(sk.precision_score(LABELS, risks >= 0.2))
    assert own.npv.mean == pytest.approx(sk.precision_score(LABELS, risks >= 0.2, pos_label=0))
    assert own.tests_saved.mean == pytest.approx(2.5 * (tn + fn))
    missed = screening_yield("eer", rates, counts, 0.01).cases_missed
    jeffreys = stats.beta(fn + 0.5, tp + 0.5).interval(0.95)
    assert [missed.mean, *missed.ci] == pytest.approx(
        10 * np.array([1 - rates[1], *jeffreys]), 0.02
    )
    assert screening_yield("eer", (1, 0), counts, 0.1).ppv is None


def test_so_many_patients_show_a_target_four_times_in_five():
    def power(count):
        right = np.arange(count + 1)
        lows = [stats.binomtest(k, count).proportion_ci(method="wilson").low for k in right[-40:]]
        return stats.binom.pmf(right[-40:], count, 0.95) @ (np.array(lows) >= 0.9)

    needed = patients_needed(0.95, 0.9)
    assert power(needed - 1) < 0.8 <= power(needed)
    planned = expected_precision([380, 20], False, WhoSettings())
    assert planned.sensitivity == pytest.approx(
        stats.binomtest(18, 20).proportion_ci(0.95, "wilson")
    )


def test_with_few_positives_the_interval_seldom_lies_above_the_truth():
    rng, labels, above = np.random.default_rng(0), (np.arange(400) < 20).astype(int), 0
    for seed in range(100):
        table = table_of(labels, rng.normal(1.9 * labels))
        bounds = Bootstrap(table, 100, seed).summarise(table, at_thresholds([0]))[0]["auc"].ci
        above += bounds[0] > stats.norm.cdf(1.9 / 2**0.5)
    assert above <= 4


def test_the_median_does_not_tell_how_many_clips_there_are():
    counts = np.tile([1, 2, 3, 4], 1000)
    patients = np.repeat(np.arange(4000), counts)
    scores, even = np.random.default_rng(0).random(len(patients)), 1 - counts % 2
    median, vote = (by_exam(scores, patients, how) for how in ("median", "vote"))
    assert auc(even, vote) > 0.6 and auc(even, median) == pytest.approx(0.5, abs=0.03)
    assert median.tolist() == [np.median(own) for own in np.split(scores, counts.cumsum()[:-1])]
