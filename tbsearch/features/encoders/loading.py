"""Finds the encoder that `features.encoder` names, and checks that it can be used.

A source is a value of that key: `yamnet`, the path of a `.h5` or `.onnx` file, a user's torch
module as `module:Class`, or the folder or Hugging Face id of a model for transformers.
"""

import json
import re
from functools import cache
from pathlib import Path
from threading import Lock

import numpy as np

from tbsearch.errors import InputError
from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders.interface import AudioEncoder
from trainables.pretrained import UnavailableError, hub_files

YAMNET = "yamnet"
"""The source that means YAMNet with the weights that the optional `yamnet` extra installs."""
_LOADING = Lock()
"""Keeps threads that ask for the same encoder at once from each loading it."""
_PROBE_SECONDS = 2
"""The length of the noise on which `_count_layers` runs an encoder."""


class MissingEncoderError(InputError):
    """An encoder's weights are not on this machine, and cannot be fetched."""


def load_encoder(source: str, pad: bool = True) -> AudioEncoder:
    """Return the encoder, which is loaded once. Raise `InputError` if it cannot be used.

    `pad` is `features.pad`: whether Whisper gets its clips padded to 30 s.
    """
    with _LOADING:
        try:
            return _load(source, pad, _last_changes(Path(source)))
        except Exception as error:  # It runs other people's models, which may raise anything.
            error_class = MissingEncoderError if isinstance(error, UnavailableError) else InputError
            raise error_class(f"features.encoder={source} cannot be loaded: {error}") from None


def encoder_key(config: FeatureConfig) -> tuple[str, bool]:
    """Return the arguments of `load_encoder` for these features."""
    return str(config.encoder), config.pad


def require_layer(config: FeatureConfig) -> AudioEncoder:
    """Return the encoder of these features, after checking that it has their layer."""
    encoder = load_encoder(*encoder_key(config))
    if config.layer not in (None, -1, *encoder.layers):
        raise InputError(
            f"features.layer={config.layer}: {config.encoder} has the layers {encoder.layers[0]} "
            f"to {encoder.layers[-1]}"
        )
    return encoder


def is_yamnet_file(source: str) -> bool:
    return source.lower().endswith(".h5")


def is_class_name(source: str) -> bool:
    """Return whether a source is `module:Class`, and not a path such as `C:\\models`."""
    return re.fullmatch(r"[^/\\]+:[^/\\]+", source) is not None


def model_type(source: str) -> str | None:
    """Return what transformers calls the model of a folder or hub id; None for other sources."""
    if source == YAMNET or is_class_name(source) or Path(source).suffix.lower() in (".h5", ".onnx"):
        return None
    if source.startswith("openai/whisper-"):  # Known without asking the hub.
        return "whisper"
    (config,) = hub_files(source, ["config.json"])
    return str(json.loads(config.read_bytes()).get("model_type"))


def is_whisper(source: str) -> bool:
    return model_type(source) == "whisper"


def _last_changes(path: Path) -> tuple[int, ...]:
    """Return when a file, or each file of a folder, was last changed. It is empty for a hub id."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return tuple(file.stat().st_ctime_ns for file in files if file.is_file())


@cache
def _load(source: str, pad: bool, changes: tuple[int, ...]) -> AudioEncoder:
    """Load an encoder. `changes` only enters the key of `cache`, so a changed file is read anew."""
    encoder: AudioEncoder
    # YAMNet and the unpadded Whisper know their layers. Those of the others must be counted.
    if source == YAMNET or is_yamnet_file(source):
        from tbsearch.features.encoders.yamnet import Yamnet

        return Yamnet(None if source == YAMNET else source)
    if not pad and is_whisper(source):
        from tbsearch.features.encoders.whisper import UnpaddedWhisper

        return UnpaddedWhisper(source)
    if source.lower().endswith(".onnx"):
        from tbsearch.features.encoders.onnx_file import OnnxEncoder

        encoder = OnnxEncoder(source)
    elif is_class_name(source):
        from tbsearch.features.encoders.traceable import ModuleEncoder

        encoder = ModuleEncoder(source)
    else:
        from tbsearch.features.encoders.transformers_models import TransformersEncoder

        encoder = TransformersEncoder(source)
    encoder.layers = range(_count_layers(encoder))
    return encoder


def _count_layers(encoder: AudioEncoder) -> int:
    """Count the layers by running the encoder on noise, which also shows that it works at all."""
    # An encoder that takes any rate is tried as if at 16 kHz.
    length = encoder.window or _PROBE_SECONDS * (encoder.sample_rate or 16_000)
    try:
        noise = np.random.default_rng(0).normal(0, 0.1, length).astype(np.float32)
        return len(encoder.forward(noise))
    except Exception as error:
        # The message names the model's class. An ONNX encoder has no `model`, and names its own.
        class_name = type(getattr(encoder, "model", encoder)).__name__
        raise ValueError(
            f"this {class_name} does not turn samples into embeddings ({error!r:.300})"
        ) from None
