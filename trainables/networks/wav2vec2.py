"""wav2vec 2.0 from transformers, on one second of audio, as in Frost (2023, section 6.1.8).

Its convolutional feature extractor turns samples into steps, and its transformer encoder then puts
each step in context. The input's "frames" are single samples: clips x samples x 1.
"""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from transformers import Wav2Vec2Config, Wav2Vec2Model

from trainables.batches.batching import fit_length, send, valid_frames
from trainables.examples import prefixed
from trainables.network import Network
from trainables.pretrained import (
    RANDOM,
    Published,
    load_preprocessor,
    load_transformers_model,
    plain_config,
)
from trainables.torch_state import module_state

_SAMPLES = 16_000
"""The number of samples that a clip is cut or padded to. That is one second, so also the rate."""
_DECODER_CHANNELS = 112
"""The number of filters in each convolution of Frost's decoder."""
_VARIANCE_EPSILON = 1e-7
"""This is added to a clip's variance, as in transformers, so that silence can be normalised."""
# These settings turn off the masking of steps and the random skipping of layers. Both belong to
# self-supervised training, and the skipping would make a GPU wait.
_AS_A_BACKBONE = {"mask_time_prob": 0.0, "mask_feature_prob": 0.0, "layerdrop": 0.0}


class Wav2Vec2(Network):
    """A wav2vec 2.0 backbone with a classifier.

    `head=linear` classifies the last step, and `head=decoder` first convolves over all steps.
    `freeze=features` fixes the convolutional feature extractor alone.

    `published` loads the `weights` and makes the `blueprint`. That holds transformers' `config`,
    whether to `normalise` each clip to a mean of 0 and a variance of 1, and whether the feature
    extractor is run `unpadded`.
    """

    expects: ClassVar = {
        "features.kind": "waveform",
        "features.sample_rate": _SAMPLES,
        "train.scale": "none",
    }
    """The values that a space must give to other keys, for the input to be the raw waveform."""
    needs_every_column = True
    """A forward search may not take features away from this network."""

    def __init__(
        self,
        blueprint: dict[str, Any],
        head: Literal["linear", "decoder"] = "decoder",
        freeze: Literal["all", "features", "none"] = "features",
        weights: str = "facebook/wav2vec2-base",
    ) -> None:
        super().__init__()
        self.backbone = Wav2Vec2Model(Wav2Vec2Config.from_dict(blueprint["config"]))
        self.normalise = blueprint["normalise"]
        # The level of freezing decides which parts run in `trunk`, and which in `embed`.
        self.level = freeze
        # Models saved in tbsearch's formats 1 and 2 lack this entry. They were trained with the
        # padding in the extractor's group norm, and so must be scored that way.
        self.unpadded = blueprint.get("unpadded", False)
        width = self.backbone.config.hidden_size
        self.decoder = _decoder(width) if head == "decoder" else None
        self.head = nn.Linear(_DECODER_CHANNELS if self.decoder else width, 1)
        if freeze == "all":
            self.freeze(self.backbone)
        elif freeze != "none":
            self.freeze(self.backbone.feature_extractor)

    @staticmethod
    def published(weights: str) -> Published:
        """Return the blueprint and the backbone's pretrained weights."""
        if weights == RANDOM:
            config = plain_config(Wav2Vec2Config(**_AS_A_BACKBONE))
            return {"config": config, "normalise": True, "unpadded": True}, {}
        model = load_transformers_model(Wav2Vec2Model, weights)
        state = module_state(model)
        # This weight replaces masked steps. With masking turned off, the backbone does not have it.
        state.pop("masked_spec_embed", None)
        config = plain_config(model.config) | _AS_A_BACKBONE
        normalise = load_preprocessor(weights).do_normalize
        blueprint = {"config": config, "normalise": normalise, "unpadded": True}
        return blueprint, prefixed("backbone", state)

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        steps, step_counts = self._convolve(frames, lengths)
        if self.level == "all":
            steps = self._contextualise(steps, step_counts)
        return steps, step_counts

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        # The parts of the backbone that `trunk` has not run are run here.
        if self.level == "none":
            steps, step_counts = self._convolve(frames, lengths)
        else:
            steps = frames
            step_counts = lengths
        if self.level != "all":
            steps = self._contextualise(steps, step_counts)
        if self.decoder is None:
            last = send(step_counts - 1, steps.device)
            return steps[torch.arange(len(steps), device=steps.device), last]
        steps = steps * valid_frames(step_counts, steps)[..., None]
        steps_per_second = int(self._step_counts(torch.tensor(_SAMPLES)))
        decoded: Tensor = self.decoder(fit_length(steps, steps_per_second).transpose(1, 2))
        return decoded.mean(2)

    def _convolve(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Run the feature extractor. Return clips x steps x channels, and each clip's steps."""
        samples = fit_length(frames, _SAMPLES)[..., 0]
        lengths = lengths.clamp(max=_SAMPLES)
        if self.normalise:
            valid = valid_frames(lengths, samples)
            count = send(lengths[:, None], samples.device)
            samples = (samples - samples.sum(1, keepdim=True) / count) * valid
            variance = samples.square().sum(1, keepdim=True) / count
            samples = samples / (variance + _VARIANCE_EPSILON).sqrt()
        extract = self.backbone.feature_extractor
        step_counts = self._step_counts(lengths)
        if not self.unpadded:
            return extract(samples).transpose(1, 2), step_counts
        # The extractor's group norm spans time, so only clips of one length can share a pass.
        # The passes go from the shortest clips to the longest, which is the order in `order`.
        parts = []
        order = torch.argsort(lengths, stable=True)
        for length in lengths.unique().tolist():
            rows = send((lengths == length).nonzero()[:, 0], samples.device)
            # A clip that is too short for one step keeps enough of its padding to make one.
            steps = extract(samples[rows, : max(length, self._receptive_field)]).transpose(1, 2)
            parts.append(fit_length(steps, int(step_counts.max())))
        original_order = send(torch.argsort(order), samples.device)
        return torch.cat(parts)[original_order], step_counts

    @property
    def _receptive_field(self) -> int:
        """The number of samples that the feature extractor needs for one step."""
        config = self.backbone.config
        samples = 1
        # Going back through the layers, n outputs need (n - 1) strides and one kernel of inputs.
        for kernel, stride in zip(config.conv_kernel[::-1], config.conv_stride[::-1], strict=True):
            samples = (samples - 1) * stride + kernel
        return samples

    def _contextualise(self, steps: Tensor, lengths: Tensor) -> Tensor:
        """Run the transformer encoder layer by layer.

        The encoder's own `forward` reads the values in its mask, which would make every batch wait
        for the GPU.
        """
        encoder = self.backbone.encoder
        # Some published models apply the encoder's layer norm after its layers, and others before.
        norm_last = self.backbone.config.do_stable_layer_norm
        valid = valid_frames(lengths, steps)
        # The projection returns a pair, of which the first is the projected steps.
        steps = self.backbone.feature_projection(steps)[0] * valid[..., None]
        steps = steps + encoder.pos_conv_embed(steps)
        steps = encoder.dropout(steps if norm_last else encoder.layer_norm(steps))
        for layer in encoder.layers:
            # The mask is added to the attention logits: 0 for a step, and -inf for padding.
            attention_mask = valid[:, None, None].to(steps.dtype).log()
            output = layer(steps, attention_mask=attention_mask)
            # Depending on the version of transformers, a layer returns its output alone or in a
            # tuple.
            steps = output[0] if isinstance(output, tuple) else output
        encoded: Tensor = encoder.layer_norm(steps) if norm_last else steps
        return encoded

    def _step_counts(self, samples: Tensor) -> Tensor:
        """Return how many steps the feature extractor makes of these numbers of samples.

        A clip that is too short for a step counts as one, because it is padded to make one.
        """
        config = self.backbone.config
        lengths = samples
        for kernel, stride in zip(config.conv_kernel, config.conv_stride, strict=True):
            # This is the length of a convolution's output, which is the next one's input.
            lengths = (lengths - kernel) // stride + 1
        return lengths.clamp(min=1)


def _decoder(width: int) -> nn.Sequential:
    """Return Frost's decoder, which turns a second's steps into one vector.

    Its first convolution has 25 taps that lie 2 steps apart, and so spans all 49 steps of a second.
    """
    return nn.Sequential(
        nn.Conv1d(width, _DECODER_CHANNELS, 25, dilation=2),
        nn.BatchNorm1d(_DECODER_CHANNELS),
        nn.ReLU(),
        nn.Conv1d(_DECODER_CHANNELS, _DECODER_CHANNELS, 1),
        nn.BatchNorm1d(_DECODER_CHANNELS),
        nn.ReLU(),
    )
