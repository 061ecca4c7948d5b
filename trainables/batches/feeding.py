"""Prepares clips for a network's trainable part."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from trainables.batches.batching import GroupCost, full_precision, length_groups, pad
from trainables.batches.scaling import Scaler
from trainables.examples import Array, Clips, lengths_of, state_digest, unpack
from trainables.torch_state import module_state

_MOST_BYTES_CACHED = 4 * 2**30


class StagedNetwork(Protocol):
    """The part of `trainables.network.Network` that a feeder uses."""

    frozen: list[nn.Module]
    group_cost: GroupCost | None

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]: ...

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor: ...


class Feeder:
    """Scales and augments clips, and runs the frozen trunk once for each."""

    def __init__(
        self, network: StagedNetwork, scaler: Scaler, device: torch.device, shared: dict[Any, Any]
    ) -> None:
        self.network = network
        self.scaler = scaler
        self.device = device
        self.shared = shared
        # Inner models with the same trunk and scaling share its outputs.
        self.known: dict[int, tuple[Array, Array]] = shared.setdefault(self._fingerprint(), {})

    def prepare(
        self, clips: Clips, augment: Callable[[Array], Array] | None = None, seen_again: bool = True
    ) -> Clips:
        """Return the clips scaled, augmented if asked, and passed through any frozen trunk."""
        if augment:
            return self._trunk([augment(self.scaler(clip)) for clip in clips])
        if not (self.network.frozen and seen_again):
            return self._trunk(unpack(self.scaler(np.concatenate(clips)), lengths_of(clips)))
        return [self._cached_trunk(clip) for clip in clips]

    def groups(self, clips: Clips) -> list[Array]:
        """Return the groups of positions in which to run a batch.

        A GPU does not mind padding, so there the batch stays whole.
        """
        if self.network.group_cost is None or self.device.type != "cpu":
            return [np.arange(len(clips))]
        return length_groups(lengths_of(clips), self.network.group_cost)

    def embed(self, clips: Clips) -> tuple[Tensor, Array]:
        """Return the embeddings of prepared clips, and the position in `clips` of each."""
        groups = self.groups(clips)
        parts = [self.network.embed(*pad([clips[i] for i in g], self.device)) for g in groups]
        return torch.cat(parts), np.concatenate(groups)

    def _cached_trunk(self, clip: Array) -> Array:
        """Return the trunk's output for a clip, caching it while there is room."""
        if id(clip) in self.known:
            return self.known[id(clip)][1]
        # One at a time: rounding must not depend on which clips happened to be new.
        (output,) = self._trunk([self.scaler(clip)])
        self.shared["bytes"] = self.shared.get("bytes", 0) + output.nbytes
        if self.shared["bytes"] <= _MOST_BYTES_CACHED:
            self.known[id(clip)] = clip, output  # Holding the clip keeps its id from being reused.
        return output

    @torch.no_grad()
    def _trunk(self, clips: Clips) -> Clips:
        if not self.network.frozen:
            return clips
        with full_precision(self.device):  # The output is kept, and scoring uses it too.
            values, lengths = self.network.trunk(*pad(clips, self.device))
        outputs = values.float().cpu().numpy()
        return [output[:length] for output, length in zip(outputs, lengths.tolist(), strict=True)]

    def _fingerprint(self) -> str:
        trunk = module_state(torch.nn.ModuleList(self.network.frozen))
        return state_digest(trunk | self.scaler.state())
