from types import SimpleNamespace

import pytest
import ray
import torch

from tbsearch.search.experiment import Runner
from tbsearch.search.trainable import JobTrainable
from tbsearch.settings import Settings


@pytest.mark.parametrize(
    ("model", "gpu", "needs", "parallel"),
    [
        ("bilstm", 0.25, {"CPU": 1, "GPU": 0.25}, 8),
        ("bilstm", 1, {"CPU": 1, "GPU": 1}, 2),
        ("bilstm", 0, {"CPU": 1}, 20),
        ("logistic", 1, {"CPU": 1}, 20),
    ],
)
def test_networks_reserve_their_share_of_a_gpu(monkeypatch, model, gpu, needs, parallel):
    nodes = [{"CPU": 4}, {"CPU": 16, "GPU": 2}]
    monkeypatch.setattr(ray, "nodes", lambda: [{"Alive": True, "Resources": n} for n in nodes])
    runner = Runner(Settings(resources={"gpu": gpu}), {model}, ())
    assert (runner.needs, runner.parallel) == (needs, parallel)


@pytest.mark.parametrize(("given", "device"), [([1], "cuda"), ([], "cpu")])
def test_a_network_uses_a_gpu_only_if_ray_gave_it_one(monkeypatch, given, device):
    monkeypatch.setattr(ray, "get_gpu_ids", lambda: given)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    job = SimpleNamespace(assignment=SimpleNamespace(model=SimpleNamespace(name="bilstm")))
    assert JobTrainable._device(SimpleNamespace(job=job)) == device
