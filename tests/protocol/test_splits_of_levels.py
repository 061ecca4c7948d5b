"""Splits of studies with visits and devices, and of a cohort that grows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tbsearch import InputError
from tbsearch.config.settings import FoldSettings
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import DEVICE, VISIT
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.splits_file import splits_table
from tests.helpers import write_rows
from tests.protocol.test_splits import people, read_splits


def study(labels, devices=lambda number: "a", sites=lambda number, visit: "s"):
    """`labels` has each patient's, by visit."""
    rows = [
        {"patient": f"{n:03d}", VISIT: str(visit), DEVICE: device, "label": label}
        | {"site": sites(n, visit)}
        for n, own in enumerate(labels)
        for visit, label in enumerate(own)
        for device in devices(n)
    ]
    return Dataset(Path("m.csv"), pd.DataFrame(rows), [])


def parts(dataset, fold):
    return (
        dataset.rows.iloc[positions]
        for positions in (fold.test_positions(dataset), fold.development_positions(dataset))
    )


@given(st.integers(0, 12), st.integers(0, 12), st.integers(6, 20), st.integers(0, 99))
def test_each_class_and_the_changing_are_dealt_evenly(negative, positive, changing, seed):
    dataset = study([[0]] * negative + [[1, 1]] * positive + [[1, 0]] * changing)
    counts = []
    for fold in make_splits(dataset, FoldSettings(), seed):
        test, development = parts(dataset, fold)
        assert set(test["patient"]).isdisjoint(development["patient"])
        assert len(test) + len(development) == len(dataset.rows)
        by_label = test.groupby("label")["patient"].nunique()
        counts.append([*by_label, (test.groupby("patient")["label"].nunique() == 2).sum()])
    assert np.ptp(counts, axis=0).max() <= 1


@given(st.integers(0, 99))
def test_a_fold_tests_people_and_a_device_that_it_never_trained_on(seed):
    dataset = study([[0], [1], [1, 0]] * 15, lambda n: ["abc", "ab", "c", "abc"][n % 4])
    splits = make_splits(dataset, FoldSettings(kind="device"), seed)
    assert sorted(p for fold in splits for p in fold.test) == list(dataset.patients.index)
    for fold, device in zip(splits, "abc", strict=True):
        test, development = parts(dataset, fold)
        assert set(test[DEVICE]) == {device} and set(test["patient"]) == set(fold.test)
        assert set(development[DEVICE]) == set("abc") - {device}
        assert set(development["patient"]) == set(fold.development.index)
        assert set(fold.test).isdisjoint(fold.development.index) and len(fold.test) == 15


def test_one_device_each_is_split_as_sites_are():
    dataset = study([[0], [1]] * 24, lambda n: "abc"[n % 3], lambda n, _: "abc"[n % 3])
    by_site, by_device = (
        splits_table(make_splits(dataset, FoldSettings(kind=kind), 0))
        for kind in ("site", "device")
    )
    assert by_device.drop(columns="test_device").equals(by_site)


def test_a_visit_at_the_test_site_is_not_trained_on():
    dataset = study(
        [[0, 0], [1, 1]] * 12, sites=lambda n, visit: "ns"[(n // 2 + visit * (n < 8)) % 2]
    )
    for fold, site in zip(make_splits(dataset, FoldSettings(kind="site"), 0), "ns", strict=True):
        test, development = parts(dataset, fold)
        assert set(test["site"]) == {site} and site not in set(development["site"])


def test_a_device_with_one_class_cannot_be_left_out():
    dataset = study([[0], [1]] * 12, lambda n: ["ab", "ac"][n % 2])
    with pytest.raises(
        InputError, match=r"of device b\): the test set has no patient with label 1"
    ):
        make_splits(dataset, FoldSettings(kind="device"), 0)


def test_a_file_keeps_the_devices_that_its_folds_leave_out():
    dataset = study([[0], [1]] * 18, lambda n: "abc")
    table = splits_table(make_splits(dataset, FoldSettings(kind="device", repeats=2), 0))
    assert len(table) == 6 * 36
    assert splits_table(read_splits(write_rows(table), dataset, kind="device")).equals(table)
    with pytest.raises(InputError, match="do not each leave a device out"):
        read_splits(write_rows(table.drop(columns="test_device")), dataset, kind="device")
    with pytest.raises(InputError, match="needs one test_device, which the manifest has"):
        read_splits(write_rows(table.replace("c", "d")), dataset)
    with pytest.raises(InputError, match=r"data\.device=NAME"):
        read_splits(
            write_rows(table), Dataset(dataset.source, dataset.rows.drop(columns=DEVICE), [])
        )


@pytest.mark.parametrize(
    "folds", [{}, {"repeats": 2}, {"kind": "holdout"}, {"kind": "site"}, {"kind": "device"}]
)
def test_a_cohort_grows_around_the_people_it_has(folds):
    labels, shape = [[0], [1], [0], [1, 0]] * 30, [lambda n: "abc", lambda n, _: "xyz"[n % 3]]
    first, grown = study(labels[:60], *shape), study(labels, *shape)
    before = splits_table(make_splits(first, FoldSettings(**folds), 0))
    splits = read_splits(write_rows(before), grown)
    after = splits_table(splits)
    assert after[after["patient"] < "060"].reset_index(drop=True).equals(before)
    assert not after.duplicated(["outer_fold", "patient"]).any() and len(after) == 2 * len(before)
    # With the cohort doubled, so is each class in every test set.
    for fold, rows in zip(splits, before.groupby("outer_fold"), strict=True):
        earlier = first.patients["label"][rows[1].query("role == 'test'")["patient"]]
        gaps = grown.patients["label"][fold.test].value_counts() - 2 * earlier.value_counts()
        assert gaps.abs().max() <= 1
        if level := {"site": "site", "device": DEVICE}.get(folds.get("kind")):
            test, development = parts(grown, fold)
            assert test[level].nunique() == 1 and not development[level].isin(test[level]).any()


def test_a_new_site_cannot_be_dealt_into_the_folds_of_others():
    table = splits_table(make_splits(people(12, 12), FoldSettings(kind="site"), 0))
    rows = people(12, 12).rows
    rows.loc[99] = "new", 1, "elsewhere"
    with pytest.raises(InputError, match="patient new is from none of them"):
        read_splits(write_rows(table), Dataset(Path("m.csv"), rows, []))


@pytest.mark.parametrize("patients", [36, 60])
def test_a_patient_who_comes_back_to_another_site_leaves_the_sites_apart(patients):
    labels = [[0], [1]] * 30
    first = study(labels[:36], sites=lambda n, _: "xyz"[n % 3])
    grown = study([[0, 0], *labels[1:patients]], sites=lambda n, visit: "xyz"[(n + visit) % 3])
    before = splits_table(make_splits(first, FoldSettings(kind="site"), 0))
    for fold, site in zip(read_splits(write_rows(before), grown), "xyz", strict=True):
        test, development = parts(grown, fold)
        assert set(test["site"]) == {site} and site not in set(development["site"])
        assert len(test) == patients // 3
