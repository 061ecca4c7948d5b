import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn import metrics as sk

from tbsearch import SearchError
from tbsearch.protocol.metrics import auc, by_patient, log_loss, measure
from tbsearch.protocol.selector import contenders, pick_winner
from tbsearch.protocol.summary import Bootstrap, at_thresholds
from tbsearch.protocol.trials import Epoch, Trial

seeds = st.integers(0, 10_000)


def scored(seed, count=30):
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    return labels, (rng.random(count) + 0.3 * labels).round(1), rng


@given(seeds)
def test_metrics_match_scikit_learn_with_ties_and_weights(seed):
    labels, scores, rng = scored(seed)
    counts = rng.integers(1, 4, len(labels))
    called, weighted = scores >= 0.6, {"sample_weight": counts}
    false, true, _ = sk.roc_curve(labels, scores, **weighted)
    along = np.arange(len(false))
    crossing = optimize.brentq(lambda at: np.interp(at, along, false + true) - 1, 0, along[-1])
    expected = {
        "auc": sk.roc_auc_score(labels, scores, **weighted),
        "eer": np.interp(crossing, along, false),
        "sensitivity": sk.recall_score(labels, called, **weighted),
        "specificity": sk.recall_score(labels, called, pos_label=0, **weighted),
        "accuracy": sk.accuracy_score(labels, called, **weighted),
        "f1": sk.f1_score(labels, called, **weighted),
    }
    ours = {name: v[0] for name, v in measure(labels, scores, 0.6, counts[None] * 1.0).items()}
    assert ours == pytest.approx(expected)
    chances, uneven = rng.random(len(labels) - 5), labels[5:]
    balanced = 1 / np.bincount(uneven)[uneven]
    assert log_loss(uneven, chances) == pytest.approx(
        sk.log_loss(uneven, chances, sample_weight=balanced)
    )
    several = np.stack([scores, rng.permutation(scores)])
    assert auc(labels, several) == pytest.approx([sk.roc_auc_score(labels, s) for s in several])


@given(seeds, st.floats(0, 1.3))
def test_a_patient_is_the_mean_or_the_majority_of_their_coughs(seed, cut):
    _, scores, rng = scored(seed)
    patients = rng.integers(8, size=len(scores))
    np.testing.assert_allclose(
        by_patient(scores, patients), pd.Series(scores).groupby(patients).mean()
    )
    majority = pd.Series(scores >= cut).groupby(patients).mean() >= 0.5
    assert (by_patient(scores, patients, "vote") >= cut).tolist() == majority.tolist()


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
        assert metrics["auc"]["ci"] == pytest.approx(expected, abs=0.012)


def trial(number, *scores, status="complete", step=None, error=None):
    return Trial(
        0, number, {}, step=step, status=status, curve=[Epoch(1, list(scores))], error=error
    )


def test_only_a_complete_trial_wins_and_ties_go_to_the_earlier():
    trials = [trial(0, 0.99, status="pruned"), trial(2, 0.8), trial(1, 0.8), trial(3, 0.7)]
    assert pick_winner(0, trials).number == 1


def test_a_fold_without_a_complete_trial_shows_the_first_cause():
    trials = [trial(n, 0.9, status="failed", error=f"cause {n}") for n in range(2)]
    with pytest.raises(SearchError, match=r"(?s)no complete trial.*cause 0"):
        pick_winner(0, trials)


def test_the_one_standard_error_rule_takes_the_smallest_subset_near_the_best():
    means = [0.70, 0.78, 0.75, 0.80, 0.79]
    trials = [trial(n, mean - 0.03, mean + 0.03, step=n + 1) for n, mean in enumerate(means)]
    assert (pick_winner(0, trials).step, pick_winner(0, trials, "one_se").step) == (4, 2)
    assert [t.step for t in contenders(trials, "one_se")] == [1, 2, 4]
