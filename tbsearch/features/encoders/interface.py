"""What every encoder offers, and how clips of any length are fed to one.

An encoder gives several layers. Each is an array of steps x width: a vector for each step in time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import soxr

from tbsearch.features.config import FeatureConfig
from trainables.examples import Array

SHORTEST_SECONDS = 0.1
"""Shorter clips are padded to this length: a first convolution needs a few hundred samples."""
LONGEST_SECONDS = 30
"""Longer clips are cut into pieces of this length, unless the encoder has a length of its own."""
AS_GIVEN = "@as-given"
"""A suffix to `features.encoder`, where that names a user's torch module as `package:Class`.

With it, the `sample_rate` and `window` that the torch module states are ignored, so its input is
neither resampled nor cut to that window. Models saved in formats 1 and 2 were trained in that way.
`apply/encoders.py` adds the suffix when it loads such a model; users do not write it.
"""


class AudioEncoder(ABC):
    """A frozen model that embeds audio. It can be pickled, so workers need none of its files."""

    digest: str
    """Identifies the weights in the cache, so that replaced weights give new features."""
    revision: str | None = None
    """The commit of the weights, if they came from a hub."""
    layers: range
    """The values that `features.layer` may take, besides -1 for the last."""
    sample_rate: int | None = None
    """The rate to which audio is resampled for the model; None if the model takes any."""
    window: int | None = None
    """The number of samples that the model always takes, if its input has a fixed length."""
    traceable = False
    """Whether it is a `TraceableEncoder`, which can be exported and have its arithmetic counted."""

    @property
    def weights_digest(self) -> str:
        """Identifies the weights in a saved model. It must not change with a library's version."""
        return self.digest

    def features_digest(self, config: FeatureConfig) -> str:
        """Return the encoder's part of the cache key of these features.

        A subclass adds to `digest` whatever else of the encoder changes them.
        """
        return self.digest

    @abstractmethod
    def forward(self, samples: Array) -> list[Array]:
        """Return steps x width for each layer, from one piece of audio at the encoder's rate.

        If there is a `window`, the piece is at most that long, and this method pads it to that
        length.
        """

    def forward_batch(
        self, pieces: Sequence[Array], source_rate: int, deepest: int
    ) -> Iterator[list[Array]]:
        """Do as `forward` for each piece, at least up to the `deepest` layer.

        The pieces were resampled from `source_rate`, and so hold no frequency above half of it. An
        encoder may use that to ignore its empty bands.
        """
        return map(self.forward, pieces)

    def to(self, device: str) -> None:  # noqa: B027
        """Move the model to `cpu` or `cuda`."""

    def number(self, layer: int | None) -> int:
        """Return the layer that a value of `features.layer` means."""
        return self.layers[-1] if layer is None or layer == -1 else layer

    def source_rate(self, config: FeatureConfig) -> int:
        """Return the rate that a clip's samples are taken to have, to pass on as `rate`.

        With `features.upsample=false`, audio below the encoder's rate is taken to have that rate
        already. It then plays faster and higher. That fills the encoder's upper bands, which
        resampling would leave empty, and gives the encoder fewer samples to work on.
        """
        if config.upsample:
            return config.sample_rate
        return max(config.sample_rate, self.sample_rate or 0)

    def piece_lengths(self, rate: int) -> tuple[int, int]:
        """Return the most samples in a piece of a clip, and the fewest that the model runs on.

        `rate` is the rate of the samples that the model gets.
        """
        if self.window:
            return self.window, self.window
        return LONGEST_SECONDS * rate, round(SHORTEST_SECONDS * rate)

    def all_layers(self, clips: Sequence[Array], rate: int, deepest: int) -> list[list[Array]]:
        """Return each clip's steps x width for each layer, up to the `deepest`.

        A long clip is embedded in pieces. Steps that cover only padding are left out.
        """
        encoder_rate = self.sample_rate or rate
        longest, shortest_model_input = self.piece_lengths(encoder_rate)
        pieces: list[Array] = []
        clip_of_piece: list[int] = []
        for clip_number, clip in enumerate(clips):
            samples = self.resampled(clip, rate)
            for start in range(0, len(samples), longest):
                pieces.append(samples[start : start + longest])
                clip_of_piece.append(clip_number)

        # Pieces are padded here only to `SHORTEST_SECONDS`. An encoder with a `window` pads them
        # further itself. Either way, the model runs on at least `shortest_model_input` samples.
        shortest_piece = min(round(SHORTEST_SECONDS * encoder_rate), longest)
        outputs = self.forward_batch(
            [padded(piece, shortest_piece) for piece in pieces], rate, deepest
        )
        outputs_by_clip: list[list[list[Array]]] = [[] for _ in clips]
        for clip_number, piece, layers in zip(clip_of_piece, pieces, outputs, strict=True):
            # This share of the model's input was audio, and the rest was padding.
            audio_share = min(len(piece) / shortest_model_input, 1)
            trimmed = [_leading_steps(steps, audio_share) for steps in layers[: deepest + 1]]
            outputs_by_clip[clip_number].append(trimmed)
        return [_joined_layers(by_piece) for by_piece in outputs_by_clip]

    def plain_outputs(self, clips: Sequence[Array], rate: int) -> list[Array]:
        """Return each clip's steps x width for when `features.layer` is not set.

        Here that is the last layer of `all_layers`, which cuts a long clip into pieces and drops
        the steps of padding. A subclass may instead run its model once on the whole clip, and keep
        every step of the output.
        """
        return [layers[-1] for layers in self.all_layers(clips, rate, self.layers[-1])]

    def resampled(self, samples: Array, rate: int) -> Array:
        """Return samples of this `rate` at the encoder's rate. At least one sample is left."""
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
