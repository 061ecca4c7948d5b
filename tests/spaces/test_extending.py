"""`extends`, models that a space lacks, and what a branch says that it needs."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import tbsearch
from tbsearch import InputError
from tbsearch.results.saved_model import SavedModel
from tbsearch.search.sampling import plan_sampling
from tbsearch.spaces.configuration import configure
from tests.helpers import POOLED, SMALL_FEATURES, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OWN_MODELS = """
from torch import nn

class Net(nn.Module):
    def __init__(self, inputs: int, width: int = 4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, width), nn.Linear(width, 1))

    def forward(self, frames, lengths):
        assert lengths.max() > 1, "it was promised frames"
        return self.layers(frames.sum(1) / lengths[:, None])
"""
NET = "own_frames:Net"
WITHOUT_WHISPER = 26
"""The portfolio of `auto` here, where the hub is out of reach."""


@pytest.fixture(autouse=True)
def own_models(in_scratch_folder):
    Path("own_frames.py").write_text(OWN_MODELS)


def plain_run(space, keys=None):
    """The configurations that a run without any more budget tries."""
    configuration = configure(space, keys or {}, demo=False)
    plan = plan_sampling(configuration.space, configuration.settings.search, 0)
    return [point.params for point in plan.portfolio + plan.points]


def test_extending_with_nothing_is_the_same_space():
    own, auto = configure(write_space(extends="auto"), {}), configure("auto", {})
    assert (own.space, own.settings) == (auto.space, auto.settings)


def test_an_added_view_gets_the_portfolios_model():
    view = {"kind": "descriptors", "size": 13}
    tried = plain_run(write_space(extends="auto", portfolio={"features": view}))
    assert tried[:WITHOUT_WHISPER] == plain_run("auto")
    common = {"model.name": "ridge", "features.kind": "descriptors", "features.size": 13}
    common |= {"features.sample_rate": "auto", "features.normalise": "peak"}
    common |= {"features.pool": "mean", "train.scale": "standard", "train.per_patient": True}
    common |= {"train.wccn": 0.3}
    assert tried[WITHOUT_WHISPER:] == [common | {"model.kernel": k} for k in ("linear", "rbf")]


def test_an_added_estimator_gets_every_view():
    tried = plain_run(write_space(extends="auto", portfolio={"model": {"name": "naive_bayes"}}))
    views = {
        name: {(p["features.kind"], p["features.pool"]) for p in tried if p["model.name"] == name}
        for name in ("ridge", "naive_bayes")
    }
    assert views["ridge"] == views["naive_bayes"] and len(tried) == WITHOUT_WHISPER + 13


def test_an_added_network_reads_frames_and_is_tried_in_a_plain_run(search):
    space = write_space(
        extends="auto",
        model={"name": NET, "width": {"choice": [2, 3]}},
        features=SMALL_FEATURES,
        train={"epochs": 1, "lr": 0.01},
    )
    result = search(space, {"folds.kind": "holdout", "features.kind": "mel"})
    assert result.trials["model.name"].tolist() == ["ridge"] * 10 + [NET] * 2
    assert set(result.trials["status"]) <= {"complete", "pruned"}


def test_each_added_model_is_tried():
    names = [NET, "bilstm", "cnn"]
    tried = plain_run(write_space(extends="auto", one_of=[{"model": {"name": n}} for n in names]))
    assert list(dict.fromkeys(p["model.name"] for p in tried[WITHOUT_WHISPER:])) == names


def test_a_file_that_asks_its_base_for_an_unused_method_is_refused():
    with pytest.raises(InputError, match="models that this run does not reach"):
        configure(write_space(extends="auto", augment={"specaugment": True}), {})


def test_another_kind_of_features_or_another_estimator_keeps_the_portfolios_shape():
    assert all("features.pool" in p for p in plain_run("auto", {"features.kind": "linear"}))
    assert len(plain_run("auto", {"model.name": "svm"})) == WITHOUT_WHISPER


def test_with_time_the_bases_networks_follow_the_added_ones():
    space = write_space(extends="auto", one_of=[{"model": {"name": NET}}])
    points = configure(space, {"search.time": "1h"}).space.starting_points
    assert [point.params["model.name"] for point in points] == [NET, "tcn", "tcn", "tcn"]


def test_other_keys_change_the_base_and_its_paths_stay_its_own():
    Path("base").mkdir()
    write_space("base/a.yaml", model={"name": "logistic"}, features=POOLED, out="there", seed=1)
    space = write_space(extends="base/a.yaml", features={"size": 7}, seed=2)
    configuration = configure(space, {})
    assert configuration.space.values("features.size") == {7}
    assert configuration.settings.out == Path("base/there").absolute()
    assert configuration.settings.seed == 2


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"extends": "atuo"}, "neither a shipped space nor a file"),
        ({"extends": "space.yaml"}, "leads in a circle"),
        ({"extends": ["auto", "svm"]}, "the name or the path of one space"),
        ({"extends": "auto", "features": {"kind": "mfcc"}}, "put them under portfolio"),
        ({"extends": "auto", "start": [{"model.width": 5}]}, "entry 1 of start"),
        ({"model": {"name": "svm"}, "needs": "tpu"}, "A branch can say needs: gpu"),
        ({"model": {"name": "svm"}, "optional": "maybe"}, "optional is true or false"),
    ],
)
def test_a_fault_is_named_with_its_file(sections, message):
    with pytest.raises(InputError, match=rf"space\.yaml: .*{re.escape(message)}"):
        configure(write_space(**sections), {})


@pytest.mark.parametrize("space", ["auto", "logistic", "all"])
def test_a_network_that_is_named_gets_frames(space):
    branches = configure(space, {"model.name": NET}, demo=False).space.branches
    assert {branch.fixed("features.pool", "none") for branch in branches} == {"none"}


def test_an_estimator_that_is_named_gets_the_portfolios_views():
    branches = configure("auto", {"model.name": "naive_bayes"}).space.branches
    assert all(branch.in_portfolio for branch in branches)


def test_a_model_named_beside_the_portfolio_is_tried():
    names = [p["model.name"] for p in plain_run("auto", {"model.name": f"ridge,{NET}"})]
    assert names == ["ridge"] * WITHOUT_WHISPER + [NET]


def test_augmented_copies_are_rows_of_their_own(search):
    space = write_space(
        model={"name": "ridge", "kernel": "rbf"}, features=POOLED, train={"per_patient": True}
    )
    rows = []
    for speed in (False, True):
        result = search(space, {"folds.kind": "holdout", "augment.speed": speed})
        (state,) = SavedModel.load(result.folder.model(0)).members[0].states
        rows.append(len(np.unique(state["arrays.landmarks"], axis=0)))
    assert rows[1] == 3 * rows[0]


@pytest.mark.parametrize(
    ("space", "key", "message"),
    [
        ("auto", "augment.specaugment", "models that this run does not reach"),
        ("bilstm", "train.per_patient", "applies to estimators"),
    ],
)
def test_a_method_that_no_trial_would_use_is_refused(space, key, message):
    with pytest.raises(InputError, match=message):
        configure(space, {key: True})


def test_a_key_of_the_networks_is_noted_unless_they_are_reached():
    assert any("model.width applies" in n for n in configure("auto", {"model.width": 8}).notes)
    timed = configure("auto", {"model.width": 8, "augment.specaugment": True, "search.time": 9})
    assert not any("applies" in note for note in timed.notes)


def test_only_a_branch_that_says_so_needs_a_gpu(published):
    tuned = {
        "model": {"name": "whisper", "blocks": 1},
        "features": {"kind": "embedding", "encoder": str(published / "whisper")}
        | {"layer": 0, "pad": False},
        "train": {"scale": "none"},
    }
    other = {"model": {"name": "tcn"}}
    silent = configure(write_space(one_of=[tuned, other]), {}).within_reach(lambda: False)
    assert silent.models == {"whisper", "tcn"} and not silent.notes
    space = write_space(one_of=[tuned | {"needs": "gpu"}, other])
    assert configure(space, {}).within_reach(lambda: True).models == {"whisper", "tcn"}
    without = configure(space, {}).within_reach(lambda: False)
    assert without.models == {"tcn"} and "without whisper" in without.notes[0]
    named = configure(space, {"model.name": "whisper,tcn"}).within_reach(lambda: False)
    assert named.models == {"whisper", "tcn"}
    alone = configure(write_space(**tuned, needs="gpu"), {}).within_reach(lambda: False)
    assert "trained on the CPU" in alone.notes[0]


@pytest.mark.parametrize("optional", [True, False])
def test_only_an_optional_branch_may_lose_its_encoder(search, optional):
    view = {"kind": "embedding", "encoder": "nobody/nothing", "pad": False, "optional": optional}
    space = write_space(
        portfolio={"model": {"name": "ridge"}, "features": {"one_of": [POOLED, view]}}
    )
    if optional:
        warnings = search(space, {"folds.kind": "holdout"}).record.warnings
        assert any("without an encoder" in each and "nobody/nothing" in each for each in warnings)
    else:
        with pytest.raises(InputError, match="nobody/nothing cannot be loaded"):
            search(space)


def test_a_copy_of_an_earlier_auto_still_goes_on_without_whisper():
    lines = tbsearch.spaces()["auto"].read_text().splitlines()
    earlier = "\n".join(line for line in lines if not re.match(r" *(needs|optional):", line))
    configuration = configure(write_space(**yaml.safe_load(earlier)), {})
    assert configuration.models == {"ridge", "tcn"} and len(configuration.notes) == 1
