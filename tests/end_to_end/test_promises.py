"""The statistical promises, through real training and selection. `make bench-studies` measures
them more finely."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import tbsearch
from benchmarks import promises
from benchmarks.populations import RIDGES, draw, open_population, write_population
from tests.helpers import POOLED, write_space


@pytest.fixture(scope="module")
def manifest_of(tmp_path_factory):
    return cache(partial(write_population, tmp_path_factory.mktemp("population")))


@pytest.fixture(scope="module")
def means_of(manifest_of):
    """Return a function that gives the mean figures of a setting's first studies."""

    def run(name, count, final=False):
        manifest = manifest_of(promises.SETTINGS[name].population)
        studies = [
            promises.study(manifest, promises.SETTINGS[name], n, final) for n in range(count)
        ]
        return pd.DataFrame(studies).astype(float).mean()

    return run


def test_thresholds_intervals_and_the_expected_auc_survive_selection(means_of):
    means = means_of("one winner, no signal", 20, final=True)
    # At chance, the folds' dependence leaves some optimism that no cross-fitting removes.
    assert means["true_auc"] - 0.03 < means["expected_auc"] < means["dev_auc"] - 0.03
    # A 95% interval misses more than three of 20 studies once in 60 times.
    assert means["plain_bootstrap_covers"] < means["auc_covered"] >= 17 / 20
    assert means["true_auc"] == pytest.approx(0.5, abs=0.01)
    assert (means["sensitivity_covered"] + means["specificity_covered"]) / 2 >= 0.85
    for name in ("sensitivity", "positive_coverage", "negative_coverage", "final_sensitivity"):
        assert means[name] == pytest.approx(0.9, abs=0.035)


@pytest.mark.parametrize("setting", ["three devices", "three visits"])
def test_the_promises_hold_where_each_patient_has_several_scores(means_of, setting):
    means = means_of(setting, 10)
    # A 95% interval misses more than two of ten studies once in 90 times.
    assert means["auc_covered"] >= 0.8 and means["sensitivity"] == pytest.approx(0.9, abs=0.04)


def test_a_hold_out_with_fusion_keeps_its_sensitivity(means_of):
    """On the rows that fusion was fitted on, the threshold would give about 0.6."""
    means = means_of("fusion on a hold-out", 10)
    assert means["sensitivity"] == pytest.approx(0.9, abs=0.07) and means["added_covered"] >= 0.8


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_unsure_answers_reach_the_predictions_the_report_and_predict(search, noisy):
    space = write_space(model={"name": "logistic", "C": {"choice": [0.1, 10]}}, features=POOLED)
    result = search(
        space, {"conformal": 0.9, "calibration": "platt", "report.enabled": True}, noisy
    )
    table, summary = result.predictions, result.summary
    for winner, (_, rows) in zip(
        result.folder.read_winners(), table.groupby("outer_fold"), strict=True
    ):
        low, high = winner.thresholds["unsure_from"], winner.thresholds["unsure_to"]
        expected = pd.cut(
            rows["score"], [0, low, high, 1], right=False, labels=["negative", "unsure", "positive"]
        )
        assert rows["answer"].tolist() == expected.tolist()
    unsure = (table["answer"] == "unsure").groupby(table["outer_fold"]).mean().mean()
    assert 0 < summary["conformal"]["unsure"]["mean"] == pytest.approx(unsure)
    assert "Patients who are unsure" in result.folder.report.read_text()
    assert summary["expected_auc"] <= summary["dev_auc"]["mean"]
    again = tbsearch.predict(result.path, noisy, fold=0).table.merge(
        table.query("outer_fold == 0"), on="patient"
    )
    assert len(again) == 20 and again["answer_x"].equals(again["answer_y"])
    assert set(tbsearch.predict(result.path, noisy).table["answer"]) == set(table["answer"])


def test_a_forward_search_says_that_its_expected_auc_is_flattered(search):
    space = write_space(model={"name": "logistic"}, features=POOLED, sfs={"max_features": 2})
    assert "cross-fitting cannot undo" in " ".join(search(space).summary["warnings"])


def test_a_model_that_parts_the_classes_is_never_unsure(search):
    result = search(write_space(model={"name": "logistic"}, features=POOLED), {"conformal": 0.7})
    assert set(result.predictions["answer"]) == {"negative", "positive"}


def test_the_truth_is_of_people_whom_the_study_never_drew(manifest_of):
    population, _ = open_population(manifest_of("plain"))
    sample = draw(population, 400, 0.0, 0.4, 0, np.random.default_rng(0))
    studied = population.exam_of_clip.iloc[sample.positions]
    assert studied.nunique() == len(sample.dataset.patients) == 400
    assert set(sample.everyone.query("weight == 0").index) == set(studied)


def test_a_clearly_able_model_is_told_that_it_meets_every_target(manifest_of):
    setting = replace(promises.SETTINGS["a nearly perfect model"], candidates=RIDGES[20:24])
    figures = promises.study(manifest_of(setting.population), setting, 0, final=False)
    assert [met for name, met in figures.items() if name.endswith(": able, told met")] == [True] * 4
