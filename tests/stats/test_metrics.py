import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn import metrics as sk

from tbsearch.stats.metrics import auc, by_exam, classification_metrics, log_loss
from tests.stats.helpers import scored, seeds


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
    ours = {
        name: v[0]
        for name, v in classification_metrics(labels, scores, 0.6, counts[None] * 1.0).items()
    }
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
        by_exam(scores, patients), pd.Series(scores).groupby(patients).mean()
    )
    majority = pd.Series(scores >= cut).groupby(patients).mean() >= 0.5
    assert (by_exam(scores, patients, "vote") >= cut).tolist() == majority.tolist()
