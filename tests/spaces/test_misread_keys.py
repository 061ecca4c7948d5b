"""A key is read as it was meant, or refused with what to write instead."""

from pathlib import Path

import pytest

import tbsearch
from tbsearch import InputError
from tbsearch.spaces.configuration import configure
from tests.helpers import POOLED, write_space

FEATURES = "features: {kind: mel, sample_rate: 16000, size: 20, pool: mean}\n"
LOGISTIC = FEATURES + "model: {name: logistic}\n"
FOREST = FEATURES + "model: {name: random_forest}\n"


def read(text, keys=None):
    Path("space.yaml").write_text(text)
    return configure("space.yaml", keys or {})


def values(configuration, key):
    return [point.params[key] for point in configuration.space.grid]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (LOGISTIC, {"model.l1_ratio": "0,01"}),
        (LOGISTIC, {"model.C": "[0,01, 0,1]"}),
        (LOGISTIC, {"model.C": "1,05e-3"}),
        (LOGISTIC, {"train.max_rows": "10,000"}),
        (LOGISTIC, {"features.sample_rate": "22,050"}),
        (LOGISTIC + "model.l1_ratio: {choice: [0,05]}", {}),
        (LOGISTIC + "model.C: {choice: [1,5, 2,5]}", {}),
    ],
)
def test_a_number_with_a_comma_is_not_split(text, keys):
    with pytest.raises(InputError, match="could be one number or two"):
        read(text, keys)


@pytest.mark.parametrize(
    ("key", "value", "single"),
    [
        ("model.l1_ratio", "0,1", "0.1"),
        ("model.C", "2,5e-3", "2.5e-3"),
        ("train.max_rows", "5,500", "5500"),
        ("model.C", "12,500", "12500"),
        ("train.wccn", "0,10", "0.10"),
        ("model.C", "1,10", None),
        ("model.C", "0.1,1", None),
        ("model.l1_ratio", "[0,1]", None),
        ("features.size", "8,16", None),
        ("features.size", "64,128", None),
    ],
)
def test_two_choices_that_could_be_one_number_are_said(key, value, single):
    configuration = read(LOGISTIC, {key: value})
    assert len(values(configuration, key)) == 2
    assert [f"write {single}." in note for note in configuration.notes] == [True] * bool(single)


@pytest.mark.parametrize(
    ("text", "keys", "key"),
    [
        (FEATURES + "model: {name: logistic, C: 1}\nmodel.C: 100", {}, "model.C"),
        (FEATURES + "one_of: [{model.name: svm, model: {name: knn}}]", {}, "model.name"),
        (FEATURES + "model: {one_of: [{name: svm}]}\nmodel.name: knn", {}, "model.name"),
        (LOGISTIC + "search.trials: 2\nsearch: {trials: 3}", {}, "search.trials"),
        (LOGISTIC + "demo: {folds.outer: 2, folds: {outer: 3}}", {}, "folds.outer"),
        (LOGISTIC + "data: a.csv\ndata.manifest: b.csv", {}, "data.manifest"),
        (LOGISTIC, {"model": {"C": 1}, "model.C": 2}, "model.C"),
        (LOGISTIC, {"data": "a.csv", "data.manifest": "b.csv"}, "data.manifest"),
    ],
)
def test_a_key_in_two_spellings_is_refused(text, keys, key):
    with pytest.raises(InputError, match=f"{key} is given twice"):
        read(text, keys)


def test_so_it_is_by_other_commands():
    with pytest.raises(InputError, match=r"folds\.outer is given twice"):
        tbsearch.check("a.csv", folds={"outer": 2}, **{"folds.outer": 3})


