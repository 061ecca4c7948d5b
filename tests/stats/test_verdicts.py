"""Intervals of rates, and the threshold at which a target is judged."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.planning import fewest_to_show
from tbsearch.stats.thresholds import pick_threshold


def sensitivity_of(sizes, found):
    """Each fold has so many positives, of whom this share is found, and as many negatives."""
    rows = [
        {"outer_fold": fold, "patient": f"{fold}-{label}-{n}", "label": label}
        | {"score": float(label and n < found * size)}
        for fold, size in enumerate(sizes)
        for label in (0, 1)
        for n in range(size)
    ]
    table = pd.DataFrame(rows)
    return Bootstrap(table, 4000, 0).summarise(table, at_thresholds([0.5] * 3))[0]["sensitivity"]


def wilson(found, count):
    return list(stats.binomtest(found, count).proportion_ci(method="wilson"))


def test_a_rates_interval_is_wilsons_and_is_wider_if_a_small_fold_counts_as_much():
    assert sensitivity_of([40] * 3, 0.8).ci == pytest.approx(wilson(96, 120), abs=0.004)
    assert sensitivity_of([40] * 3, 1).ci == [pytest.approx(wilson(120, 120)[0]), 1]
    # Three folds of 5, 15 and 100 tell as much as 9 / (1/4 + 1/14 + 1/99) = 27 patients.
    assert np.ptp(sensitivity_of([5, 15, 100], 0.8).ci) == pytest.approx(
        np.ptp(wilson(22, 27)), abs=0.02
    )


@pytest.mark.parametrize("target", [0.9, 0.98])
def test_the_fewest_patients_who_can_show_a_rate(target):
    count = fewest_to_show(target)
    assert wilson(count - 1, count - 1)[0] < target <= wilson(count, count)[0]


@pytest.mark.parametrize(("sensitivity", "specificity"), [(0.9, 0.7), (0.6, 0.98)])
def test_the_margin_rule_leaves_room_above_both_rates_where_there_is_any(sensitivity, specificity):
    labels = np.repeat([0, 1], 300)
    noise = np.tile(stats.norm.ppf((np.arange(300) + 0.5) / 300), 2)
    rule = f"margin:{sensitivity}/{specificity}"
    cut = np.log(1 / (1 / pick_threshold(rule, labels, expit(noise + 4 * labels)) - 1))
    for true, target in ((stats.norm.sf(cut - 4), sensitivity), (stats.norm.cdf(cut), specificity)):
        assert true - target > 2 * np.sqrt(target * (1 - target) / 300)
    weak = expit(noise + labels)
    aimed = pick_threshold(f"sensitivity:{sensitivity}", labels, weak)
    assert pick_threshold(rule, labels, weak) == aimed
