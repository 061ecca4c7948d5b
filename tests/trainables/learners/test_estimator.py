from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import skops.io

from tests.helpers import random_examples
from trainables.learners.factory import load_learner, make_learner
from trainables.learners.interface import ModelSpec
from trainables.recipe import Recipe
from trainables.sklearn_state import dump_object, load_object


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


def test_a_sample_of_rows_is_as_balanced_as_it_can_be():
    examples = random_examples(100, lengths=(1, 2))
    for positives, expected in ((50, [10, 10]), (4, [16, 4])):
        learner = make_learner(ModelSpec("logistic", recipe=Recipe(max_rows=20)))
        learner.begin(replace(examples, labels=(np.arange(100) < positives).astype(int)), 0)
        assert np.bincount(learner.table()[1]).tolist() == expected


def test_nearest_neighbours_weight_their_votes_by_class():
    examples = random_examples(40, lengths=(1, 2))
    examples = examples.take(np.flatnonzero((examples.labels == 0) | (np.arange(40) < 10)))
    scores = []
    for weighted in (False, True):
        learner = make_learner(ModelSpec("knn", {"n_neighbors": 5}, Recipe(weighted=weighted)))
        learner.begin(examples, 0)
        learner.fit_epoch(0)
        scores.append(load_learner(learner.spec, learner.state()).predict(examples.clips))
    positives = 5 * scores[0]  # Each of the 5 positives weighs as much as four of the 20 negatives.
    np.testing.assert_allclose(scores[1], 4 * positives / (4 * positives + 5 - positives))
    assert 0 < positives.mean() < 5
