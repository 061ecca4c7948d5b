"""No GPU is needed: torch's answers about one are faked."""

import warnings
from types import SimpleNamespace

import pytest
import torch

from trainables.catalogue import SHIPPED
from trainables.devices import CardError, cuda_problem, has_bfloat16, torch_device
from trainables.learners.rehearsal import FAMILIES


@pytest.fixture
def card(monkeypatch):
    def fake(available=True, error=None, capability=(8, 0)):
        def ones(*shape, device):
            if error:
                raise RuntimeError(error)
            return torch.zeros(shape)

        monkeypatch.setattr(torch.version, "cuda", "13.0")
        monkeypatch.setattr(torch, "ones", ones)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: available)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: capability)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "Tesla V100")

    cuda_problem.cache_clear()
    yield fake
    cuda_problem.cache_clear()


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ({"available": False}, "driver of version 580"),
        (
            {"error": "no kernel image", "capability": (7, 0)},
            "V100. Install its build for CUDA 12.6",
        ),
    ],
)
def test_a_gpu_that_cannot_compute_is_not_used_and_the_remedy_is_named(card, fault, remedy):
    card(**fault)
    assert torch_device(gpu=True) == "cpu" and remedy in cuda_problem()


@pytest.mark.parametrize("capability", [(7, 0), (8, 0)])
def test_a_card_that_is_full_is_an_error_that_is_not_remembered(card, capability):
    card(error="CUDA error: out of memory", capability=capability)
    with pytest.raises(CardError, match="out of memory"):
        torch_device(gpu=True)
    card()
    assert torch_device(gpu=True) == "cuda"


@pytest.mark.parametrize(("major", "has_it"), [(7, False), (8, True)])
def test_an_imitation_of_bfloat16_does_not_count(card, monkeypatch, major, has_it):
    card()
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(major=major))
    monkeypatch.setattr(torch.cuda, "_check_bf16_tensor_supported", lambda _: True)
    assert torch.cuda.is_bf16_supported() and has_bfloat16("cuda") == has_it


def test_a_card_that_cuda_has_lost_is_not_taken_for_an_old_driver(card, monkeypatch):
    card()
    reason = "CUDA initialization: Unexpected error from cudaGetDeviceCount()"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: warnings.warn(reason, stacklevel=1))
    with pytest.raises(CardError, match="Unexpected error"):
        cuda_problem()


def test_the_doctor_rehearses_every_shipped_network():
    assert set(FAMILIES) == {name for name, path in SHIPPED.items() if ".networks." in path}


def test_a_gpu_that_works_is_used_at_full_precision(card):
    card()
    torch.backends.cudnn.allow_tf32 = True
    assert (torch_device(gpu=False), torch_device(gpu=True)) == ("cpu", "cuda")
    assert not torch.backends.cudnn.allow_tf32
