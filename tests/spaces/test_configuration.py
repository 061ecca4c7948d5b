import re
from pathlib import Path

import numpy as np
import pytest

import tbsearch
from tbsearch import InputError
from tbsearch.features.encoders import loading, yamnet_weights
from tbsearch.results.config import RunConfig
from tbsearch.search.sampling import plan_sampling
from tbsearch.spaces.configuration import Configuration, configure
from tests.helpers import ROOT, write_space

FROST = {"recipe": "paper", "features.kind": "mel", "augment.speed": "true"}


def space_of(name, keys=None):
    return configure(name, keys or {}, demo=False).space


def values(space, key):
    return {point.params[key] for point in space.grid if key in point.params}


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("logistic", 105),
        ("bilstm", 36),
        ("bilstm_attention", 36),
        ("transformer", 48),
        ("cnn", 27),
        ("resnet", 18),
    ],
)
def test_the_default_budget_is_frosts_grid(name, size):
    configuration = configure(name, FROST, demo=False)
    assert configuration.space.size == configuration.settings.search.trials == size
    assert values(configuration.space, "features.size") == {80, 128, 180}


@pytest.mark.parametrize("name", tbsearch.spaces())
def test_a_configuration_survives_being_written(name):
    template = RunConfig.read(ROOT / "tests/compatibility/format1/jobs/svm/config.yaml")
    for demo in (True, False):
        configuration = configure(name, {}, demo)
        template.model_copy(update=configuration.config_fields()).write(Path("config.yaml"))
        assert Configuration.from_config(RunConfig.read(Path("config.yaml"))) == configuration


def test_the_demo_applies_only_without_data_and_yields_to_keys():
    assert values(configure("transformer", {}).space, "model.width") == {128}
    assert values(configure("transformer", {"model.width": "256"}).space, "model.width") == {256}
    assert values(configure("transformer", {"data": "m.csv"}).space, "train.epochs") == {15}


def test_keys_pin_rerange_and_select():
    keys = {
        "model.heads": "2,4",
        "train": {"epochs": 3, "lr": "1e-4,sweep"},
        "features.kind": "mfcc",
    }
    space = space_of("transformer", keys)
    assert values(space, "model.heads") == {2, 4} and values(space, "train.epochs") == {3}
    assert values(space, "train.lr") == {0.0001, "sweep"}
    assert values(space, "features.size") == {13, 26, 39}


def test_a_key_reaches_only_the_models_that_have_it():
    for branch in space_of("all", {"model.heads": "2", "train.epochs": "3"}).branches:
        model = branch.fixed("model.name")
        assert ("model.heads" in branch.domains) == (model == "transformer")
        assert branch.fixed("train.epochs") == (3 if "train.lr" in branch.domains else None)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("model.haeds", "4", "Did you mean model.heads?"),
        ("serch.trials", "4", "Did you mean search.trials?"),
        ("epochs", "4", "Did you mean train.epochs?"),
        ("model.positions", "sinusiodal", "Did you mean sinusoidal?"),
        ("search.sampler", "tpee", "Did you mean tpe?"),
        ("features.kind", "mell", "Did you mean mel?"),
        ("model.name", "bilsmt", "Did you mean bilstm?"),
        ("model.name", "nowhere:Net", "cannot be imported"),
        ("model.name", "./own.py:Net", "cannot be imported"),
        ("train.epochs", "0", "train.epochs=0: it must be greater than 0"),
        ("train.epochs", "true", "train.epochs=True"),
        ("folds.outer", "one", "folds.outer=one: it must be a valid integer"),
        ("train.lr", "{low: 0, high: 1, log: true}", "needs low above 0"),
        ("features.fft", "64", "features.fft=64 is less than features.window"),
    ],
)
def test_a_bad_key_or_value_is_refused_with_help(key, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        configure("transformer", {key: value})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model.class_weight": "{choice: [{0: 1, 1: 5}]}"}, "needs text keys"),
        ({"train.pretrained": "true"}, "applies to networks"),
    ],
)
def test_what_would_be_lost_on_the_way_to_a_trial_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        configure("classical", keys)


def test_a_python_object_is_never_stored_as_its_text():
    keys = {"model.name": "knn", "model.n_neighbors": np.int64(3)}
    assert configure("classical", keys).space.values("model.n_neighbors") == {3}
    with pytest.raises(InputError, match=r"model\.weights=.*must be a number, text"):
        configure("classical", {"model.name": "knn", "model.weights": np.exp})


