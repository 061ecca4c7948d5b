"""Encoders that compute everything in torch, from the samples on.

torch can trace such an encoder: record its operations as a graph. That lets it be exported as ONNX,
and its arithmetic be counted for a budget.
"""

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

_LOWEST_STATED = 2049
"""The lowest `window` or `sample_rate` that a user's torch module may state.

A number up to 2048 more likely means something else, such as the window of a Fourier transform.
"""

_MEANINGS = {
    "sample_rate": "is the rate of the module's input in Hz, such as 16000",
    "window": "counts the samples of the module's whole input, as 32000 does for 2 s at 16 kHz",
}


class TraceableEncoder(AudioEncoder):
    """A subclass keeps all its weights in `model`, and implements `layers_of`."""

    model: Any
    device = "cpu"
    traceable = True

    @abstractmethod
    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        """Return steps x width for each layer, at least up to the `deepest`.

        An export traces this method on samples of one length. That length must never become a
        Python number, as through `len`, or the exported graph would keep it as a constant.
        """

    def to(self, device: str) -> None:
        self.model.to(device)
        self.device = device

    def forward(self, samples: Array) -> list[Array]:
        # The samples count as not resampled. An encoder without a rate ignores `source_rate`.
        source_rate = self.sample_rate or 0
        deepest = self.layers[-1]
        return next(self.forward_batch([samples], source_rate, deepest))

    @torch.inference_mode()
    def forward_batch(
        self, pieces: Sequence[Array], source_rate: int, deepest: int
    ) -> Iterator[list[Array]]:
        for piece in pieces:
            layers = self.layers_of(self.tensor(piece), source_rate, deepest)
            yield [steps.float().cpu().numpy() for steps in layers]

    def tensor(self, samples: Array) -> Tensor:
        """Return the samples on the model's device, padded to the `window` if there is one."""
        return torch.from_numpy(padded(samples, self.window or 0)).to(self.device)


class ModuleEncoder(TraceableEncoder):
    """A user's torch module, which maps samples (1 x time) to one tensor, or to a list of layers.

    It may state the `sample_rate` that it needs, and the `window` of samples that it always takes.
    """

    layers = range(1)  # `load_encoder` replaces this once it has counted the module's outputs.

    def __init__(self, name: str) -> None:
        """Build the torch module that `name` gives as `package:Class`, perhaps with `AS_GIVEN`."""
        module_class = import_class(name.removesuffix(AS_GIVEN))
        self.model = module_class().eval()
        self.digest = state_digest(module_state(self.model))
        if not name.endswith(AS_GIVEN):
            self.sample_rate = self._stated("sample_rate")
            self.window = self._stated("window")

    def features_digest(self, config: FeatureConfig) -> str:
        """Return `digest`, with the stated window and rate only if they change the input."""
        input_is_unchanged = self.window is None and self.sample_rate in (None, config.sample_rate)
        if input_is_unchanged:
            return self.digest
        return self.weights_digest

    @property
    def weights_digest(self) -> str:
        """`digest`, followed by the stated window and rate."""
        return f"{self.digest}, {self.window} samples at {self.sample_rate} Hz"

    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        output = self.model(samples[None])
        layers = output if isinstance(output, list | tuple) else [output]
        return [layer.reshape(-1, layer.shape[-1]) for layer in layers]

    def plain_outputs(self, clips: Sequence[Array], rate: int) -> list[Array]:
        """Return the module's last output for each whole clip, unless a `window` forces pieces."""
        if self.window:
            return super().plain_outputs(clips, rate)
        shortest = round(SHORTEST_SECONDS * (self.sample_rate or rate))
        outputs = []
        for clip in clips:
            samples = padded(self.resampled(clip, rate), shortest)
            outputs.append(self.forward(samples)[-1])
        return outputs

    def _stated(self, name: str) -> int | None:
        """Return the module's attribute `sample_rate` or `window`, or None if it is no number.

        Raise `ValueError` for a number that is not whole, or is below `_LOWEST_STATED`.
        """
        value = getattr(self.model, name, None)
        if not isinstance(value, int | float):  # Such as the tensor of a Hann window.
            return None
        if value != int(value) or value < _LOWEST_STATED:
            # `load_encoder` puts the encoder's name before this message.
            raise ValueError(
                f"its `{name}` is {value}. That attribute {_MEANINGS[name]}. If it means something "
                "else, rename it"
            )
        return int(value)


def power_spectrum(samples: Tensor, window: int, hop: int, size: int) -> Tensor:
    """Return frames x bins of squared magnitudes.

    A frame is `window` samples under a Hann window, padded to `size`. Only whole frames are taken.
    """
    offsets = torch.arange(window, device=samples.device)
    starts = torch.arange(0, samples.shape[0] - window + 1, hop, device=samples.device)
    frames = samples[starts[:, None] + offsets]
    # A periodic Hann window is the square of half a period of a sine.
    hann_window = torch.sin(offsets * (math.pi / window)).square()
    frames = frames * hann_window
    if not torch.jit.is_tracing():
        real_and_imaginary = torch.view_as_real(torch.fft.rfft(frames, size))
        return real_and_imaginary.square().sum(dim=2)

    # ONNX's Fourier transform is slow and imprecise, so an exported graph multiplies the frames by
    # tables of cosines and sines instead.
    # `starts[0]` is 0. Adding it makes the tables seem to depend on the input, so that the graph
    # computes them. Otherwise the exporter would store them in the file.
    bins = torch.arange(size // 2 + 1) + starts[0]
    # Whole turns are dropped while the phases are still integers, which keeps the angles exact.
    phases = (offsets[:, None] * bins) % size
    angles = phases * (2 * math.pi / size)
    return (frames @ angles.cos()).square() + (frames @ angles.sin()).square()
