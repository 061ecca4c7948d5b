"""Turns clips of unequal length into padded tensors, wasting little on padding."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from trainables.examples import Array, Clips, lengths_of


@dataclass(frozen=True)
class GroupCost:
    """A cost model that decides how a batch is cut into groups of similar length.

    A CPU pass over n clips padded to t frames costs `t * (n + per_frame) + per_call`. The unit is
    the work on one frame of one clip.
    """

    per_frame: float
    """The overhead of each time step, however many clips the pass has."""
    per_call: float
    """The overhead of each pass. The larger it is, the fewer groups are made."""


def length_groups(lengths: Array, cost: GroupCost) -> list[Array]:
    """Return a batch's positions, cut into the groups of similar length that cost least in all."""
    order = np.argsort(lengths, kind="stable")
    padding = lengths.max() * len(lengths) - lengths.sum()
    # A second group costs at least `per_call`, and can save no more than all the padding.
    if padding <= cost.per_call:
        return [order]
    # Dynamic programming: `cheapest[n]` is the least cost of the n shortest clips, and
    # `last_start[n]` is where the last group begins in the grouping that has this cost.
    cheapest = np.zeros(len(order) + 1)
    last_start = np.zeros(len(order) + 1, int)
    for end in range(1, len(order) + 1):
        # The last group may begin at any clip before `end`. These are its sizes for each such
        # start.
        sizes = np.arange(end, 0, -1)
        longest = lengths[order[end - 1]]
        totals = cheapest[:end] + longest * (sizes + cost.per_frame)
        last_start[end] = totals.argmin()
        cheapest[end] = totals[last_start[end]] + cost.per_call
    # The best groups are read off from the longest clips back to the shortest.
    groups = []
    end = len(order)
    while end > 0:
        groups.append(order[last_start[end] : end])
        end = last_start[end]
    return groups


def random_batches(count: int, size: int, rng: np.random.Generator) -> list[Array]:
    """Return one epoch's batches: the positions below `count`, shuffled and cut to this `size`.

    A last batch of one joins the one before, because batch norm cannot take it. With a `size` of 1,
    every batch is left as it is.
    """
    cuts = [cut for cut in range(size, count, size) if size == 1 or count - cut > 1]
    return np.split(rng.permutation(count), cuts)


def pad(clips: Clips, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return zero-padded clips x time x features on `device`, and the lengths on the CPU.

    The lengths stay there so that code can read them without waiting for a GPU.
    """
    lengths = lengths_of(clips)
    frames = np.zeros((len(clips), lengths.max(), clips[0].shape[1]), np.float32)
    for row, clip in zip(frames, clips, strict=True):
        row[: len(clip)] = clip
    return send(torch.from_numpy(frames), device), torch.from_numpy(lengths)


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device without waiting for the work queued on it."""
    if device.type == "cuda":
        # Only a copy from pinned (page-locked) memory can run in the background.
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Return a context that suspends mixed precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def valid_frames(lengths: Tensor, frames: Tensor) -> Tensor:
    """Return a clips x time mask that is true where `frames` is not padding."""
    return send(torch.arange(frames.shape[1]) < lengths[:, None], frames.device)


def frame_places(lengths: Tensor, frames: Tensor) -> Tensor:
    """Return the indices of the frames that are not padding, with clips and time flattened."""
    valid = torch.arange(frames.shape[1]) < lengths[:, None]
    return send(valid.flatten().nonzero()[:, 0], frames.device)


def fit_length(frames: Tensor, length: int) -> Tensor:
    """Cut or zero-pad the time axis of clips x time x features to exactly `length`."""
    # The pairs of amounts begin with the last axis, and a negative amount cuts.
    return torch.nn.functional.pad(frames, (0, 0, 0, length - frames.shape[1]))
