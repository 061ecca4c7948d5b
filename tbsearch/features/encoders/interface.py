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
"""A module whose name ends in this gets its input uncut and unresampled, as in formats 1 and 2."""


class AudioEncoder(ABC):
    """A frozen model that embeds audio. It can be pickled, so workers need none of its files."""

    digest: str
    """Names the weights in the cache, so that new ones under an old name are embedded anew."""
    revision: str | None = None
    """The commit of the weights, if they came from a hub."""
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
        if config.upsample:
            return config.sample_rate
        return max(config.sample_rate, self.sample_rate or 0)

    def piece_lengths(self, rate: int) -> tuple[int, int]:
        """Return the most samples in a piece of a clip, and the fewest that the model is given."""
        if self.window:
            return self.window, self.window
        return LONGEST_SECONDS * rate, round(SHORTEST_SECONDS * rate)

    def all_layers(self, clips: Sequence[Array], rate: int, deepest: int) -> list[list[Array]]:
        """Return each clip's steps x width for each layer, up to the `deepest`.

        A long clip is embedded in pieces. Steps that cover only padding are left out.
        """
        encoder_rate = self.sample_rate or rate
        longest, padded_length = self.piece_lengths(encoder_rate)
        pieces: list[Array] = []
        clip_of_piece: list[int] = []
        for clip_number, clip in enumerate(clips):
            samples = self.resampled(clip, rate)
            for start in range(0, len(samples), longest):
                pieces.append(samples[start : start + longest])
                clip_of_piece.append(clip_number)

        shortest = min(round(SHORTEST_SECONDS * encoder_rate), longest)
        outputs = self.forward_batch([padded(piece, shortest) for piece in pieces], rate, deepest)
        outputs_by_clip: list[list[list[Array]]] = [[] for _ in clips]
        for clip_number, piece, layers in zip(clip_of_piece, pieces, outputs, strict=True):
            audio_share = min(len(piece) / padded_length, 1)
            trimmed = [_leading_steps(steps, audio_share) for steps in layers[: deepest + 1]]
            outputs_by_clip[clip_number].append(trimmed)
        return [_joined_layers(by_piece) for by_piece in outputs_by_clip]

    def plain_outputs(self, clips: Sequence[Array], rate: int) -> list[Array]:
        """Return the last layer as the model gives it, for when `features.layer` is not set."""
        return [layers[-1] for layers in self.all_layers(clips, rate, self.layers[-1])]

    def resampled(self, samples: Array, rate: int) -> Array:
        """Return samples of this `rate` at the encoder's rate. Resampling leaves at least one."""
        if self.sample_rate is None or self.sample_rate == rate:
            return samples
        return padded(soxr.resample(samples, rate, self.sample_rate), length=1)


def _leading_steps(steps: Array, share: float) -> Array:
    """Return a copy of the first `share` of the steps.

    A view would keep the other steps in memory, and a short clip's padding can be sixty times its
    size.
    """
    return steps[: math.ceil(share * len(steps))].copy()


def _joined_layers(layers_by_piece: list[list[Array]]) -> list[Array]:
    """Return, for each layer, the steps of all of a clip's pieces, end to end."""
    return [np.concatenate(pieces) for pieces in zip(*layers_by_piece, strict=True)]


def padded(samples: Array, length: int) -> Array:
    """Return the samples with zeros after them, up to `length`."""
    return np.pad(samples, (0, max(length - len(samples), 0)))
