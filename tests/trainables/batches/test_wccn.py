import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score

from trainables.batches import wccn
from trainables.batches.scaling import Scaler
from trainables.batches.wccn import Wccn
from trainables.examples import Examples
from trainables.learners.factory import load_learner, make_learner
from trainables.learners.interface import ModelSpec
from trainables.recipe import Recipe


def examples(rows, patients, labels=None, **levels):
    labels = patients % 2 if labels is None else labels
    return Examples(list(rows.astype(np.float32)[:, None]), labels, patients, **levels)


def matrix(training, strength=0.3):
    scaler = Scaler.fit(training.clips, "none")
    return Wccn.fit(training, scaler, strength)(np.eye(scaler.width))


@pytest.mark.parametrize(("people", "width"), [(60, 8), (5, 40)])
def test_it_is_the_root_of_scikit_learns_covariance_within_patients(people, width):
    rng = np.random.default_rng(0)
    patients = np.repeat(np.arange(people), rng.integers(2, 6, people))
    rows = rng.normal(size=(len(patients), width)) @ rng.normal(size=(width, width))
    rows += 5 * rng.normal(size=(people, width))[patients]
    within = LinearDiscriminantAnalysis("lsqr").fit(rows, patients).covariance_
    within *= len(rows) / (len(rows) - people)
    expected = fractional_matrix_power(np.eye(width) + 0.3 * within, -0.5)
    np.testing.assert_allclose(matrix(examples(rows, patients)), expected, atol=2e-3)


def test_only_the_largest_directions_are_shrunk_and_that_can_be_undone(monkeypatch):
    monkeypatch.setattr(wccn, "_MOST_CLIPS", 500)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 50)) * np.where(np.arange(50) < wccn.DIRECTIONS, 1e4, 1)
    training = examples(rows, np.arange(3000) // 3)
    kept = np.diag(matrix(training))
    assert kept[: wccn.DIRECTIONS].max() < 0.04 and kept[wccn.DIRECTIONS :].min() > 0.99
    fitted = Wccn.fit(training, Scaler.fit(training.clips, "none"), 0.3)
    np.testing.assert_allclose(fitted.undo(fitted(np.eye(50))), np.eye(50), atol=1e-4)


def test_what_differs_between_devices_is_shrunk_but_not_a_changed_label():
    patients, device, label = np.indices((20, 2, 2)).reshape(3, -1)
    training = examples(
        10.0 * np.column_stack([device, label]), patients, label, exams=np.arange(80)
    )
    np.testing.assert_allclose(matrix(training), [[(1 + 0.3 * 50) ** -0.5, 0], [0, 1]], atol=1e-3)


def learner_of(training, strength):
    recipe = Recipe(scale="standard", per_patient=True, wccn=strength)
    learner = make_learner(ModelSpec("ridge", {"kernel": "rbf"}, recipe))
    learner.begin(training, 0)
    learner.fit_epoch(0)
    return learner


def test_it_does_nothing_where_everyone_has_one_clip():
    training = examples(np.random.default_rng(0).normal(size=(20, 5)), np.arange(20))
    plain, normalised = (learner_of(training, strength) for strength in (0, 0.3))
    assert (plain.predict(training.clips) == normalised.predict(training.clips)).all()


def test_a_ridge_hears_the_label_through_a_loudness_that_varies_between_clips():
    rng, patients = np.random.default_rng(0), np.arange(1200) // 3
    rows = rng.normal(size=(1200, 60)) + 20 * rng.normal(size=(1200, 3)) @ rng.normal(size=(3, 60))
    rows[:, :10] += patients[:, None] % 2
    everyone = examples(rows, patients)
    training, unseen = everyone.take(np.arange(180)), everyone.take(np.arange(180, 1200))
    plain, normalised = (learner_of(training, strength) for strength in (0, 30))
    scores = normalised.predict(unseen.clips)
    assert roc_auc_score(unseen.labels, plain.predict(unseen.clips)) < 0.65
    assert roc_auc_score(unseen.labels, scores) > 0.75
    assert (load_learner(normalised.spec, normalised.state()).predict(unseen.clips) == scores).all()
