"""What every encoder offers, and how clips of any length are fed to one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import soxr

from tbsearch.features.config import FeatureConfig
from trainables.examples import Array

SHORTEST_SECONDS = 0.1
"""The length to which clips are padded: a first convolution needs a few hundred samples."""
LONGEST_SECONDS = 30
AS_GIVEN = "@as-given"
"""After a module's name: neither resample nor cut its input, as formats 1 and 2 did not."""


class AudioEncoder(ABC):
    """Can be pickled, so that workers need none of its files."""

    digest: str
    """Names the weights in the cache, so that new ones under an old name are embedded anew."""
    revision: str | None = None
    """The commit, if it came from a hub."""
    layers: range
    """The values that `features.layer` may take, besides -1 for the last."""
    sample_rate: int | None = None
    """The rate to which audio is resampled for it; None if it takes any."""
    window: int | None = None
    """The samples that it always takes, if its input has a fixed length."""
    traceable = False
    """Whether it is a `TraceableEncoder`, and so can be exported and costed."""

    @property
    def weights_digest(self) -> str:
        """Names the weights in a saved model, and so must not change with a library's version."""
        return self.digest

    def features_digest(self, config: FeatureConfig) -> str:
        """Return `digest`, with whatever else of the encoder decides these features."""
        return self.digest

    @abstractmethod
    def forward(self, samples: Array) -> list[Array]:
        """Return steps x width for each layer. Samples are at most `window`, if there is one."""

    def forward_batch(
        self, pieces: Sequence[Array], source_rate: int, deepest: int
    ) -> Iterator[list[Array]]:
        """Do as `forward` for each piece, at least up to the `deepest` layer.

        The pieces were resampled from `source_rate`.
        """
        return map(self.forward, pieces)

    def to(self, device: str) -> None:  # noqa: B027
        """Move the model to `cpu` or `cuda`."""

    def number(self, layer: int | None) -> int:
        """Return the layer that a value of `features.layer` means."""
        return self.layers[-1] if layer is None or layer == -1 else layer

    def source_rate(self, config: FeatureConfig) -> int:
        """Return the rate that samples are taken to have. Without upsampling, they play faster."""
        return (
            config.sample_rate
            if config.upsample
            else max(config.sample_rate, self.sample_rate or 0)
        )

    def piece_lengths(self, rate: int) -> tuple[int, int]:
        """Return the samples into which a clip is cut, and the fewest that the model is given."""
        return self.window or LONGEST_SECONDS * rate, self.window or round(SHORTEST_SECONDS * rate)

    def all_layers(self, clips: Sequence[Array], rate: int, deepest: int) -> list[list[Array]]:
        """Return each clip's steps for each layer to the `deepest`, less those of padding alone."""
        own_rate = self.sample_rate or rate
        size, fewest = self.piece_lengths(own_rate)
        pieces = list[Array]()
        owners = list[int]()
        for owner, clip in enumerate(clips):
            samples = self.resampled(clip, rate)
            pieces += [samples[start : start + size] for start in range(0, len(samples), size)]
            owners += [owner] * (len(pieces) - len(owners))
        shortest = min(round(SHORTEST_SECONDS * own_rate), size)
        outputs = self.forward_batch([padded(piece, shortest) for piece in pieces], rate, deepest)
        parts: list[list[list[Array]]] = [[] for _ in clips]
        for owner, piece, layers in zip(owners, pieces, outputs, strict=True):
            share = min(len(piece) / fewest, 1)
            # Copied, since a short clip's padding can be sixty times its size.
            heard = [steps[: math.ceil(share * len(steps))] for steps in layers[: deepest + 1]]
            parts[owner].append([steps.copy() for steps in heard])
        return [list(map(np.concatenate, zip(*own, strict=True))) for own in parts]

    def plain_outputs(self, clips: Sequence[Array], rate: int) -> list[Array]:
        """Return the last layer as the model gives it, for when `features.layer` is not set."""
        return [layers[-1] for layers in self.all_layers(clips, rate, self.layers[-1])]

    def resampled(self, samples: Array, rate: int) -> Array:
        if self.sample_rate is None or self.sample_rate == rate:
            return samples
        return padded(soxr.resample(samples, rate, self.sample_rate), 1)


def padded(samples: Array, length: int) -> Array:
    """Return the samples with zeros after them, up to `length`."""
    return np.pad(samples, (0, max(length - len(samples), 0)))
