"""`auto` beyond its portfolio, and with the published encoder."""

from pathlib import Path

import numpy as np
import onnx
import pytest

import tbsearch
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.search.execution import trainable
from tbsearch.search.execution.machines import Machines
from tbsearch.search.training.inner_models import InnerModels
from tbsearch.spaces.configuration import configure
from tests.helpers import QUICK, SMALL_FEATURES, write_space
from trainables.networks.whisper import read_whisper

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOLD_OUT = {"folds.kind": "holdout"}


def test_auto_with_the_published_whisper_learns_and_exports(search, hub):
    keys = {"features.encoder": hub("openai/whisper-base"), "features.kind": "embedding"}
    result = search("auto", keys | HOLD_OUT)
    assert len(result.trials) == 16 and result.metrics.loc["auc", "mean"] > 0.85
    exported = tbsearch.export(result.path, "model.onnx", precision="int8")
    assert exported.megabytes < 15 and exported.largest_difference < 0.05


def test_the_demo_learns_and_has_nothing_to_warn_of(cluster, hub):
    result = tbsearch.run(**QUICK, features={"encoder": hub("openai/whisper-base")})
    assert result.summary["warnings"] == []
    assert result.metrics.loc["auc", "mean"] > 0.85


def test_int8_does_not_round_whispers_positions(search, hub):
    """Some channels of its layer 0 hold little else, and standardising magnifies them."""
    whisper = hub("openai/whisper-base")
    keys = {"features.encoder": whisper, "features.kind": "embedding", "features.layer": 0}
    result = search("auto", keys | {"features.pool": "mean", "model.kernel": "linear"} | HOLD_OUT)
    exported = tbsearch.export(result.path, "model.onnx", precision="int8")
    graph = onnx.load(exported.path).graph
    stored = [onnx.numpy_helper.to_array(tensor) for tensor in initializers(graph)]
    positions = read_whisper(str(whisper))[1]["embed_positions.weight"]
    assert any(np.array_equal(array, positions) for array in stored)
    assert any(array.dtype == np.int8 for array in stored)


def initializers(graph):
    yield from graph.initializer
    for node in graph.node:
        if node.op_type == "Loop":
            yield from initializers(node.attribute[0].g)


def test_networks_begin_with_the_start_list_and_tpe_goes_on_from_it(search):
    start = [{"model.width": 6, "train": {"lr": 0.02}}, {"model.width": 2}]
    space = write_space(
        model={"name": "tcn", "width": {"low": 2, "high": 9}},
        features=SMALL_FEATURES,
        train={"epochs": 1, "lr": {"low": 0.001, "high": 0.1, "log": True}},
        search={"sampler": "tpe", "startup": 2},
        start=start,
    )
    longer = search(space, HOLD_OUT | {"search.trials": 4}).trials
    assert longer["model.width"][:2].tolist() == [6, 2]
    assert longer["train.lr"][:2].tolist() == pytest.approx([0.02, 0.01])
    first = search(space, HOLD_OUT | {"search.trials": 1})
    assert tbsearch.resume(first.path, search={"trials": 4}).trials.equals(longer)
    pinned = configure(space, {"model.width": 3}).space.sampled.starting_points
    assert [point.params["model.width"] for point in pinned] == [3, 3]


@pytest.mark.parametrize("entry", [{"model.width": 99}, {"model.widht": 2}])
def test_a_start_outside_the_space_is_refused(entry):
    space = write_space(model={"name": "tcn", "width": {"low": 2, "high": 9}}, start=[entry])
    with pytest.raises(tbsearch.InputError, match=r"space.yaml: entry 1 of start has model.wid"):
        configure(space, {})


@pytest.mark.parametrize("gpu", [False, True])
def test_with_a_gpu_auto_also_fine_tunes_the_encoder(search, published, monkeypatch, gpu):
    """The stand-in has one block, and trains on the CPU."""
    monkeypatch.setattr(Machines, "has_gpu", lambda self: gpu)
    keys = {"features.encoder": published / "whisper", "features.layer": 0, "model.blocks": 1}
    keys |= {"train.epochs": 2, "features.kind": "embedding", "search.trials": 5}
    result = search("auto", keys | HOLD_OUT | {"protocol.members": 5})
    assert result.trials["model.name"].tolist() == ["ridge"] * 4 + ["whisper"] * gpu
    assert set(result.trials["status"]) == {"complete"}


def test_a_fine_tuned_encoder_starts_from_its_weights_learns_and_exports(search, hub):
    folder = hub("openai/whisper-base")
    keys = {"features.encoder": folder, "model.name": "whisper", "model.blocks": 1}
    result = search("auto", keys | HOLD_OUT | {"search.trials": 1})
    (trained,) = SavedModel.load(result.folder.model(0)).members[0].states
    before = read_whisper(str(folder))[1]["layers.0.fc1.weight"]
    assert 0 < np.abs(trained["network.layers.0.fc1.weight"] - before).max() < 0.01
    assert result.metrics.loc["auc", "mean"] > 0.85
    assert tbsearch.export(result.path, "model.onnx").largest_difference < 1e-3


@pytest.mark.parametrize(
    "keys", [{"features.layer": 4}, {"train.scale": "minmax"}, {"features.encoder": "yamnet"}]
)
def test_keys_that_rule_out_fine_tuning_leave_the_rest_of_auto(keys):
    keys = {"features.encoder": "openai/whisper-base"} | keys
    assert configure("auto", keys).models == {"ridge", "tcn"}


def test_inner_models_share_out_idle_cores_and_train_the_same(search, monkeypatch):
    space = write_space(
        model={"name": "tcn", "width": 4},
        features=SMALL_FEATURES,
        train={"epochs": 3, "lr": 0.01, "batch_size": 8, "random_crop": 4},
    )
    threads, step = [], InnerModels.step
    monkeypatch.setattr(InnerModels, "step", lambda m, n: threads.append(n) or step(m, n))
    monkeypatch.setattr(trainable, "_SECONDS_WORTH_SHARING", 0)
    alone = search(space)
    assert set(threads) == {1}
    shared = search(space, {"search.parallel": None})
    assert max(threads) == 3  # The test's own, and the two cores of its Ray.
    assert shared.predictions.equals(alone.predictions)


def test_no_network_is_started_that_the_time_left_cannot_hold(search, monkeypatch):
    space = write_space(
        model={"name": "tcn", "width": {"low": 2, "high": 9}},
        features=SMALL_FEATURES,
        train={"epochs": 2, "lr": 0.01},
    )
    monkeypatch.setattr("tbsearch.search.budget.Budget.left", 1e-9)
    result = search(space, HOLD_OUT | {"search.time": "1h"})
    assert len(Journal(Path(result.folder.journal)).trials) == 1
