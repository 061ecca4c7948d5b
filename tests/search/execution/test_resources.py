import socket
import sys
from types import SimpleNamespace

import pytest
import ray
import torch
from ray._private import utils

from tbsearch import InputError
from tbsearch.search.execution import capacity
from tbsearch.search.execution.runtime import cluster_address
from tbsearch.search.execution.worker import Worker
from tbsearch.settings import ResourceSettings
from trainables.learners.interface import ModelSpec


def pretend(monkeypatch, alive, launchable=()):
    monkeypatch.setattr(ray, "nodes", lambda: [{"Alive": True, "Resources": n} for n in alive])
    monkeypatch.setattr(capacity, "launchable", lambda: list(launchable))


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
    pretend(monkeypatch, [{"CPU": 4}, {"CPU": 16, "GPU": 2}])
    assert capacity.trial_needs(ResourceSettings(gpu=gpu), {model}) == needs
    assert capacity.capacity(needs) == parallel


def test_a_mac_trains_on_every_core_and_reserves_no_gpu(monkeypatch):
    pretend(monkeypatch, [{"CPU": 10, "GPU": 1}])
    monkeypatch.setattr(sys, "platform", "darwin")
    assert capacity.capacity(capacity.trial_needs(ResourceSettings(), {"bilstm"})) == 10


def test_nodes_that_the_autoscaler_could_add_count(monkeypatch):
    pretend(monkeypatch, [{}], [({}, 1), ({"CPU": 48, "GPU": 4}, 4)])
    needs = capacity.trial_needs(ResourceSettings(gpu=0.25), {"bilstm"})
    assert (needs["GPU"], capacity.capacity(needs)) == (0.25, 64)
    with pytest.raises(InputError, match="the most is 48"):
        capacity.trial_needs(ResourceSettings(cpu=49), {"bilstm"})


@pytest.mark.parametrize(("given", "device", "limits"), [([1], "cuda", [0.25]), ([], "cpu", [])])
def test_a_network_keeps_to_the_share_of_a_gpu_that_ray_gave_it(monkeypatch, given, device, limits):
    monkeypatch.setattr(ray, "get_gpu_ids", lambda: given)
    monkeypatch.setattr("trainables.devices.cuda_problem", lambda: None)
    monkeypatch.setattr(torch.cuda, "set_per_process_memory_fraction", (shares := []).append)
    job = SimpleNamespace(spec=SimpleNamespace(model=ModelSpec("bilstm")))
    actor = SimpleNamespace(job=job, setup=SimpleNamespace(gpu_share=0.25))
    Worker._take_device(actor)
    assert (actor.device, shares) == (device, limits)


def test_a_cluster_is_joined_only_while_it_answers(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS")
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = "{}:{}".format(*server.getsockname())
        monkeypatch.setattr(utils, "read_ray_address", lambda: address)
        assert cluster_address() == address
    assert cluster_address() is None
    monkeypatch.setenv("RAY_ADDRESS", address)
    with pytest.raises(InputError, match="does not answer"):
        cluster_address()
