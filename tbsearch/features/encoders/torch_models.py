"""Encoders in torch: audio models from transformers, and a module of the user's own."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from tbsearch.features.encoders.interface import SHORTEST_SECONDS, AudioEncoder, padded
from trainables.catalogue import import_class
from trainables.examples import Array, state_digest
from trainables.pretrained import load_preprocessor, load_transformers_model
from trainables.torch_state import load_module, module_state


class TorchEncoder(AudioEncoder):
    def __init__(self, model: Any) -> None:
        self.model, self.device = model.eval(), "cpu"

    def to(self, device: str) -> None:
        self.model.to(device)
        self.device = device

    @abstractmethod
    def outputs(self, samples: Array) -> list[Tensor]:
        """Return each layer's output, with its width on the last axis."""

    @torch.inference_mode()
    def forward(self, samples: Array) -> list[Array]:
        return list(map(_steps, self.outputs(samples)))

    @torch.inference_mode()
    def plain_output(self, samples: Array, rate: int) -> Array:
        samples, rate = self.resampled(samples, rate)
        return _steps(self.last_output(padded(samples, round(SHORTEST_SECONDS * rate))))

    def last_output(self, samples: Array) -> Tensor:
        return self.outputs(samples)[-1]


class ModuleEncoder(TorchEncoder):
    """A user's module, which maps samples (1 x time) to one tensor, or to a list of layers."""

    def __init__(self, name: str) -> None:
        super().__init__(import_class(name)())
        self.digest = state_digest(module_state(self.model))

    def outputs(self, samples: Array) -> list[Tensor]:
        output = self.model(torch.from_numpy(samples)[None].to(self.device))
        return list(output) if isinstance(output, list | tuple) else [output]


class TransformersEncoder(TorchEncoder):
    """Layer 0 is what the first transformer layer takes."""

    def __init__(self, source: str) -> None:
        from transformers import AutoModel

        model = load_transformers_model(AutoModel, source)
        if not hasattr(model.config, "num_hidden_layers") or hasattr(model.config, "text_config"):
            raise ValueError(
                f"it is a {type(model).__name__}, which has no plain stack of audio layers"
            )
        self.preprocessor = preprocessor = load_preprocessor(source)
        state = {k: v for k, v in module_state(model).items() if k != "masked_spec_embed"}
        self.digest = state_digest(state) + preprocessor.to_json_string()
        # Use only the encoder of a speech recogniser such as Whisper.
        super().__init__(model.get_encoder() if model.config.is_encoder_decoder else model)
        self.sample_rate = preprocessor.sampling_rate
        self.is_ast = model.config.model_type == "audio-spectrogram-transformer"
        if self.is_ast:  # Its frames are 10 ms apart.
            self.window = preprocessor.max_length * preprocessor.sampling_rate // 100
        else:
            self.window = getattr(preprocessor, "n_samples", None)

    def __getstate__(self) -> dict[str, Any]:
        """Stand the configuration and weights in for the model, whose hooks cannot be pickled."""
        parts = type(self.model), self.model.config, module_state(self.model)
        return vars(self) | {"model": parts, "device": "cpu"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kind, config, weights = state["model"]
        vars(self).update(state, model=kind(config).eval())
        load_module(self.model, weights)

    def outputs(self, samples: Array) -> list[Tensor]:
        result = self._run(samples, output_hidden_states=True)
        layers = [*result.hidden_states[:-1], result.last_hidden_state]
        return list(map(self._along_time, layers)) if self.is_ast else layers

    def last_output(self, samples: Array) -> Tensor:
        steps: Tensor = self._run(samples).last_hidden_state
        return steps

    def _run(self, samples: Array, **options: bool) -> Any:
        inputs = self.preprocessor(samples, sampling_rate=self.sample_rate, return_tensors="pt")
        return self.model(**inputs.to(self.device), **options)

    def _along_time(self, tokens: Tensor) -> Tensor:
        """Average AST's patches over frequency, after dropping its two class tokens."""
        config = self.model.config
        bands = (config.num_mel_bins - config.patch_size) // config.frequency_stride + 1
        return tokens[0, 2:].unflatten(0, (bands, -1)).mean(dim=0)


def _steps(output: Tensor) -> Array:
    return output.reshape(-1, output.shape[-1]).float().cpu().numpy()
