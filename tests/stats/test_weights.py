"""Figures in which a visit's devices share its weight, and its patient is what is resampled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from tbsearch.config.settings import WhoSettings
from tbsearch.protocol.objectives import exam_auc
from tbsearch.stats.association import association
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds, class_counts
from tbsearch.stats.metrics import auc, by_exam
from tbsearch.stats.thresholds import pick_threshold
from tbsearch.stats.triage import who_verdict
from trainables.examples import Examples


@given(st.integers(0, 999))
def test_the_weighted_auc_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    labels, weights = np.arange(30) % 2, rng.uniform(0.1, 1, 30)
    scores = rng.integers(6, size=(3, 30)).astype(float)
    expected = [roc_auc_score(labels, row, sample_weight=weights) for row in scores]
    np.testing.assert_allclose(auc(labels, scores, weights), expected)


@given(st.integers(0, 999), st.sampled_from(["mean", "median"]))
def test_pooling_passes_over_clips_without_a_score(seed, how):
    rng = np.random.default_rng(seed)
    exams, scores = rng.integers(8, size=30), rng.random((2, 30))
    scores[rng.random((2, 30)) < 0.5] = np.nan
    expected = pd.DataFrame(scores.T).groupby(exams).agg(how).to_numpy().T
    np.testing.assert_allclose(by_exam(scores, exams, how), expected)


def test_lacking_a_kind_of_sound_tells_the_search_nothing():
    labels, scores = np.arange(400) % 2, np.random.default_rng(0).random((50, 400))
    scores[:, (labels == 1) & (np.arange(400) < 320)] = np.nan
    examples = Examples([np.empty(0)] * 400, labels, np.arange(400))
    assert exam_auc(examples, scores)[0].mean() == pytest.approx(0.5, abs=0.01)


@pytest.fixture
def single():
    labels = np.arange(60) % 2
    scores = np.random.default_rng(0).normal(labels)
    table = {"outer_fold": np.arange(60) % 3, "patient": list(map(str, range(60))), "label": labels}
    return pd.DataFrame(table | {"score": scores, "decision": (scores >= 0.5).astype(int)})


@pytest.mark.parametrize("level", ["device", "visit"])
def test_copies_neither_move_a_figure_nor_narrow_its_interval(single, level):
    some = single if level == "visit" else single[single["score"] > 0]
    copies = [single.assign(**{level: "a"}), *(some.assign(**{level: name}) for name in "bc")]
    figures = []
    for table in (single, pd.concat(copies, ignore_index=True)):
        bootstrap = Bootstrap(table, 200, 0)
        metrics = bootstrap.summarise(table, at_thresholds([0.5] * 3))[0]
        who = who_verdict(table, WhoSettings())
        estimates = [*metrics.values(), bootstrap.auc_within(table, ["outer_fold"])]
        figures.append(
            [[e.mean, *e.ci] for e in estimates] + [[who.sensitivity.value, *who.sensitivity.ci]]
        )
    np.testing.assert_allclose(*figures)


def test_a_patient_with_many_visits_counts_for_less_than_as_many_patients():
    patients = ["a"] * 6 + list("bcd") + list("abcd")
    table = pd.DataFrame({"patient": patients, "visit": list("abcdefghijklm")})
    assert class_counts(table.assign(label=[1] * 9 + [0] * 4)) == [4, round(9**2 / (36 + 3))]


def test_a_target_holds_for_new_patients_though_each_gave_three_like_scores():
    rng, reached = np.random.default_rng(0), {"by patient": [], "by score": []}
    for patients in rng.integers(12, 22, 2000):
        scores = np.repeat(rng.random(patients), 3)
        labels, weights = np.ones(len(scores), int), np.full(len(scores), 1 / 3)
        for name, sums in (("by patient", 3 * weights), ("by score", None)):
            reached[name].append(
                1 - pick_threshold("sensitivity:0.9", labels, scores, weights, sums)
            )
    assert np.mean(reached["by patient"]) == pytest.approx(0.9, abs=0.01)
    assert np.mean(reached["by score"]) < 0.885


def test_a_patient_on_many_devices_is_one_patient_to_a_test_of_chance():
    rng, significant = np.random.default_rng(0), 0
    for _ in range(20):
        patients = pd.Series(np.repeat(np.arange(40), 4))
        devices = pd.Series(np.tile(np.arange(4), 40) + 4 * np.repeat(rng.integers(2, size=40), 4))
        significant += association(devices, patients % 2, patients) < 0.01
    assert significant <= 1
    assert association(devices, devices // 4, patients) < 0.01