def test_turning_off_a_method_that_no_trial_has_is_no_fault():
    assert configure("classical", {"train.pretrained": "false"}).notes == ()


def test_scikit_learns_own_rules_are_applied_before_training():
    with pytest.raises(InputError, match=r"model\.weights=near"):
        configure("classical", {"model.weights": "near"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model:\n  name: logistic\n  C: 1\n  C: 2", "s.yaml, line 4: C appears twice"),
        ("model: {name: logistic, c: 1}", "s.yaml: Unknown key model.c"),
        ("model: {name: logistic}\nserch: {trials: 1}", "s.yaml: Unknown key serch.trials"),
        ("model: {name: logistic, C: {choices: [1]}}", "Did you mean choice?"),
        ("model: {name: logistic, C: [1, 2]}", "{choice: [1, 2]}"),
        ("features: {size: 8}", "model.name is missing"),
        ("- 1", "must hold sections"),
    ],
)
def test_a_faulty_space_file_is_named_with_its_cause(text, message):
    Path("s.yaml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        configure("s.yaml", {})


def test_a_range_is_whole_only_where_the_parameter_is():
    model = {"name": "bilstm", "layers": {"low": 1, "high": 3}}
    (branch,) = space_of(
        write_space(model=model, train={"weight_decay": {"low": 0, "high": 1}})
    ).branches
    assert [d.size for d in branch.domains.values()] == [1, 3, float("inf")]


def test_the_papers_recipe_is_one_key_away():
    ours, papers = (configure("bilstm", keys, demo=False) for keys in ({}, {"recipe": "paper"}))
    expected = {"train.lr": {"sweep"}, "train.scale": {"minmax"}, "features.sample_rate": {44100}}
    assert {key: papers.space.values(key) for key in expected} == expected
    assert ours.space.values("train.scale") == {"minmax", "standard"} and ours.space.values(
        "features.sample_rate"
    ) == {"auto"}
    assert ours.settings.search.grace_steps and not papers.settings.search.grace_steps
    assert not configure("bilstm", {"search.grace": 2}).settings.search.grace_steps


def test_weights_from_format_1_bring_the_recipe_that_they_fit():
    keys = {"pretrain.weights": ROOT / "tests/compatibility/format1/jobs/weights"}
    assert configure("bilstm", keys).settings.recipe == "paper"


@pytest.mark.parametrize(
    ("keys", "portfolio", "sampled"),
    [
        ({}, 42, 0),
        ({"search.trials": 5}, 5, 0),
        ({"search.trials": 48}, 42, 6),
        ({"search.time": "1h"}, 42, 1000),
        ({"model.name": "ridge,bilstm,cnn", "search.trials": 45}, 42, 3),
        ({"features.kind": "mfcc", "model.name": "resnet", "search.trials": 3}, 0, 3),
        ({"model.name": "tcn", "search.trials": 3}, 0, 3),
        ({"model.name": "bilstm", "search.trials": 3}, 0, 3),
        ({"model.name": "ridge", "search.time": 9}, 42, 0),
    ],
)
def test_auto_goes_beyond_its_portfolio_only_when_asked(keys, portfolio, sampled):
    configuration = configure("auto", keys | {"features.encoder": "openai/whisper-base"})
    plan = plan_sampling(configuration.space, configuration.settings.search, 0)
    assert (len(plan.portfolio), plan.trials) == (portfolio, sampled)


def test_a_portfolio_goes_on_without_the_yamnet_extra_and_says_so(monkeypatch):
    monkeypatch.setattr(yamnet_weights, "_ARCHIVE", "absent")
    loading._load.cache_clear()
    views = {"one_of": [{"kind": "mel"}, {"kind": "embedding", "encoder": "yamnet"}]}
    configuration = configure(
        write_space(portfolio={"model": {"name": "ridge"}, "features": views}), {}
    )
    assert len(configuration.space.portfolio) == len(configuration.notes) == 1
    assert "yamnet.h5" in configuration.notes[0]


def test_no_shipped_space_uses_yamnet():
    assert [name for name, file in tbsearch.spaces().items() if "yamnet" in file.read_text()] == []


def test_a_portfolio_with_a_range_is_refused():
    space = write_space(portfolio={"model": {"name": "logistic", "C": {"low": 0.1, "high": 1.5}}})
    with pytest.raises(tbsearch.InputError, match="All of a portfolio is tried"):
        configure(space, {})
