"""Finds and loads the weights that others have published for a network.

A `source` says where they are: a local folder, or the id of a model on the Hugging Face hub, which
may be followed by `@revision`. The messages of errors here are clauses about the source, which a
caller puts after its name.
"""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trainables.examples import State

RANDOM = "random"
"""The value of `model.weights` that asks for an untrained network."""
Published = tuple[dict[str, Any], State]
"""What a network's `published` method returns: a blueprint, and the weights to load.

The blueprint holds the sizes and settings that the network must be built with to fit the weights.
"""


class UnavailableError(OSError):
    """Published weights are not on this machine, and cannot be fetched."""


def is_offline() -> bool:
    """Return whether `HF_HUB_OFFLINE` forbids downloads. The hub accepts the same values."""
    return os.environ.get("HF_HUB_OFFLINE", "").upper() in ("1", "ON", "YES", "TRUE")


def announce_download(what: str, host: str) -> None:
    """Tell the user what is about to be downloaded, and from where."""
    print(f"Downloading {what} from {host}, once. Nothing of your study is sent.", file=sys.stderr)


def hub_files(source: str, names: Sequence[str]) -> list[Path]:
    """Return these files of a folder or hub id. The hub is asked only for what is not cached.

    Name the file of weights last: the size that is announced is that of the last file.
    """
    if _is_folder(source):
        return [Path(source, name) for name in names]
    import huggingface_hub as hub

    model, revision = _id_and_revision(source)
    cached = [hub.try_to_load_from_cache(model, name, revision=revision) for name in names]
    # For a file that is not cached, the hub's client gives something other than a string.
    if all(isinstance(path, str) for path in cached):
        return [Path(str(path)) for path in cached]
    if is_offline():
        raise UnavailableError("it is not cached, and HF_HUB_OFFLINE forbids downloads")
    try:
        # One request without retries, so that a machine with no network finds out at once.
        url = hub.hf_hub_url(model, names[-1], revision=revision)
        megabytes = (hub.get_hf_file_metadata(url).size or 0) / 1e6
        announce_download(f"{source} ({megabytes:.0f} MB)", hub.constants.ENDPOINT)
        return [Path(hub.hf_hub_download(model, name, revision=revision)) for name in names]
    except Exception as error:  # The hub's client passes on the errors of its HTTP library.
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise UnavailableError(
            f"it is not cached, and the hub did not serve it ({reason})"
        ) from None


def hub_revision(source: str) -> str | None:
    """Return the commit of a hub id's cached files; None for a folder, or if none are cached."""
    if _is_folder(source):
        return None
    from huggingface_hub import try_to_load_from_cache

    model, revision = _id_and_revision(source)
    config = try_to_load_from_cache(model, "config.json", revision=revision)
    # The cache keeps each commit's files in a folder that is named after the commit.
    return Path(config).parent.name if isinstance(config, str) else None


def load_transformers_model(model_class: Any, source: str) -> Any:
    """Load a model from a folder or hub id, contacting the hub only if it is not cached."""
    import transformers

    # Otherwise transformers asks the hub to convert an old-format checkpoint, even a cached one.
    os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
    # Its warnings about unused and missing weights are silenced. The missing are checked below.
    transformers.logging.set_verbosity_error()
    model, report = cached_first(model_class.from_pretrained, source, output_loading_info=True)
    # transformers fills missing weights with random numbers. `masked_spec_embed` may be missing: it
    # replaces masked steps in self-supervised training, and is not used here.
    missing = sorted(set(report["missing_keys"]) - {"masked_spec_embed"})
    if missing:
        raise ValueError(f"it lacks {len(missing)} weights, such as {missing[0]}")
    return model.float().eval()


def load_preprocessor(source: str) -> Any:
    """Load the feature extractor published with a model, which says how to prepare its input."""
    from transformers import AutoFeatureExtractor

    return cached_first(AutoFeatureExtractor.from_pretrained, source)


def plain_config(config: Any) -> dict[str, Any]:
    """Return a transformers configuration as JSON values, with those at their defaults too."""
    return dict(json.loads(config.to_json_string(use_diff=False)))


def cached_first(load: Any, source: str, **options: Any) -> Any:
    """Call `load` on local files alone, and allow a download only if that fails for a hub id.

    `load` is a `from_pretrained` method of transformers, and `options` are passed to it.
    """
    from huggingface_hub import constants
    from transformers import logging

    is_local = _is_folder(source)
    if is_local:
        name = source
        revision = None
    else:
        name, revision = _id_and_revision(source)
    options["revision"] = revision
    logging.disable_progress_bar()
    try:
        return load(name, local_files_only=True, **options)
    except OSError:
        if is_local or is_offline():
            raise
    finally:
        # This also turns on the hub's progress bar, which a download should show.
        logging.enable_progress_bar()
    announce_download(source, constants.ENDPOINT)
    return load(name, **options)


def _is_folder(source: str) -> bool:
    """Return whether a source is a folder, and not a hub id. Raise if it is a missing path."""
    # A hub id never begins with a dot, a tilde, a root or a drive. Any other source, such as
    # `models/whisper`, is a path only if it exists.
    is_path = source.startswith((".", "~")) or bool(Path(source).anchor)
    if is_path and not Path(source).exists():
        raise FileNotFoundError("there is no such folder")
    return Path(source).exists()


def _id_and_revision(source: str) -> tuple[str, str | None]:
    model, _, revision = source.partition("@")
    return model, revision or None
