"""Whisper's encoder, without padding clips to 30 s, and run only as deep as is needed."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tbsearch.features.encoders.traceable import TraceableEncoder, power_spectrum
from tbsearch.features.filterbanks import filterbank
from trainables.examples import Array, state_digest
from trainables.networks.whisper import WhisperBlock, read_whisper
from trainables.pretrained import hub_revision

# Whisper was trained on audio at this rate, in frames with this window and hop in samples.
_RATE = 16_000
_WINDOW = 400
_HOP = 160
_STEPS_AT_ONCE = 512
"""The most steps in a batch of several pieces. More would no longer fit a core's cache."""


class UnpaddedWhisper(TraceableEncoder):
    """Whisper's encoder for `features.pad=false`.

    Layer 0 is the output of the convolutions, plus the position embeddings of just as many steps as
    the clip has. Each later layer is the output of one transformer block.
    """

    sample_rate = _RATE

    def __init__(self, source: str) -> None:
        config, state = read_whisper(source)
        # On this device the modules get no memory or random weights. The real ones are assigned
        # next.
        with torch.device("meta"):
            self.model = _modules(config)
        weights = {name: torch.from_numpy(value) for name, value in state.items()}
        self.model.load_state_dict(weights, assign=True)
        self.model.requires_grad_(False).eval()
        self.digest = state_digest(state)
        self.revision = hub_revision(source)
        # There is one layer for each block, and layer 0 besides.
        self.layers = range(config["encoder_layers"] + 1)
        bands = filterbank("slaney", config["num_mel_bins"], _RATE, _WINDOW).toarray()
        self.bands = torch.tensor(bands.T, dtype=torch.float32).contiguous()

    def piece_lengths(self, rate: int) -> tuple[int, int]:
        samples_per_step = 2 * _HOP  # The second convolution has a stride of 2.
        # A piece cannot have more steps than the model has learnt positions.
        longest = samples_per_step * self.model.embed_positions.num_embeddings
        _, shortest = super().piece_lengths(rate)
        return longest, shortest

    def layers_of(self, samples: Tensor, source_rate: int, deepest: int) -> list[Tensor]:
        return self._blocks(self._convolved(samples), deepest)

    @torch.inference_mode()
    def forward_batch(
        self, pieces: Sequence[Array], source_rate: int, deepest: int
    ) -> Iterator[list[Array]]:
        """Lay short pieces end to end, so that they share matrix products but not attention."""
        for batch in _batches([self._convolved(self.tensor(piece)) for piece in pieces]):
            lengths = list(map(len, batch))
            layers = self._blocks(torch.cat(batch), deepest, lengths)
            by_piece = zip(*(steps.cpu().split(lengths) for steps in layers), strict=True)
            for piece_layers in by_piece:
                yield [steps.numpy() for steps in piece_layers]

    def _convolved(self, samples: Tensor) -> Tensor:
        """Return layer 0 as steps x width: the log-mel frames, convolved, with their positions."""
        centred = functional.pad(samples[None], (_WINDOW // 2, _WINDOW // 2), "reflect")[0]
        # Whisper's preprocessing centres its frames by reflection, and drops the last frame.
        power = power_spectrum(centred, _WINDOW, _HOP, _WINDOW)[:-1]
        levels = (power @ self.bands.to(self.device)).clamp(min=1e-10).log10()
        # As in Whisper's preprocessing: keep the top 80 dB, which is 8 in log10 of power, and scale
        # to roughly -1 to 1.
        levels = (torch.maximum(levels, levels.max() - 8) + 4) / 4
        steps = functional.gelu(self.model.conv1(levels.T[None]))
        steps = functional.gelu(self.model.conv2(steps))[0].T
        positions = torch.arange(steps.shape[0], device=self.device)
        convolved: Tensor = self.model.embed_positions(positions) + steps
        return convolved

    def _blocks(self, steps: Tensor, deepest: int, packed: list[int] | None = None) -> list[Tensor]:
        """Return layer 0, which is `steps`, and each later layer up to the `deepest`.

        If `steps` has several pieces end to end, `packed` has their lengths.
        """
        outputs = [steps]
        for block in self.model.layers[:deepest]:
            outputs.append(block(outputs[-1][None], packed=packed)[0])
        # Whisper normalises only the output of its last block.
        if deepest == self.layers[-1]:
            outputs[-1] = self.model.layer_norm(outputs[-1])
        return outputs


def _modules(config: dict[str, Any]) -> nn.Module:
    """Return the encoder's modules, under the names that their published weights have."""
    width = config["d_model"]
    return nn.ModuleDict(
        {
            "conv1": nn.Conv1d(config["num_mel_bins"], width, 3, padding=1),
            "conv2": nn.Conv1d(width, width, 3, stride=2, padding=1),
            "embed_positions": nn.Embedding.from_pretrained(
                torch.empty(config["max_source_positions"], width)
            ),
            "layers": nn.ModuleList(WhisperBlock(config) for _ in range(config["encoder_layers"])),
            "layer_norm": nn.LayerNorm(width),
        }
    )


def _batches(pieces: list[Tensor]) -> Iterator[list[Tensor]]:
    """Yield consecutive pieces, up to `_STEPS_AT_ONCE` steps at a time. A longer one is alone."""
    batch: list[Tensor] = []
    for piece in pieces:
        if batch and sum(map(len, batch)) + len(piece) > _STEPS_AT_ONCE:
            yield batch
            batch = []
        batch.append(piece)
    yield batch
