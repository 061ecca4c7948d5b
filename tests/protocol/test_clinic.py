"""Thresholds at a clinic, where the log-odds are normal and so the true rates are known."""

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import norm

from tbsearch.protocol.clinic import LocalScores, at_clinic
from tbsearch.protocol.held_out import HeldOut

HOME = {0: (0, 1), 1: (2, 1)}
"""By label: the mean and the deviation."""
MOVED = {0: (1.5, 0.6), 1: (2.7, 0.6)}
RULE = "sensitivity:0.9"


def draw(rng, classes, counts):
    labels = np.repeat([0, 1], counts)
    return labels, expit([rng.normal(*classes[label]) for label in labels])


def mean_rates(clinic, counts, seen_as=None, prevalence=None, rule=RULE):
    """Return the true sensitivity and specificity at a clinic, over 200 studies."""
    rng, cuts = np.random.default_rng(0), []
    for _ in range(200):
        labels, scores = draw(rng, HOME, (90, 60))
        home = HeldOut(labels, scores, np.arange(150) % 4, scores, scores, np.ones(150))
        labels, scores = draw(rng, seen_as or clinic, counts)
        labels = np.full(len(labels), -1) if prevalence else labels
        local = LocalScores(labels, scores, np.ones(len(labels)), np.arange(len(labels)))
        cuts.append(logit(at_clinic(home, local, prevalence).threshold(rule)))
    return norm.sf(cuts, *clinic[1]).mean(), norm.cdf(cuts, *clinic[0]).mean()


@pytest.mark.parametrize("clinic", [HOME, MOVED], ids=["unchanged", "moved"])
@pytest.mark.parametrize("positives", [0, 5, 30])
def test_negatives_restore_both_rates_where_all_scores_move_alike(clinic, positives):
    sensitivity, specificity = mean_rates(clinic, (30, positives))
    assert sensitivity == pytest.approx(0.9, abs=0.02)
    # A threshold that varies from study to study loses a little against the ideal one.
    assert specificity == pytest.approx(norm.cdf(2 - norm.ppf(0.9)), abs=0.06)


def test_the_equal_error_point_moves_too():
    assert mean_rates(MOVED, (30, 0), rule="eer") == pytest.approx([norm.cdf(1)] * 2, abs=0.04)


def test_people_without_labels_do_as_well_at_a_low_prevalence():
    assert mean_rates(MOVED, (90, 10), prevalence=0.1)[0] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("positives", [(2, 1), (1.6, 1.3)], ids=["sicker", "less apart"])
def test_only_positives_show_that_theirs_have_not_followed_the_negatives(positives):
    clinic = {0: (1, 1), 1: positives}
    found = [mean_rates(clinic, (30, count))[0] for count in (0, 5, 30, 200)]
    assert found[0] < 0.7 and found[1] > found[0] + 0.15
    assert found[2:] == [pytest.approx(0.9, abs=0.035), pytest.approx(0.9, abs=0.015)]


def test_a_patient_with_several_exams_counts_once():
    rng = np.random.default_rng(0)
    labels, scores = draw(rng, HOME, (90, 60))
    home = HeldOut(labels, scores, np.arange(150) % 4, scores, scores, np.ones(150))
    once = LocalScores(*draw(rng, MOVED, (30, 10)), np.ones(40), np.arange(40))
    thrice = LocalScores(
        *(np.repeat(each, 3) for each in (once.labels, once.scores, once.weights / 3)),
        np.repeat(once.patients, 3),
    )
    cuts = [logit(at_clinic(home, local).threshold(RULE)) for local in (once, thrice)]
    assert cuts[0] == pytest.approx(cuts[1], abs=0.05)


def test_scores_of_exactly_0_and_1_do_not_rule():
    labels, scores = draw(np.random.default_rng(0), HOME, (90, 60))
    home = HeldOut(labels, scores, np.arange(150) % 4, scores, scores, np.ones(150))
    local = LocalScores(np.zeros(90, int), np.append(scores[1:90], 0), np.ones(90), np.arange(90))
    assert at_clinic(home, local).threshold(RULE) == pytest.approx(home.threshold(RULE), abs=0.03)


@pytest.mark.parametrize("rule", ["sensitivity:0.6", "sensitivity:0.9", "specificity:0.9"])
def test_nor_those_that_shrinking_has_moved_off_0(rule):
    labels, scores = draw(np.random.default_rng(0), {0: (-2, 1), 1: (0.5, 1)}, (90, 60))
    scores = np.round(scores * 8) / 8  # As from eight neighbours.
    shrunk = scores.clip(1e-9, 1 - 1e-9)
    home = HeldOut(labels, scores, np.arange(150) % 4, scores, shrunk, np.ones(150))
    local = LocalScores(np.zeros(90, int), scores[:90], np.ones(90), np.arange(90))
    assert at_clinic(home, local).threshold(rule) == pytest.approx(home.threshold(rule), abs=0.03)


def test_known_positives_are_no_part_of_a_low_prevalence():
    labels, scores = draw(np.random.default_rng(0), HOME, (300, 300))
    home = HeldOut(labels, scores, np.arange(600) % 4, scores, scores, np.ones(600))
    local = LocalScores(2 * labels - 1, scores, np.ones(600), np.arange(600))
    rule = "specificity:0.7"
    assert at_clinic(home, local, 0.02).threshold(rule) == pytest.approx(home.threshold(rule), 0.02)
