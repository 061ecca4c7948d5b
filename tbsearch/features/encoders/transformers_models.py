"""Encoders that the library transformers runs, with the preprocessing published for them.

AST is the Audio Spectrogram Transformer. It cuts a spectrogram into patches, and has a token for
each patch and not for each step in time.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModel

from tbsearch.base.files import digest
from tbsearch.features.encoders.interface import SHORTEST_SECONDS, AudioEncoder, padded
from trainables.examples import Array, State, state_digest
from trainables.pretrained import hub_revision, load_preprocessor, load_transformers_model
from trainables.torch_state import load_module, module_state

_PREPROCESSING = ("sampling_rate", "do_normalize", "mean", "std")
"""The attributes of a preprocessor that go into `weights_digest`, since they change the input."""


class TransformersEncoder(AudioEncoder):
    """A model that transformers loads. Layer 0 is the input of its first transformer layer."""

    def __init__(self, source: str) -> None:
        model = load_transformers_model(AutoModel, source)
        # This refuses models without one stack of transformer layers, and models of both audio and
        # text, such as CLAP. `load_encoder` puts the encoder's name before the message.
        if not hasattr(model.config, "num_hidden_layers") or hasattr(model.config, "text_config"):
            raise ValueError(
                f"it is a {type(model).__name__}, which has no plain stack of audio layers"
            )
        preprocessor = load_preprocessor(source)
        self.preprocessor = preprocessor
        self.digest = state_digest(_published_state(model)) + preprocessor.to_json_string()
        # Use only the encoder of a speech recogniser such as Whisper.
        self.model = model.get_encoder() if model.config.is_encoder_decoder else model
        self.device = "cpu"
        self.revision = hub_revision(source)
        self.sample_rate = preprocessor.sampling_rate
        self.is_ast = model.config.model_type == "audio-spectrogram-transformer"
        if self.is_ast:  # It takes `max_length` frames, at 100 frames a second.
            self.window = preprocessor.max_length * preprocessor.sampling_rate // 100
        else:  # Whisper's preprocessor pads to `n_samples`. Most others take any length.
            self.window = getattr(preprocessor, "n_samples", None)

    def __getstate__(self) -> dict[str, Any]:
        """Replace the model by its configuration and weights, as its hooks cannot be pickled."""
        parts = type(self.model), self.model.config, module_state(self.model)
        return vars(self) | {"model": parts, "device": "cpu"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model_class, config, weights = state["model"]
        vars(self).update(state, model=model_class(config).eval())
        load_module(self.model, weights)

    @cached_property
    def weights_digest(self) -> str:
        """A digest of the weights' values, since transformers renames them between versions."""
        weights = _published_state(self.model).values()
        hashes = sorted(hashlib.sha256(weight.tobytes()).hexdigest() for weight in weights)
        preprocessing = [getattr(self.preprocessor, name, None) for name in _PREPROCESSING]
        return digest(hashes, preprocessing)

    def to(self, device: str) -> None:
        self.model.to(device)
        self.device = device

    def forward(self, samples: Array) -> list[Array]:
        result = self._run(samples, output_hidden_states=True)
        # Some models normalise their output after the last of the `hidden_states`.
        layers = [*result.hidden_states[:-1], result.last_hidden_state]
        if self.is_ast:
            layers = [self._along_time(tokens) for tokens in layers]
        return [_steps(layer) for layer in layers]

    def plain_outputs(self, clips: Sequence[Array], rate: int) -> list[Array]:
        """Return the model's own output for each whole clip, with any steps of padding."""
        shortest = round(SHORTEST_SECONDS * self.preprocessor.sampling_rate)
        outputs = []
        for clip in clips:
            samples = padded(self.resampled(clip, rate), shortest)
            outputs.append(_steps(self._run(samples).last_hidden_state))
        return outputs

    @torch.inference_mode()
    def _run(self, samples: Array, **options: bool) -> Any:
        inputs = self.preprocessor(samples, sampling_rate=self.sample_rate, return_tensors="pt")
        return self.model(**inputs.to(self.device), **options)

    def _along_time(self, tokens: Tensor) -> Tensor:
        """Average AST's patches over frequency, after dropping its two class tokens."""
        config = self.model.config
        # This is how many patches fit along the frequency axis. The tokens come band by band.
        bands = (config.num_mel_bins - config.patch_size) // config.frequency_stride + 1
        return tokens[0, 2:].unflatten(0, (bands, -1)).mean(dim=0)


def _published_state(model: Any) -> State:
    """Return the weights without `masked_spec_embed`, so that their digest is the same every time.

    Only training uses that vector, and transformers draws it at random if the published file lacks
    it.
    """
    return {k: v for k, v in module_state(model).items() if k != "masked_spec_embed"}


def _steps(output: Tensor) -> Array:
    """Return a layer's output as an array of steps x width."""
    return output.reshape(-1, output.shape[-1]).float().cpu().numpy()
