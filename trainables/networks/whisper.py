"""The blocks of Whisper's encoder (Radford et al., 2023), and a network that fine-tunes them.

They are written out here because transformers' encoder takes nothing but 30 s of audio.
"""

import json
from typing import Any, ClassVar

import torch
from pydantic import PositiveInt
from safetensors import safe_open
from torch import Tensor, nn
from torch.nn import functional

from trainables.batches.batching import GroupCost, valid_frames
from trainables.examples import State
from trainables.network import Network
from trainables.pooling import pool
from trainables.pretrained import Published, hub_files

WHISPER_BASE = "openai/whisper-base"
"""The id of the default model on the Hugging Face hub."""
_SIZES = ("d_model", "encoder_attention_heads", "encoder_ffn_dim")
"""The entries of Whisper's configuration that a block is built from.

They are its width, its number of attention heads, and the width of its feed-forward layer.
"""


def read_whisper(source: str) -> tuple[dict[str, Any], State]:
    """Return the configuration and the encoder's weights, from a folder or a Hugging Face id.

    The weights have their names in the checkpoint, without the prefixes `model.` and `encoder.`.
    """
    config_file, weights_file = hub_files(source, ["config.json", "model.safetensors"])
    config = json.loads(config_file.read_bytes())
    # `WhisperBlock` always uses GELU, so it cannot stand in for a model with another activation.
    if config.get("model_type") != "whisper" or config.get("activation_function") != "gelu":
        raise ValueError("it is not a Whisper model")
    with safe_open(weights_file, "pt") as file:
        # The open file is not a dictionary, so `keys()` is needed although the linter objects.
        stored_names = {name.removeprefix("model."): name for name in file.keys()}  # noqa: SIM118
        state: State = {}
        for name, stored_name in stored_names.items():
            if name.startswith("encoder."):
                state[name.removeprefix("encoder.")] = file.get_tensor(stored_name).float().numpy()
    return config, state


class WhisperBlock(nn.Module):
    """A transformer layer that normalises before its attention and its feed-forward network.

    Its parts have the names that they have in published checkpoints, so those load directly.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        width = config["d_model"]
        self.heads = config["encoder_attention_heads"]
        hidden = config["encoder_ffn_dim"]
        self.self_attn = nn.ModuleDict(
            {
                "q_proj": nn.Linear(width, width),
                "k_proj": nn.Linear(width, width, bias=False),
                "v_proj": nn.Linear(width, width),
                "out_proj": nn.Linear(width, width),
            }
        )
        self.self_attn_layer_norm = nn.LayerNorm(width)
        self.final_layer_norm = nn.LayerNorm(width)
        self.fc1 = nn.Linear(width, hidden)
        self.fc2 = nn.Linear(hidden, width)

    def forward(
        self, steps: Tensor, valid: Tensor | None = None, packed: list[int] | None = None
    ) -> Tensor:
        """Transform `steps`, which is clips x time x width.

        `valid` is clips x 1 x 1 x time, and is false for the padding, which then gets no attention.
        Alternatively, several clips may lie end to end along the time axis. `packed` then gives
        their lengths, and each attends only to itself.
        """
        normalised = self.self_attn_layer_norm(steps)
        query = self.self_attn["q_proj"](normalised)
        key = self.self_attn["k_proj"](normalised)
        value = self.self_attn["v_proj"](normalised)
        if packed:
            clips = zip(
                query.split(packed, 1), key.split(packed, 1), value.split(packed, 1), strict=True
            )
            mixed = torch.cat([self._attend(*clip) for clip in clips], 1)
        else:
            mixed = self._attend(query, key, value, valid)
        steps = steps + self.self_attn["out_proj"](mixed)
        result: Tensor = steps + self.fc2(functional.gelu(self.fc1(self.final_layer_norm(steps))))
        return result

    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, valid: Tensor | None = None
    ) -> Tensor:
        """Return multi-head attention's output, with the heads side by side again."""
        query = self._split_heads(query)
        key = self._split_heads(key)
        value = self._split_heads(value)
        mixed = functional.scaled_dot_product_attention(query, key, value, valid)
        return mixed.transpose(1, 2).flatten(2)

    def _split_heads(self, values: Tensor) -> Tensor:
        """Turn clips x time x width into clips x heads x time x the width of a head."""
        return values.reshape(values.shape[0], values.shape[1], self.heads, -1).transpose(1, 2)


class FineTunedWhisper(Network):
    """Whisper's first `blocks`, trained on the output of its frozen convolutions.

    Those convolutions are not part of this network: their output is its features. `published` loads
    the `weights`, and makes the `blueprint`, which holds the blocks' sizes.
    """

    expects: ClassVar = {
        "features.kind": "embedding",
        "features.layer": 0,
        "features.pad": False,
        "train.scale": "none",
    }
    """The values that a space must give to other keys in order to use this network.

    They make the features the encoder's layer 0, which is the input of its first block, for a clip
    that is not padded to 30 s.
    """
    tunes_encoder = "whisper"
    """This network fine-tunes `features.encoder`, whose `model_type` must be this one."""
    needs_every_column = True
    """A forward search may not take features away from this network."""
    group_cost = GroupCost(per_frame=0, per_call=100)
    """A batch is split by length wherever an extra pass saves over 100 frames of padding."""

    def __init__(
        self, blueprint: dict[str, Any], blocks: PositiveInt = 3, weights: str = WHISPER_BASE
    ) -> None:
        super().__init__()
        # Training draws no random numbers. Having a generator declares it safe to run in threads.
        self.own_generator = torch.Generator()
        self.layers = nn.ModuleList(WhisperBlock(blueprint) for _ in range(blocks))
        self.norm = nn.LayerNorm(blueprint["d_model"])
        # The head takes each channel's mean and standard deviation over time.
        self.head = nn.Linear(2 * blueprint["d_model"], 1)

    @staticmethod
    def published(blocks: int, weights: str) -> Published:
        """Return the blocks' sizes and their pretrained weights."""
        config, state = read_whisper(weights)
        if blocks > config["encoder_layers"]:
            raise ValueError(f"it has {config['encoder_layers']} blocks, not model.blocks={blocks}")
        prefixes = tuple(f"layers.{block}." for block in range(blocks))
        blueprint = {name: config[name] for name in _SIZES}
        kept = {name: value for name, value in state.items() if name.startswith(prefixes)}
        return blueprint, kept

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        valid = valid_frames(lengths, frames)
        for layer in self.layers:
            frames = layer(frames, valid[:, None, None])
        return pool(self.norm(frames), valid[..., None], "mean_std")
