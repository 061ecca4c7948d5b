import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.metrics import roc_auc_score

import tbsearch
from tests.apply.clinic import RATE, write_people
from tests.helpers import read_rows, write_rows

LOW_PASS = signal.butter(20, 2500, fs=RATE, output="sos")
NEGATIVE, POSITIVE = range(0, 80, 4), range(2, 80, 4)
"""All of one class by their sound."""


def cohort(negative=None, positive=None):
    parts = [
        read_rows(write_people(people, **{"takes": 1, "label": label} | (change or {})))
        for label, (people, change) in enumerate([(NEGATIVE, negative), (POSITIVE, positive)])
    ]
    return write_rows(pd.concat(parts))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("clip length", {"audio": lambda clip, take: np.pad(clip, (0, 4800))}),
        ("peak level", {"audio": lambda clip, take: clip / 4}),
        ("bandwidth", {"audio": lambda clip, take: signal.sosfilt(LOW_PASS, clip)}),
        ("number of clips", {"takes": 2}),
    ],
)
def test_what_tells_the_label_without_the_sound_is_named(name, change):
    found = tbsearch.check(cohort(positive=change))
    aucs = found.shortcuts.set_index("name")["auc"]
    assert aucs[name] > 0.95 and aucs["all of these together"] > 0.9
    (warning,) = found.warnings
    assert name in warning and "alone predicts the label" in warning


def test_one_class_cut_to_a_middling_length_is_found():
    lengths = iter(np.tile([3000, 4800], 10) - np.arange(20))
    varied = {"audio": lambda clip, take: clip[: next(lengths)]}
    found = tbsearch.check(cohort(varied, {"audio": lambda clip, take: clip[:4000]}))
    assert "The clip length alone predicts the label, with AUC 1.00" in found.warnings[0]


def test_chance_differences_are_given_but_not_warned_of():
    found = tbsearch.check(cohort())
    level = roc_auc_score(np.repeat([0, 1], 20), found.files["volume_db"])
    assert found.shortcuts.set_index("name")["auc"]["peak level"] >= max(level, 1 - level) - 0.03
    assert not found.warnings and found.precision.auc[0] < 0.7 and found.precision.auc[1] > 0.88
