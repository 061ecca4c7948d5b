import re
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tbsearch import InputError
from tbsearch.base.progress import Listener
from tbsearch.config.settings import FoldSettings
from tbsearch.data.dataset import Dataset
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.splits_file import given_splits, splits_table
from tests.helpers import write_rows


def read_splits(path, dataset, **folds):
    return given_splits(path, dataset, FoldSettings(**folds), 0, Listener())


def people(positive, negative, sites=2, **columns):
    labels = [1] * positive + [0] * negative
    rows = {"patient": [f"{n:03d}" for n in range(len(labels))], "label": labels}
    rows["site"] = [f"s{n % sites}" for n in range(len(labels))]
    return Dataset(Path("m.csv"), pd.DataFrame(rows | columns, range(2, len(labels) + 2)), [])


@given(st.integers(6, 40), st.integers(6, 40), st.integers(1, 9), st.integers(0, 99))
def test_folds_are_disjoint_and_even_in_label_and_site(positive, negative, sites, seed):
    dataset = people(positive, negative, sites)
    patients, splits = dataset.patients, make_splits(dataset, FoldSettings(), seed)
    assert sorted(p for fold in splits for p in fold.test) == list(patients.index)
    assignments = [pd.Series({p: n for n, fold in enumerate(splits) for p in fold.test})]
    for fold in splits:
        assert sorted([*fold.test, *fold.development.index]) == list(patients.index)
        assignments.append(fold.development)
    for assigned in assignments:
        members = patients.loc[assigned.index]
        by_label = pd.crosstab(members["label"], assigned)
        assert by_label.to_numpy().min() >= 1
        for counts in (by_label, pd.crosstab([members["label"], members["site"]], assigned)):
            assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 1


def test_too_few_patients_is_an_error_that_says_how_many_are_needed():
    with pytest.raises(InputError, match=r"at least 6 patients of each class.* 5 positive"):
        make_splits(people(5, 30), FoldSettings(), 0)


def test_splits_follow_the_seed_and_not_the_order_of_rows():
    dataset = people(12, 20)
    shuffled = Dataset(dataset.source, dataset.rows.sample(frac=1, random_state=0), [])
    first, same, other = (
        splits_table(make_splits(d, FoldSettings(), seed))
        for d, seed in [(dataset, 0), (shuffled, 0), (dataset, 1)]
    )
    assert first.equals(same) and not first.equals(other)


def test_a_hold_out_is_70_15_15_in_every_label_and_site():
    dataset = people(80, 120)
    (fold,) = make_splits(dataset, FoldSettings(kind="holdout"), 0)
    parts = fold.development.reindex(dataset.patients.index, fill_value=1)
    shares = pd.crosstab(
        [dataset.patients["label"], dataset.patients["site"]], parts, normalize="index"
    )
    assert (shares - [0.7, 0.15, 0.15]).abs().to_numpy().max() < 0.03


def test_a_hold_out_can_come_from_a_column():
    parts = ["train", "Val", "test"] * 2
    (fold,) = make_splits(people(3, 3, part=parts), FoldSettings(kind="holdout", column="part"), 0)
    assert fold.test == ["002", "005"] and fold.development.tolist() == [-1, 0, -1, 0]
    with pytest.raises(InputError, match="row 7: part 'later'"):
        make_splits(
            people(3, 3, part=[*parts[:5], "later"]), FoldSettings(kind="holdout", column="part"), 0
        )


def test_each_site_is_left_out_once():
    dataset = people(12, 12, sites=3)
    splits = make_splits(dataset, FoldSettings(kind="site"), 0)
    assert [set(dataset.patients.loc[f.test, "site"]) for f in splits] == [{"s0"}, {"s1"}, {"s2"}]


def test_each_repeat_tests_everyone_in_new_company():
    splits = make_splits(people(12, 12), FoldSettings(repeats=2), 0)
    assert len({tuple(fold.test) for fold in splits}) == 6
    assert pd.Series([p for fold in splits for p in fold.test]).value_counts().eq(2).all()


@pytest.mark.parametrize("kind", ["nested", "holdout"])
def test_a_splits_file_comes_back_as_it_was(kind):
    dataset = people(12, 20)
    table = splits_table(make_splits(dataset, FoldSettings(kind=kind), 0))
    assert splits_table(read_splits(write_rows(table), dataset)).equals(table)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda t: pd.concat([t, t.head(1).assign(role="dev", inner_fold=0)]),
            "row 98: .* appears twice",
        ),
        (lambda t: t.replace("001", "nobody"), "'nobody' is not in the manifest"),
        (lambda t: t.assign(outer_fold=t["outer_fold"] + 1), "count from 0"),
        (lambda t: t.replace("dev", "train"), "role 'train'"),
        (
            lambda t: t[(t["role"] == "dev") | (t["patient"] > "011")],
            "test set has no patient with label 1",
        ),
    ],
)
def test_a_faulty_splits_file_is_refused(spoil, cause):
    dataset = people(12, 20)
    table = splits_table(make_splits(dataset, FoldSettings(), 0))
    with pytest.raises(InputError, match=cause):
        read_splits(write_rows(spoil(table)), dataset)


@pytest.mark.parametrize("positives", range(1, 8))
@pytest.mark.parametrize("folds", [{"outer": 2, "inner": 2}, {"outer": 9}, {"kind": "holdout"}])
def test_the_folds_that_are_advised_would_work(positives, folds):
    dataset = people(20, positives)
    try:
        make_splits(dataset, FoldSettings(**folds), 0)
    except InputError as refusal:
        advised = dict(re.findall(r"folds\.(\w+)=(\d)", str(refusal)))
        assert bool(advised) == (positives >= 3) and "fewer" not in str(refusal)
        assert not advised or make_splits(dataset, FoldSettings(**advised), 0)
