"""The Audio Spectrogram Transformer (AST) from transformers, as in Frost (2023, section 6.1.7).

It cuts a spectrogram into square patches, and reads them as the tokens of a transformer.
"""

import tempfile
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import Field
from safetensors.torch import load_file
from torch import Tensor, nn
from transformers import ASTConfig, ASTModel, logging

from trainables.batches.batching import fit_length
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

# The published AST scales its input by these statistics of AudioSet's log-mel spectrograms.
_AUDIOSET_MEAN = -4.2677393
_AUDIOSET_STD = 4.5689974
_POSITIONS = "embeddings.position_embeddings"
"""The name of the weight that holds one position embedding for each token."""
_SUMMARY_TOKENS = 2
"""AST puts this many learnt tokens before the patches. Their mean output sums up the clip."""


class SpectrogramTransformer(Network):
    """AST on clips that are cut or padded to `length` frames, which must fill a patch of 16.

    `weights` names the published model, and `positions` says how its position embeddings are fitted
    to `length`. `published` acts on both, and makes the `blueprint`: transformers' configuration,
    and the mean and standard deviation by which the input is scaled.
    """

    expects: ClassVar = {
        "features.kind": "kaldi",
        "features.sample_rate": 16_000,
        "train.scale": "none",
    }
    """The values that a space must give to other keys, for the input to be what AST learnt on."""
    needs_every_column = True
    """A forward search may not take features away from this network."""

    def __init__(
        self,
        inputs: int,
        blueprint: dict[str, Any],
        length: Annotated[int, Field(ge=16)] = 128,
        positions: Literal["cut", "interpolate"] = "cut",
        freeze: Literal["all", "none"] = "none",
        weights: str = "MIT/ast-finetuned-audioset-10-10-0.4593",
    ) -> None:
        super().__init__()
        config = ASTConfig.from_dict(blueprint["config"])
        if inputs != config.num_mel_bins:
            raise ValueError(
                f"these weights need features.size={config.num_mel_bins}, not {inputs}"
            )
        self.length = length
        self.mean = blueprint["mean"]
        self.std = blueprint["std"]
        self.backbone = ASTModel(config)
        # Weights are saved under the names that published checkpoints use. Those stay the same when
        # a new version of transformers renames the parts of its module.
        self.backbone.register_state_dict_post_hook(_to_checkpoint_names)
        self.backbone.register_load_state_dict_pre_hook(_to_module_names)
        if weights == RANDOM:
            # transformers starts the position embeddings at zero. 0.02 is the deviation of its
            # other random weights.
            nn.init.trunc_normal_(self.backbone.get_parameter(_POSITIONS), std=0.02)
        self.head = nn.Sequential(
            nn.LayerNorm(config.hidden_size), nn.Linear(config.hidden_size, 1)
        )
        if freeze == "all":
            self.freeze(self.backbone)

    @staticmethod
    def published(length: int, positions: str, weights: str) -> Published:
        """Return the blueprint and the pretrained weights, fitted to `length` frames."""
        if weights == RANDOM:
            config = plain_config(ASTConfig(max_length=length))
            return {"config": config, "mean": _AUDIOSET_MEAN, "std": _AUDIOSET_STD}, {}
        model = load_transformers_model(ASTModel, weights)
        scaling = load_preprocessor(weights)
        state = module_state(model)
        fitted = fit_positions(torch.from_numpy(state[_POSITIONS]), model.config, length, positions)
        config = plain_config(model.config) | {"max_length": length}
        if scaling.do_normalize:
            mean = scaling.mean
            std = scaling.std
        else:
            # `trunk` divides by twice `std`, so these values leave the input as it is.
            mean = 0.0
            std = 0.5
        blueprint = {"config": config, "mean": mean, "std": std}
        return blueprint, prefixed("backbone", state | {_POSITIONS: fitted.numpy()})

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Run the backbone, and return each clip's summary as a sequence of one step."""
        # The published AST was trained on inputs with a standard deviation of one half.
        scaled = (fit_length(frames, self.length) - self.mean) / (2 * self.std)
        return self.backbone(scaled).pooler_output[:, None], torch.ones_like(lengths)

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        # If the backbone is frozen, `frames` is already the output of `trunk`.
        summaries = frames if self.frozen else self.trunk(frames, lengths)[0]
        return summaries[:, 0]


def _to_checkpoint_names(backbone: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Rename the backbone's weights in a state dict that is being saved, in place."""
    names = _checkpoint_names(backbone.config.num_hidden_layers)
    for module_name, checkpoint_name in names.items():
        if prefix + module_name in state:
            state[prefix + checkpoint_name] = state.pop(prefix + module_name)


def _to_module_names(backbone: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Undo `_to_checkpoint_names` in a state dict that is about to be loaded, in place."""
    names = _checkpoint_names(backbone.config.num_hidden_layers)
    for module_name, checkpoint_name in names.items():
        if prefix + checkpoint_name in state:
            state[prefix + module_name] = state.pop(prefix + checkpoint_name)


@cache
def _checkpoint_names(layers: int) -> dict[str, str]:
    """Map each weight's name in transformers' module to its name in published checkpoints.

    The names in the module change between versions of transformers. To match them up, this saves a
    tiny model in which each weight is filled with its own index, and reads the file back.
    """
    sizes = {"hidden_size": 1, "num_attention_heads": 1, "intermediate_size": 1, "max_length": 16}
    # Building the model draws random numbers, which must not change those of training. It does so
    # on the CPU, so no GPU's generator (`devices`) needs restoring.
    with torch.random.fork_rng(devices=[]), tempfile.TemporaryDirectory() as folder:
        model = ASTModel(ASTConfig(num_hidden_layers=layers, **sizes))
        module_names = list(model.state_dict())
        for number, tensor in enumerate(model.state_dict().values()):
            tensor.fill_(number)
        logging.disable_progress_bar()
        model.save_pretrained(folder)
        saved = load_file(Path(folder, "model.safetensors"))
        return {module_names[int(tensor.max())]: name for name, tensor in saved.items()}


def fit_positions(table: Tensor, config: Any, length: int, how: str) -> Tensor:
    """Return the position embeddings resized to `length` frames.

    `table` is 1 x tokens x width: the summary tokens, and then the patches, one band of frequencies
    after another. The middle of the time axis is kept if `how` is `cut` and the axis is long
    enough. Otherwise all of it is interpolated.
    """
    # These count the patches that fit along frequency, and along the new length of time.
    rows = (config.num_mel_bins - config.patch_size) // config.frequency_stride + 1
    columns = (length - config.patch_size) // config.time_stride + 1
    # The grid is rows x width x time, since interpolation works on the last axis.
    grid = table[0, _SUMMARY_TOKENS:].unflatten(0, (rows, -1)).transpose(1, 2)
    if how == "cut" and columns <= grid.shape[2]:
        start = grid.shape[2] // 2 - columns // 2
        grid = grid.narrow(2, start, columns)
    else:
        grid = nn.functional.interpolate(grid, columns, mode="linear")
    patch_positions = grid.transpose(1, 2).flatten(0, 1)[None]
    return torch.cat([table[:, :_SUMMARY_TOKENS], patch_positions], dim=1)
