"""A finished result stays usable while its run is extended, and for good under earlier/."""

import errno
import json
import os
import shutil
from pathlib import Path

import mlflow
import pandas as pd
import pytest

import tbsearch
from tbsearch import InputError
from tbsearch.cli.main import main
from tbsearch.search.fold_search import FoldSearch
from tbsearch.workflow import earlier, promotion
from tbsearch.workflow import search as workflow
from tests.helpers import POOLED, QUICK, read_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def stored(cluster, noisy, tmp_path_factory):
    """A finished run, and one that was then extended undisturbed."""
    folder = tmp_path_factory.mktemp("earlier")
    model = {"name": "logistic", "C": {"low": 1e-3, "high": 100, "log": True}}
    space = write_space(
        folder / "space.yaml", model=model, features=POOLED, protocol={"select": "ensemble"}
    )
    keys = QUICK | {"search.trials": 1, "protocol.final": True}
    tbsearch.run(space, noisy, out=folder / "first", **keys)
    shutil.copytree(folder / "first", folder / "extended")
    tbsearch.resume(folder / "extended", search={"trials": 3})
    return folder


@pytest.fixture
def first(stored):
    return Path(shutil.copytree(stored / "first", "first"))


@pytest.fixture(scope="module")
def scores(stored, noisy):
    """What the first run's model gives. The extended one's differs."""
    before, after = (tbsearch.predict(stored / name, noisy).table for name in ("first", "extended"))
    assert not before.equals(after)
    return before


def full_disk(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("owner", "step"),
    [
        (earlier, "_copy"),
        (workflow, "write_config"),
        (Path, "rename"),
        (FoldSearch, "record"),
        (promotion, "write_mlflow_model"),
        (workflow, "evaluate"),
        (workflow, "replace_outcomes"),
    ],
)
def test_a_failed_extension_leaves_the_result_usable(first, stored, scores, noisy, owner, step):
    before = tbsearch.load(stored / "first")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(owner, step, full_disk)
        tbsearch.resume(first, search={"trials": 3})
    now = tbsearch.load(first)
    assert now.summary == before.summary and now.trials.equals(before.trials)
    assert json.loads((first / "results.json").read_text()) == before.summary
    assert tbsearch.predict(first, noisy).table.equals(scores)
    served = mlflow.pyfunc.load_model("first/models/final").predict(read_rows(noisy))
    pd.testing.assert_series_equal(served["score"], scores["score"])

    after = tbsearch.resume(first, search={"trials": 3})
    assert after.path == first.absolute()
    assert after.summary == tbsearch.load(stored / "extended").summary
    assert tbsearch.load("first/earlier/1").summary == before.summary
    assert not list(first.rglob("*.partial"))


def test_the_old_report_stays_until_there_is_a_new_one(first, monkeypatch):
    before = tbsearch.report(first).read_bytes()
    monkeypatch.setattr(workflow, "write_report", full_disk)
    with pytest.raises(OSError, match="No space"):
        tbsearch.resume(first, search={"trials": 3}, report={"enabled": True})
    assert (first / "report.html").read_bytes() == before
    assert tbsearch.load(first).path == first / "earlier/1"


def test_commands_say_which_result_they_use_meanwhile(first, noisy, monkeypatch, capsys):
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(FoldSearch, "record", full_disk)
        tbsearch.resume(first, search={"trials": 3})
    for words in (
        ["status", "first"],
        ["export", "first", "out=model.onnx"],
        ["predict", "model=first", f"data={noisy}", "out=scores.csv"],
        ["report", "first"],
    ):
        assert main(words) == 0 and "first/earlier/1" in capsys.readouterr().out
    assert tbsearch.status(first).state == "stopped"


def test_a_stop_while_the_new_result_is_put_in_place_loses_neither(first, stored, scores, noisy):
    def copy_but_models(source, target, copy=earlier._copy):
        return full_disk() if target == first.absolute() / "models" else copy(source, target)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError):
        patch.setattr(earlier, "_copy", copy_but_models)
        tbsearch.resume(first, search={"trials": 3})
    assert tbsearch.predict("first/models/final", noisy).table.equals(scores)
    assert tbsearch.resume(first).summary == tbsearch.load(stored / "extended").summary


def test_every_earlier_result_loads_and_can_be_taken_away(
    first, stored, scores, noisy, monkeypatch
):
    monkeypatch.setattr(os, "link", full_disk)  # As on a disk without hard links.
    second = tbsearch.resume(first, search={"trials": 3}).summary
    tbsearch.resume(first, search={"trials": 4})
    assert len(tbsearch.load("first/earlier/1").trials) == 3
    assert tbsearch.predict("first/earlier/1", noisy).table.equals(scores)
    compared = tbsearch.compare("first/earlier/1", first)
    assert compared.figures["run"].tolist() == ["first/earlier/1", "first"]
    with pytest.raises(InputError, match="is an earlier result"):
        tbsearch.resume("first/earlier/1", search={"trials": 5})
    Path("first/earlier/2").rename("taken")
    shutil.rmtree("first/earlier")
    assert tbsearch.load("taken").summary == second and len(tbsearch.load(first).trials) == 12
