"""Encoders that are torch all the way from the samples, and so can be exported and costed."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders.interface import AS_GIVEN, SHORTEST_SECONDS, AudioEncoder, padded
from trainables.catalogue import import_class
from trainables.examples import Array, state_digest
from trainables.torch_state import module_state

_FEWEST_STATED = 2049
"""Fewer samples are more likely the window of a Fourier transform."""


class TraceableEncoder(AudioEncoder):
    """A subclass has a `model` with all its weights, and writes `layers_of`."""

    model: Any
    device = "cpu"
    traceable = True

    @abstractmethod
    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        """Return steps x width for each layer, at least up to the `deepest`.

        It is traced on one length of samples, so the length must never become a Python number.
        """

    def to(self, device: str) -> None:
        self.model.to(device)
        self.device = device

    def forward(self, samples: Array) -> list[Array]:
        return next(self.forward_batch([samples], self.sample_rate or 0, self.layers[-1]))

    @torch.inference_mode()
    def forward_batch(
        self, pieces: Sequence[Array], source_rate: int, deepest: int
    ) -> Iterator[list[Array]]:
        for piece in pieces:
            layers = self.layers_of(self.tensor(piece), source_rate, deepest)
            yield [steps.float().cpu().numpy() for steps in layers]

    def tensor(self, samples: Array) -> Tensor:
        return torch.from_numpy(padded(samples, self.window or 0)).to(self.device)


class ModuleEncoder(TraceableEncoder):
    """A user's module, which maps samples (1 x time) to one tensor, or to a list of layers.

    It may state the `sample_rate` that it needs, and the `window` of samples that it always takes.
    """

    layers = range(1)  # Until they have been counted.

    def __init__(self, name: str) -> None:
        self.model = import_class(name.removesuffix(AS_GIVEN))().eval()
        self.digest = state_digest(module_state(self.model))
        if not name.endswith(AS_GIVEN):
            self.sample_rate, self.window = map(self._stated, ("sample_rate", "window"))

    def features_digest(self, config: FeatureConfig) -> str:
        if self.window is None and self.sample_rate in (None, config.sample_rate):
            return self.digest
        return self.weights_digest

    @property
    def weights_digest(self) -> str:
        return f"{self.digest}, {self.window} samples at {self.sample_rate} Hz"

    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        output = self.model(samples[None])
        outputs = output if isinstance(output, list | tuple) else [output]
        return [each.reshape(-1, each.shape[-1]) for each in outputs]

    def plain_outputs(self, clips: Sequence[Array], rate: int) -> list[Array]:
        if self.window:
            return super().plain_outputs(clips, rate)
        shortest = round(SHORTEST_SECONDS * (self.sample_rate or rate))
        return [self.forward(padded(self.resampled(clip, rate), shortest))[-1] for clip in clips]

    def _stated(self, name: str) -> int | None:
        value = getattr(self.model, name, None)
        if not isinstance(value, int | float):  # Such as the tensor of a Hann window.
            return None
        if value != int(value) or value < _FEWEST_STATED:
            raise ValueError(
                f"its `{name}` is {value}. That attribute counts the samples of the module's whole "
                "input, as 32000 does for 2 s at 16 kHz. If it means something else, rename it"
            )
        return int(value)


def power_spectrum(samples: Tensor, window: int, hop: int, size: int) -> Tensor:
    """Return frames x bins of squared magnitudes, of every whole Hann window padded to `size`."""
    offsets = torch.arange(window, device=samples.device)
    starts = torch.arange(0, samples.shape[0] - window + 1, hop, device=samples.device)
    frames = samples[starts[:, None] + offsets] * torch.sin(offsets * (math.pi / window)).square()
    if not torch.jit.is_tracing():
        return torch.view_as_real(torch.fft.rfft(frames, size)).square().sum(2)
    # ONNX's own transform is slow and imprecise. Whole turns are dropped to keep the angles exact.
    # The bins seem to depend on the input, or the exporter would store the tables in the file.
    bins = torch.arange(size // 2 + 1) + starts[0]
    angles = (offsets[:, None] * bins % size) * (2 * math.pi / size)
    return (frames @ angles.cos()).square() + (frames @ angles.sin()).square()
