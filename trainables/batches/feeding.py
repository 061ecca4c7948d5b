"""Prepares clips for a network's trainable part.

A network's trunk is its frozen first layers, if it has any. Their output for a clip never changes,
so it can be cached.
"""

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
"""The limit on the trunk outputs that all the models of one trial keep."""


class StagedNetwork(Protocol):
    """The part of `trainables.network.Network` that a feeder uses."""

    frozen: list[nn.Module]
    group_cost: GroupCost | None

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]: ...

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor: ...


class Feeder:
    """Scales and augments clips, runs the trunk on them, and has the network embed them.

    `shared` is the dictionary that a trial's inner models have in common (`TrialContext.shared`).
    It holds the caches of trunk outputs, and under "bytes" the size of all outputs that were
    offered to them.
    """

    def __init__(
        self, network: StagedNetwork, scaler: Scaler, device: torch.device, shared: dict[Any, Any]
    ) -> None:
        self.network = network
        self.scaler = scaler
        self.device = device
        self.shared = shared
        # Inner models with the same trunk and scaling share its outputs. The cache maps the id of
        # a clip to that clip and its output.
        self._trunk_cache: dict[int, tuple[Array, Array]] = shared.setdefault(
            self._fingerprint(), {}
        )

    def prepare(
        self, clips: Clips, augment: Callable[[Array], Array] | None = None, seen_again: bool = True
    ) -> Clips:
        """Return the clips scaled, augmented if asked, and passed through any frozen trunk.

        `seen_again` says that the same arrays will come again, so their outputs are worth caching.
        """
        # An augmented clip is different each time, so its output is never cached.
        if augment:
            return self._trunk([augment(self.scaler(clip)) for clip in clips])
        if self.network.frozen and seen_again:
            return [self._cached_trunk(clip) for clip in clips]
        # One call scales all the clips, which are then split apart again.
        scaled = self.scaler(np.concatenate(clips))
        return self._trunk(unpack(scaled, lengths_of(clips)))

    def groups(self, clips: Clips) -> list[Array]:
        """Return the groups of positions in which to run a batch.

        Padding costs a GPU little, so there the batch stays whole.
        """
        if self.network.group_cost is None or self.device.type != "cpu":
            return [np.arange(len(clips))]
        return length_groups(lengths_of(clips), self.network.group_cost)

    def embed(self, clips: Clips) -> tuple[Tensor, Array]:
        """Return the embeddings of clips from `prepare`, and the order of the clips among them.

        Grouping by length reorders the clips. The second result lists their positions in `clips`.
        """
        groups = self.groups(clips)
        embeddings = []
        for group in groups:
            group_clips = [clips[position] for position in group]
            embeddings.append(self.network.embed(*pad(group_clips, self.device)))
        return torch.cat(embeddings), np.concatenate(groups)

    def _cached_trunk(self, clip: Array) -> Array:
        """Return the trunk's output for a clip, caching it while there is room."""
        if id(clip) in self._trunk_cache:
            _, output = self._trunk_cache[id(clip)]
            return output
        # Each clip is run alone, so that rounding does not depend on which others were not cached.
        (output,) = self._trunk([self.scaler(clip)])
        self.shared["bytes"] = self.shared.get("bytes", 0) + output.nbytes
        if self.shared["bytes"] <= _MOST_BYTES_CACHED:
            # Holding the clip keeps its id from being reused.
            self._trunk_cache[id(clip)] = (clip, output)
        return output

    @torch.no_grad()
    def _trunk(self, clips: Clips) -> Clips:
        """Return each clip's trunk output without padding, or the clips if there is no trunk."""
        if not self.network.frozen:
            return clips
        # The output may be cached and then used for scoring, which is always in full precision.
        with full_precision(self.device):
            values, lengths = self.network.trunk(*pad(clips, self.device))
        outputs = values.float().cpu().numpy()
        return [output[:length] for output, length in zip(outputs, lengths.tolist(), strict=True)]

    def _fingerprint(self) -> str:
        """Return a digest of all that decides the trunk's output: its weights and the scaling."""
        trunk = module_state(torch.nn.ModuleList(self.network.frozen))
        return state_digest(trunk | self.scaler.state())
