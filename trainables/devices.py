"""Whether torch can really use the GPU, and what its errors say of the card.

"Card" means a GPU. Several trials may use one card, and a `share` is one trial's fraction of it.
torch is imported inside the functions, so that a search of estimators need not load it.
"""

import gc
import sys
import warnings
from functools import cache

_OLDEST_CAPABILITY = (7, 5)
"""The compute capability of the oldest cards that CUDA 13 supports."""
CONTEXT_BYTES = 600 * 2**20
"""What a process needs on a card for CUDA itself. torch's limit on memory does not count it."""
_HARDWARE_ERRORS = ("ECC error", "NVLink error", "or a hardware error", "busy or unavailable")
"""Parts of the messages of CUDA errors that are the card's fault, and never the model's."""
_STICKY_ERRORS = (
    "illegal memory access",
    "illegal instruction",
    "misaligned address",
    "device-side assert triggered",
    "hardware stack error",
    "invalid program counter",
    "launch failure",
    "launch timed out",
    "CUDA error: unknown error",
    "STATUS_EXECUTION_FAILED",
    "STATUS_INTERNAL_ERROR",
)
"""Parts of the messages of errors after which CUDA stays unusable until the process ends."""
_MEMORY_ERRORS = (
    "CUDA out of memory",
    "error: out of memory",
    "STATUS_ALLOC_FAILED",
    "STATUS_NOT_INITIALIZED",  # cuDNN and cuBLAS say this if they have no room to start.
)
"""Parts of the messages of errors that mean that the card's memory ran out."""
_LEAST_ROOM = 0.75
"""A card is too full if it cannot give a process this fraction of its `_allowance`."""


class CardError(RuntimeError):
    """The card fails at the simplest operation, although this torch is able to drive it."""


def has_cuda_platform() -> bool:
    """Return whether this operating system can have a CUDA card, which macOS cannot.

    On a Mac, Ray counts Apple's GPU, which we do not train on.
    """
    return sys.platform != "darwin"


def torch_device(gpu: bool) -> str:
    """Return "cuda" if this process was given a `gpu` that works, else "cpu"."""
    return "cuda" if gpu and cuda_problem() is None else "cpu"


@cache
def cuda_problem() -> str | None:
    """Return why this torch cannot drive the GPU, with the remedy, or None if it can.

    Before returning None, set the GPU to compute in full float32. Raise `CardError` if the
    installation is right and the card fails.
    """
    import torch

    if torch.version.cuda is None:
        return "This torch was built without CUDA."
    with warnings.catch_warnings(record=True, action="always") as caught:
        if not torch.cuda.is_available():
            # torch gives the reason only as a warning. If CUDA failed to start, and not because the
            # driver is "too old", the card is at fault. Otherwise a newer driver is the remedy.
            for warning in caught:
                reason = str(warning.message)
                if reason.startswith("CUDA initialization") and "too old" not in reason:
                    raise CardError(reason)
            cuda_major = int(torch.version.cuda.split(".")[0])
            # These are NVIDIA's oldest drivers for CUDA 13 and for CUDA 12.
            driver = 580 if cuda_major >= 13 else 525
            return f"CUDA {torch.version.cuda} needs an NVIDIA driver of version {driver} or later."
        try:
            # Try an operation: torch also calls a card "available" if it has no kernels for it.
            (torch.ones(2, 2, device="cuda") @ torch.ones(2, 2, device="cuda")).sum().item()
        except RuntimeError as error:
            is_old_card = torch.cuda.get_device_capability() < _OLDEST_CAPABILITY
            if is_old_card and not _is_out_of_memory(error):
                return (
                    f"This torch has no kernels for a {torch.cuda.get_device_name()}. Install its "
                    "build for CUDA 12.6 (cu126), as docs/clusters.md shows."
                )
            raise CardError(f"A first operation failed: {str(error).splitlines()[0]}") from error
    # By default, cuDNN rounds the inputs of convolutions and LSTMs to the TF32 format, which keeps
    # only ten bits of precision.
    torch.backends.cudnn.allow_tf32 = False
    torch.backends.cuda.matmul.allow_tf32 = False
    return None


def has_bfloat16(device: str) -> bool:
    """Return whether a device computes in bfloat16. Cards before Ampere only imitate it, slowly."""
    import torch

    return device != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)


def keep_to_share(share: float) -> None:
    """Limit this process to a share of its card's memory, with its CUDA context inside that.

    A trial that outgrows its share must fail itself, and not a neighbour on the card.
    """
    import torch

    # Ray shows a worker only the card that it was given, so that card has the number 0.
    total = torch.cuda.get_device_properties(0).total_memory
    torch.cuda.set_per_process_memory_fraction(_allowance(share, total))


def free_card_memory() -> None:
    """Release the card's memory that torch has cached, unless CUDA no longer works here."""
    import torch

    # Tensors in reference cycles hold their memory until they are collected.
    gc.collect()
    try:
        torch.cuda.empty_cache()
    except RuntimeError:
        return


def shows_a_bad_card(error: Exception, share: float) -> bool:
    """Return whether an error is the card's: it is broken, or other programs have filled it."""
    if isinstance(error, CardError) or any(text in str(error) for text in _HARDWARE_ERRORS):
        return True
    if not _is_out_of_memory(error):
        return False
    try:
        # Running out of memory is the model's fault, unless the card lacks the room that this
        # process was promised.
        room, total = room_on_card()
    except (RuntimeError, AssertionError):
        # CUDA cannot even start: there is no room for a context, or torch asserts that it has no
        # CUDA.
        return True
    return room / total < _LEAST_ROOM * _allowance(share, total)


def admits_one_process(error: Exception) -> bool:
    """Return whether an error suggests that the card is set to serve one process at a time.

    A second process gets this error from such a card, so trials cannot share it.
    """
    return "busy or unavailable" in str(error)


def spoils_the_process(error: Exception) -> bool:
    """Return whether, after this error, every CUDA call in this process will fail.

    Either the card or the model may be the cause.
    """
    return isinstance(error, RuntimeError) and any(text in str(error) for text in _STICKY_ERRORS)


def room_on_card() -> tuple[int, int]:
    """Return the bytes that are free or that torch holds for this process, and the card's size."""
    import torch

    free, total = torch.cuda.mem_get_info()
    return free + torch.cuda.memory_reserved(), total


def _allowance(share: float, total_bytes: int) -> float:
    """Return the fraction of a card that a process with this `share` may fill with tensors.

    That is the share less CUDA's own memory, but at least a quarter of the share, so that a small
    share of a small card does not come to nothing.
    """
    return max(share - CONTEXT_BYTES / total_bytes, share / 4)


def _is_out_of_memory(error: Exception) -> bool:
    return any(text in str(error) for text in _MEMORY_ERRORS)
