"""Counts what torch does, call by call. Its own counter misses fused recurrent layers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


@dataclass(frozen=True)
class Operation:
    flops: int
    """Those of a matrix product, a convolution or a transform; 0 for anything else."""
    inputs: list[Tensor]
    result: Any


class OperationCounter(TorchFunctionMode):
    """Lists the operations on tensors within its block."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, given: Any = (), options: Any = None
    ) -> Any:
        result = function(*given, **(options or {}))
        arguments = (*given, *(options or {}).values())
        inputs = [each for each in arguments if isinstance(each, Tensor)]
        flops = _flops(function.__name__, arguments, result)
        self.operations.append(Operation(flops, inputs, result))
        return result


def _flops(name: str, given: Any, result: Any) -> int:
    if name in ("linear", "conv1d", "conv2d"):
        return int(2 * result.numel() * given[1][0].numel())
    if name in ("matmul", "__matmul__"):
        return int(2 * result.numel() * given[0].shape[-1])
    if name == "fft_rfft":  # It is exported as two matrix products.
        return int(4 * result.numel() * given[0].shape[-1])
    if name == "scaled_dot_product_attention":
        return int(4 * result.numel() * given[1].shape[-2])
    if name in ("lstm", "gru"):
        weights = sum(each.numel() for each in given[2] if each.ndim == 2)
        return int(2 * given[0].shape[:2].numel() * weights)
    return 0
