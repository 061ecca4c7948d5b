from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import skops.io
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from tbsearch.protocol.fusion import TableModel, giveaway_warnings
from tests.helpers import random_examples
from trainables.estimators.elastic_net import ElasticNetLogistic
from trainables.estimators.svm import PlattSVM
from trainables.learner import ModelSpec, make_learner
from trainables.recipe import Recipe
from trainables.screening import screen_columns
from trainables.sklearn_state import dump_object, load_object


def correlated(seed, rows=80, columns=10, own=0.5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 1)) + own * rng.normal(size=(rows, columns)) + 1
    y = (X[:, 0] - X[:, 1] + 0.3 * rng.normal(size=rows) > 0).astype(int)
    y[:2] = 0, 1
    return X, y, rng.uniform(0.5, 2, rows)


@pytest.mark.parametrize("C", [0.1, 1, 100])
@pytest.mark.parametrize("ratio", [0, 0.5, 1])
def test_the_elastic_net_has_sagas_coefficients(C, ratio):
    X, y, weights = correlated(0)
    theirs = LogisticRegression(
        C=C, l1_ratio=ratio, solver="saga", tol=1e-10, max_iter=10**5, random_state=0
    )
    theirs.fit(X, y, weights)
    ours = ElasticNetLogistic(C, ratio).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_[0], atol=1e-4)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_[0] == 0)


@given(
    st.integers(0, 999), st.integers(-3, 3), st.sampled_from([0, 0.25, 1]), st.sampled_from([8, 60])
)
def test_the_elastic_net_is_optimal_even_on_wide_and_collinear_data(seed, exponent, ratio, columns):
    X, y, weights = correlated(seed, 40, columns, own=0.05)
    X[:, 2], X[:, 3] = X[:, 4], 7
    model = ElasticNetLogistic(10.0**exponent, ratio).fit(X, y, weights)
    residual = model.C * weights * (model.predict_proba(X)[:, 1] - y)
    slope, free = residual @ X + (1 - ratio) * model.coef_, model.coef_ != 0
    assert abs(residual.sum()) < 1e-3
    np.testing.assert_allclose(slope[free], -ratio * np.sign(model.coef_[free]), atol=1e-2)
    assert (np.abs(slope[~free]) <= ratio + 1e-2).all()


@pytest.mark.parametrize("chosen", [(), (3,), (5, 0)])
@pytest.mark.parametrize("C", [0.01, 1, 1000])
def test_screening_scores_each_candidate_as_its_own_fit_would(chosen, C):
    training, unseen = random_examples(41, lengths=(1, 3)), random_examples(seed=1, lengths=(1, 3))
    spec = ModelSpec("logistic", {"C": C}, Recipe(scale="standard"), chosen)
    candidates = tuple(column for column in range(6) if column not in chosen)
    for column, scores in zip(
        candidates, screen_columns(spec, training, unseen.clips, candidates), strict=True
    ):
        learner = make_learner(replace(spec, columns=(*chosen, column)))
        learner.begin(training, 0)
        learner.fit_epoch(0)
        np.testing.assert_allclose(scores, learner.predict(unseen.clips), atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_platt_scaling_keeps_the_order_of_scikit_learns_margins_even_on_noise(seed):
    X, y = correlated(0)[0], correlated(seed)[1]
    scores = PlattSVM(C=3).fit(X, y, np.arange(80) // 2).predict_proba(X)[:, 1]
    assert np.array_equal(scores.argsort(), SVC(C=3).fit(X, y).decision_function(X).argsort())


@pytest.mark.parametrize(
    "name", ["logistic", "svm", "random_forest", "naive_bayes", "knn", "gradient_boosting"]
)
def test_an_estimator_scores_the_same_after_saving(name):
    examples, learner, restored = random_examples(), *(make_learner(ModelSpec(name)) for _ in "ab")
    learner.begin(examples, 0)
    learner.fit_epoch(0)
    restored.load(learner.state())
    scores = learner.predict(examples.clips)
    assert scores.std() > 0 and np.array_equal(restored.predict(examples.clips), scores)


def test_types_from_outside_scikit_learn_are_neither_saved_nor_loaded():
    foreign = {"coef": Fraction}
    with pytest.raises(ValueError, match=r"fractions\.Fraction"):
        dump_object(foreign)
    with pytest.raises(ValueError, match=r"fractions\.Fraction"):
        load_object(np.frombuffer(skops.io.dumps(foreign), np.uint8))


def test_the_clinical_model_imputes_medians_and_bears_new_categories():
    table = pd.DataFrame(
        {"age": ["20", "30,5", "", "60", "70", "80"], "sex": ["f", "m", "", "f", "m", "m"]}
    )
    model = TableModel.fit(table, np.array([0, 0, 0, 1, 1, 1]))
    gap, median, young = model.predict(pd.DataFrame({"age": ["", "60", "20"], "sex": "other"}))
    assert gap == median > young


def test_only_columns_that_give_the_label_away_are_warned_of():
    labels, rng = np.arange(60) % 2, np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "xpert": np.where(labels, rng.choice(["low", "high"], 60), ""),
            "load": (labels * 5 + rng.random(60)).astype(str),
            "culture_days": np.where(labels, rng.random(60).astype(str), ""),
            "age": rng.integers(18, 80, 60).astype(str),
            "barcode": [f"b{n}" for n in range(60)],
            "sex": rng.choice(["f", "m"], 60),
        }
    )
    assert [w.split()[3] for w in giveaway_warnings(table, labels)] == [
        "xpert",
        "load",
        "culture_days",
    ]
