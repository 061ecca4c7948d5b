import socket
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import ray
import torch
import yaml

from tbsearch import InputError
from tbsearch.config.settings import Settings
from tbsearch.search.execution import autoscaler, capacity
from tbsearch.search.execution.address import cluster_address
from tbsearch.search.execution.trainable import JobTrainable
from tests.helpers import ROOT
from trainables.devices import CONTEXT_BYTES
from trainables.learners.interface import ModelSpec

AWS = yaml.safe_load((ROOT / "cluster.yaml").read_text())


def room_in(monkeypatch, alive, cluster_file=None, **resources):
    monkeypatch.setattr(ray, "nodes", lambda: [{"Alive": True, "Resources": n} for n in alive])
    for module in (autoscaler, capacity):
        monkeypatch.setattr(module, "cluster_file", lambda: cluster_file)
    return capacity.Room(Settings(resources=resources))


def started(room, models):
    """Return what the first of these trials reserve, up to where the cluster is full."""
    reserved = []
    for model in models:
        if not room.is_full(reserved):
            reserved.append(room.needs(model))
    return reserved


@pytest.mark.parametrize(
    ("model", "gpu", "needs", "parallel"),
    [
        ("bilstm", 0.25, {"CPU": 1, "GPU": 0.25}, 8),
        ("bilstm", 0.4, {"CPU": 1, "GPU": 0.4}, 4),
        ("bilstm", 1, {"CPU": 1, "GPU": 1}, 2),
        ("bilstm", 0, {"CPU": 1}, 20),
        ("logistic", 1, {"CPU": 1}, 20),
    ],
)
def test_networks_reserve_their_share_of_a_gpu(monkeypatch, model, gpu, needs, parallel):
    room = room_in(monkeypatch, [{"CPU": 4}, {"CPU": 16, "GPU": 2}], gpu=gpu)
    assert started(room, [model] * 99) == [needs] * parallel


def test_in_one_space_estimators_fill_the_cores_and_networks_the_card(monkeypatch):
    room = room_in(monkeypatch, [{"CPU": 64, "GPU": 1}], gpu=0.25)
    assert started(room, ["ridge"] * 99) == [{"CPU": 1}] * 64
    assert sum("GPU" in each for each in started(room, ["ridge"] * 9 + ["bilstm"] * 9)) == 4


def test_networks_wait_for_a_gpu_node_that_has_dropped_out(monkeypatch):
    monkeypatch.setattr(capacity, "_SECONDS_BETWEEN_COUNTS", -1)
    room = room_in(monkeypatch, alive := [{"CPU": 4}, {"CPU": 4, "GPU": 1}])
    alive.pop()
    assert started(room, ["bilstm"] * 9) == [{"CPU": 1, "GPU": 1}]


def test_a_mac_trains_on_every_core_and_reserves_no_gpu(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    room = room_in(monkeypatch, [{"CPU": 10, "GPU": 1}])
    assert started(room, ["bilstm"] * 99) == [{"CPU": 1}] * 10


def test_only_networks_make_the_aws_cluster_start_its_gpu_nodes(monkeypatch):
    room = room_in(monkeypatch, [{}], AWS, gpu=0.25)
    assert started(room, ["bilstm"] * 99) == [{"CPU": 1, "GPU": 0.25}] * 64
    cores = AWS["available_node_types"]["cpu_worker"]["resources"]["CPU"]
    assert started(room, ["ridge"] * 999) == [{"CPU": 1}] * cores
    with pytest.raises(InputError, match="the most is 48"):
        capacity.require_cores(room_in(monkeypatch, [{}], AWS, cpu=49).needs("bilstm"))


def test_without_a_cpu_node_estimators_start_one_gpu_node_and_fill_it(monkeypatch):
    kinds = {k: v for k, v in AWS["available_node_types"].items() if k != "cpu_worker"}
    file = AWS | {"available_node_types": kinds}
    assert room_in(monkeypatch, [{}], file).parallel(["ridge"]) == 1
    assert room_in(monkeypatch, [{}, {"CPU": 48, "GPU": 4}], file).parallel(["ridge"]) == 48


def test_an_autoscaler_with_unknown_limits_is_asked_for_one_trial_more(monkeypatch):
    assert room_in(monkeypatch, [{}, {"CPU": 8}], {}).parallel(["ridge"]) == 9


@pytest.mark.parametrize(
    ("reserved", "device", "limits"), [({"GPU": 0.25}, "cuda", [0.2]), ({}, "cpu", [])]
)
def test_a_network_keeps_to_its_share_less_its_context(monkeypatch, reserved, device, limits):
    monkeypatch.setattr("trainables.devices.cuda_problem", lambda: None)
    monkeypatch.setattr(torch.cuda, "set_per_process_memory_fraction", (shares := []).append)
    card = SimpleNamespace(total_memory=20 * CONTEXT_BYTES)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    job = SimpleNamespace(spec=SimpleNamespace(model=ModelSpec("bilstm")))
    actor = SimpleNamespace(job=job, resources=reserved)
    JobTrainable._take_device(actor)
    assert (actor.device, shares) == (device, limits)


def test_a_cluster_is_joined_only_while_it_answers(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = "{}:{}".format(*server.getsockname())
        monkeypatch.setenv("RAY_TMPDIR", str(Path.cwd()))
        Path("ray").mkdir()
        Path("ray/ray_current_cluster").write_text(address)
        assert cluster_address() == address
    assert cluster_address() is None
    monkeypatch.setenv("RAY_ADDRESS", address)
    with pytest.raises(InputError, match="does not answer"):
        cluster_address()
