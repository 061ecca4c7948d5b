"""Counts what torch does, call by call. torch's own counter misses fused recurrent layers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


@dataclass(frozen=True)
class Operation:
    """One call of a torch function."""

    flops: int
    """The arithmetic of a matrix product, a convolution or a transform; 0 for anything else."""
    inputs: list[Tensor]
    """The tensors among the call's arguments."""
    result: Any


class OperationCounter(TorchFunctionMode):
    """Lists the operations on tensors that are made within its `with` block.

    In that block, torch hands every call of one of its functions to `__torch_function__`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        arguments = (*args, *kwargs.values())
        inputs = [argument for argument in arguments if isinstance(argument, Tensor)]
        flops = _flops(function.__name__, arguments, result)
        self.operations.append(Operation(flops, inputs, result))
        return result


def _flops(name: str, arguments: Any, result: Any) -> int:
    """Return the multiplications and additions in one call of the torch function `name`.

    Each term of a dot product counts as 2: a multiplication and an addition.
    """
    if name in ("linear", "conv1d", "conv2d"):
        # The second argument is the weights, whose first axis is the output channel.
        weights_per_output = arguments[1][0].numel()
        return int(2 * result.numel() * weights_per_output)
    if name in ("matmul", "__matmul__"):
        inner_size = arguments[0].shape[-1]
        return int(2 * result.numel() * inner_size)
    if name == "fft_rfft":
        # It is exported as two matrix products, one with cosines and one with sines.
        samples = arguments[0].shape[-1]
        return int(4 * result.numel() * samples)
    if name == "scaled_dot_product_attention":
        # There are two matrix products: queries with keys, and the attention weights with values.
        keys = arguments[1].shape[-2]
        return int(4 * result.numel() * keys)
    if name in ("lstm", "gru"):
        # The third argument lists the parameters. Each entry of its matrices is used once per
        # frame, and the biases are not counted.
        weights = sum(parameter.numel() for parameter in arguments[2] if parameter.ndim == 2)
        frames = arguments[0].shape[:2].numel()
        return int(2 * frames * weights)
    return 0
