"""A cohort that has grown since its first run."""

import shutil

import pytest

import tbsearch
from tbsearch import InputError
from tests.helpers import POOLED, read_rows, write_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def space():
    return write_space(model={"name": "logistic"}, features=POOLED)


@pytest.fixture
def first(search, noisy, space):
    rows = read_rows(noisy)
    return search(space, data=write_rows(rows[rows["patient"] < "synthetic-00040"], "early.csv"))


def test_following_compares_advice_pairs_the_runs(search, noisy, space, first):
    grown = search(space, data=noisy)
    for order in ((first, grown), (grown, first)):
        with pytest.raises(InputError, match=f"{grown.path} has other splits") as refusal:
            tbsearch.compare(*(run.path for run in order))
        key, file = str(refusal.value).split()[-1].split("=")
        assert file == str(first.folder.splits)
    again = search(space, {key: file}, noisy)
    assert again.predictions["patient"].nunique() == 60
    compared = tbsearch.compare(first.path, again.path)
    assert "of the 40 patients that all of them count" in compared.warnings[0]
    assert compared.figures["difference_low"][1] < compared.figures["difference_high"][1]


@pytest.mark.parametrize("command", [tbsearch.resume, tbsearch.report])
def test_a_finished_run_takes_only_the_input_that_it_had(first, noisy, command):
    with pytest.raises(InputError, match=r"patients went from 40 to 60.*folds\.file="):
        command(first.path, data=noisy)
    for key in ("data", "data.labels", "folds.file"):
        with pytest.raises(InputError, match=r"gone\.csv cannot be read"):
            command(first.path, **{key: "gone.csv"})
    other = first.splits.assign(outer_fold=(first.splits["outer_fold"] + 1) % 3)
    with pytest.raises(InputError, match="The splits changed"):
        command(first.path, **{"folds.file": write_rows(other)})
    command(first.path, data=shutil.move("early.csv", "moved.csv"))
    assert tbsearch.load(first.path).summary == first.summary


def test_runs_are_paired_though_only_the_later_names_its_test_sites(search, noisy, space):
    rows = read_rows(noisy).assign(visit="1")
    rows["site"] = rows["patient"].map(lambda name: "ab"[int(name[-2:]) // 2 % 2])
    keys = {"data.visit": "visit", "folds.kind": "site"}
    returning = rows.index[rows["patient"].duplicated()][0]
    first = search(space, keys, write_rows(rows.drop(returning), "early.csv"))
    rows.loc[returning, ["visit", "site"]] = "2", "b" if rows["site"][returning] == "a" else "a"
    grown = search(space, keys | {"folds.file": first.folder.splits}, write_rows(rows))
    assert "test_site" in grown.splits and "test_site" not in first.splits
    assert len(tbsearch.compare(first.path, grown.path).figures) == 2


def test_a_splits_file_that_disagrees_with_the_kind_of_folds_is_warned_of(search, noisy, space):
    nested = search(space, data=noisy).folder.splits
    mixed = search(space, {"folds.file": nested, "folds.kind": "site"}, noisy)
    assert any("do not each leave a site out" in each for each in mixed.record.warnings)
    by_site = search(space, {"folds.kind": "site"}, noisy).folder.splits
    forgotten = search(space, {"folds.file": by_site, "protocol.final": True}, noisy)
    assert any("add folds.kind=site" in each for each in forgotten.record.warnings)
