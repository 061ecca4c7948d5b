"""Each public function documents itself, with an example that runs."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import pytest

import tbsearch
from tests.helpers import QUICK, make_cohort, read_rows, write_rows

FUNCTIONS = [name for name in tbsearch.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_gives_every_argument_the_result_and_the_errors(name):
    function = getattr(tbsearch, name)
    text, arguments = inspect.getdoc(function), inspect.signature(function).parameters
    assert all(re.search(rf"\n    \**{argument}: ", text) for argument in arguments)
    assert "Returns:" in text and ">>>" in text and ("Raises:" in text or not arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_run(cluster):
    rows = read_rows(make_cohort(Path.cwd(), patients=24, coughs=1, seconds=0.15))
    write_rows(rows, "study.csv")
    local = read_rows(make_cohort(Path.cwd(), seed=1, patients=30, coughs=1, seconds=0.15))
    write_rows(local.assign(patient="x" + local["patient"]).query("label == '0'"), "clinic.csv")
    Path("by_class/1/ann").mkdir(parents=True)
    for copy in ("recording.wav", "by_class/1/ann/cough.wav"):
        shutil.copy(rows["path"][0], copy)
    keys = QUICK | {"search.trials": 1, "folds.outer": 2, "folds.inner": 2}
    tbsearch.run("logistic", "study.csv", out="first", **keys)
    runner = doctest.DocTestRunner()
    for name in FUNCTIONS:
        text = inspect.getdoc(getattr(tbsearch, name))
        runner.run(doctest.DocTestParser().get_doctest(text, {"tbsearch": tbsearch}, name, None, 0))
    assert runner.failures == 0 and runner.tries >= len(FUNCTIONS)