def test_a_name_stays_as_it_is_written():
    names = """
out: 2024.10
data: {manifest: 1e3, site: 007, positive: [01, true], negative: None, device: null}
mlflow.experiment: 1.50
subgroups: 1.10
search: {trials: 1e1}
"""
    settings = read(LOGISTIC + names).settings
    assert (settings.out.name, settings.data.manifest.name) == ("2024.10", "1e3")
    assert (settings.data.site, settings.data.device) == ("007", None)
    assert (settings.data.positive, settings.data.negative) == (("01", "true"), ("None",))
    assert (settings.mlflow.experiment, settings.subgroups) == ("1.50", ("1.10",))
    assert settings.search.trials == 10
    kinds = read(LOGISTIC, {"features.sound": "1,01,1.10"})
    assert values(kinds, "features.sound") == ["1", "01", "1.10"]
    quoted = read(LOGISTIC, {"features.sound": '"take #2"'})
    assert values(quoted, "features.sound") == ["take #2"]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (LOGISTIC, {"features.sound": "take #2"}, "would begin a comment"),
        (LOGISTIC + "search: {parallel: true}", {}, "parallel=true: it must be a number"),
        (LOGISTIC + "search: 3", {}, "search is a section"),
        (LOGISTIC, {"storage": "None"}, "write null for no path"),
        (LOGISTIC, {"search.time": "none"}, "or null"),
        (LOGISTIC, {"conformal": "0,9"}, "a half as 0.5"),
        (LOGISTIC + "model.C: 0,5", {}, "a half as 0.5"),
        (LOGISTIC, {"search.trials": "1,000"}, "a thousand as 1000"),
        (LOGISTIC, {"features.sample_rate": "44,100"}, "44,100 was read as two choices"),
        (LOGISTIC, {"model.C": "{low: 0,01, high: 1}"}, "a comma has split a number"),
        (LOGISTIC + "out: [a, b]", {}, "just one"),
        (LOGISTIC + "train: 0", {}, "train must hold key: value pairs"),
        (FOREST, {"model.max_features": "1,true"}, "True: it must be a number"),
        (FOREST, {"model.max_depth": "none"}, r"none: it must be an int .* or null\. For no value"),
    ],
)
def test_a_refusal_says_what_to_write(text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, keys)


def test_pythons_none_is_no_value():
    keys = {"model.max_depth": "3,None", "search.time": "None"}
    configuration = read(FOREST + "conformal: None\nsearch.time: 1h", keys)
    assert values(configuration, "model.max_depth") == [3, None]
    assert configuration.settings.search.time is None is configuration.settings.conformal


@pytest.mark.parametrize(
    "section",
    ["search", "folds", "data", "train", "one_of", "portfolio", "start", "demo", "demo:\n  train"],
)
def test_a_section_that_is_commented_out_is_empty(section):
    assert read(f"{LOGISTIC}{section}:\n  # trials: 3\n") == read(LOGISTIC)


def test_an_empty_data_section_does_not_put_the_synthetic_cohort_in_a_studys_place():
    settings = read(LOGISTIC + "data: a.csv\nrecipe: paper\npaper:\n  data:\nsubgroups:").settings
    assert settings.data.manifest.name == "a.csv" and settings.subgroups == ()


def test_an_alias_is_a_number_for_one_key_and_a_name_for_another():
    configuration = read(FOREST + "model.n_estimators: &n 50\nout: *n\nmodel.bootstrap: false")
    assert values(configuration, "model.n_estimators") == [50]
    assert configuration.settings.out.name == "50"


def test_a_count_of_1_and_a_share_of_1_stay_two_choices(search):
    model = {"name": "random_forest", "n_estimators": 3, "max_features": {"choice": [1, 1.0]}}
    space = write_space(model=model, features=POOLED, start=[{"model.max_features": 1.0}])
    with pytest.warns(UserWarning):
        result = search(space, {"report.enabled": True})
    assert result.trials["model.max_features"].tolist()[:2] == ["1.0", "1"]
    winner = result.folder.read_winners()[0].params["model.max_features"]
    assert f"max_features={winner!r}," in (result.folder.exports / "winners.csv").read_text()
