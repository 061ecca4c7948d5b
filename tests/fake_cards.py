"""NVIDIA cards that compute on the CPU, and fail with the errors that torch gives for real ones.

`FAKE_CARDS` lists each card's condition, as in `full,good`. As with real cards, a process has the
first that `CUDA_VISIBLE_DEVICES` shows it. Each process that uses one says so in `FAKE_CARDS_LOG`.
"""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

MEMORY = 16 * 2**30
FULL = torch.AcceleratorError("CUDA error: out of memory\nCUDA kernel errors might be reported")
ILLEGAL = torch.AcceleratorError("CUDA error: an illegal memory access was encountered")
ECC = torch.AcceleratorError("CUDA error: uncorrectable ECC error encountered")


def conditions():
    return os.environ["FAKE_CARDS"].split(",")


def number():
    return int(os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0])


def condition():
    return conditions()[number()]


class OnTheCpu(TorchFunctionMode):
    """`illegal` and `ecc` cards pass simple tests, and fail for good once they train."""

    is_in_use = False
    sticky_error = None

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.device:
            return function(*args, **kwargs or {})
        if function is torch.Tensor.pin_memory:
            return args[0]
        args, kwargs = tree_map(self._to_cpu, (args, kwargs or {}))
        if self.is_in_use and function is torch.Tensor.backward:
            self.sticky_error = {"illegal": ILLEGAL, "ecc": ECC}.get(condition())
        if self.sticky_error:
            raise self.sticky_error
        return function(*args, **kwargs)

    def _to_cpu(self, value):
        if not (isinstance(value, str | torch.device) and str(value).startswith("cuda")):
            return value
        if condition() == "full":
            raise FULL
        if not self.is_in_use:
            self.is_in_use = True
            with Path(os.environ["FAKE_CARDS_LOG"]).open("a") as log:
                print(number(), os.getpid(), file=log)
        return "cpu"


def _memory():
    if condition() == "full":
        raise FULL
    return MEMORY - 2**29, MEMORY


def install():
    card = SimpleNamespace(name="Tesla T4", total_memory=MEMORY, major=7)
    fakes = {
        "is_available": lambda: True,
        "device_count": lambda: len(conditions()),
        "current_device": lambda: 0,
        "get_device_properties": lambda device=None: card,
        "get_device_capability": lambda device=None: (7, 5),
        "get_device_name": lambda device=None: card.name,
        "mem_get_info": _memory,
        "memory_reserved": lambda: 0,
        "set_per_process_memory_fraction": lambda fraction: None,
    }
    for name, fake in fakes.items():
        setattr(torch.cuda, name, fake)
    torch.accelerator.current_accelerator = lambda check_available=False: None  # For optimisers.
    torch.version.cuda = "13.0"
    OnTheCpu().__enter__()


if __name__ == "__main__":  # The command line, on a workstation with these cards.
    from tbsearch.cli.main import main
    from tbsearch.search.execution import runtime

    install()
    options = runtime._this_machine() | {"num_gpus": len(conditions())}
    options["runtime_env"] = {"worker_process_setup_hook": "tests.fake_cards.install"}
    runtime._this_machine = lambda: options
    print("driver", os.getpid())
    sys.exit(main())
