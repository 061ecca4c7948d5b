"""Optimisers, and the state of modules and optimisers as plain arrays."""

from collections import defaultdict

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from trainables.examples import State
from trainables.recipe import Recipe


def make_optimizer(parameters: list[nn.Parameter], recipe: Recipe) -> Optimizer:
    """Return the recipe's optimiser. The caller sets its learning rate before each step."""
    # These are the decays of the running means of the gradient (torch's default) and of its square.
    betas = (0.9, recipe.beta2)
    decay = recipe.weight_decay
    # `fused` and `foreach` both update all parameters in a few calls, which is faster. RMSprop and
    # Adamax have only `foreach`. On other devices, such as torch's `meta`, neither is used.
    fused = parameters[0].device.type in ("cpu", "cuda")
    if recipe.optimizer == "rmsprop":
        return torch.optim.RMSprop(parameters, weight_decay=decay, foreach=fused)
    if recipe.optimizer == "adamax":
        return torch.optim.Adamax(parameters, betas=betas, weight_decay=decay, foreach=fused)
    adam = torch.optim.AdamW if recipe.optimizer == "adamw" else torch.optim.Adam
    return adam(parameters, betas=betas, weight_decay=decay, fused=fused)


def module_state(module: nn.Module) -> State:
    """Return a copy of a module's state dict as NumPy arrays."""
    return {name: value.cpu().numpy().copy() for name, value in module.state_dict().items()}


def load_module(module: nn.Module, state: State, partial: bool = False) -> None:
    """Load every array in `state` into the module.

    Unless `partial`, every weight of the module must be among them.
    """
    tensors = {name: torch.tensor(value) for name, value in state.items()}
    # A strict load raises by itself. A partial one only lists the names that the module lacks.
    unexpected = module.load_state_dict(tensors, strict=not partial).unexpected_keys
    if unexpected:
        raise ValueError(f"the weights do not fit the network: it has no {unexpected[0]}")


def optimizer_state(optimizer: Optimizer) -> State:
    """Return a copy of an optimiser's state, under keys of the form `PARAMETER_INDEX.NAME`."""
    state: State = {}
    for index, tensors in optimizer.state_dict()["state"].items():
        for name, tensor in tensors.items():
            state[f"{index}.{name}"] = tensor.cpu().numpy().copy()
    return state


def load_optimizer(optimizer: Optimizer, state: State) -> None:
    """Restore what `optimizer_state` returned."""
    by_parameter: dict[int, dict[str, Tensor]] = defaultdict(dict)
    for key, value in state.items():
        index, name = key.split(".")
        # `make_optimizer` puts all the parameters in one group.
        parameter = optimizer.param_groups[0]["params"][int(index)]
        tensor = torch.tensor(value)
        if tensor.ndim > 0:
            # This is a running mean, and not the count of steps. Fused optimisers assume that
            # it has the parameter's layout in memory.
            tensor = torch.empty_like(parameter).copy_(tensor)
        by_parameter[int(index)][name] = tensor
    optimizer.load_state_dict({**optimizer.state_dict(), "state": dict(by_parameter)})
