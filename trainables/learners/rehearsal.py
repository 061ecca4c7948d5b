"""Trains each family of networks for a few steps on noise, to show whether a device computes it.

`tbsearch doctor` does this to check a machine. A family is one of the shipped architectures.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trainables.catalogue import import_class
from trainables.examples import Examples, FrameExamples
from trainables.learners.factory import load_learner, make_learner
from trainables.learners.interface import ModelSpec, TrialContext
from trainables.recipe import Recipe

_CLIPS = 6
_BATCH_SIZE = 2


@dataclass(frozen=True)
class Family:
    """A small network, and the shape of the clips that it reads."""

    params: dict[str, Any] = field(default_factory=dict)
    """The constructor's arguments, which keep the network small and free of downloads."""
    width: int = 24
    """The number of features in a frame."""
    frames: int = 32
    """The number of frames in the longest clip."""
    subframes: int = 1
    """How many equal parts, each from another instant, a frame's features consist of."""
    has_fixed_length: bool = False
    """Whether the network needs all clips to have the same length."""


_UNTRAINED = {"weights": "random"}
_SMALL_WHISPER = {"d_model": 64, "encoder_attention_heads": 2, "encoder_ffn_dim": 128}
FAMILIES = {
    "bilstm": Family({"layers": 2}),
    "bilstm_attention": Family(),
    "transformer": Family({"layers": 2}),
    "tcn": Family(),
    "whisper": Family({"blueprint": _SMALL_WHISPER}, width=64),
    "cnn": Family({"channels": 2, "depth": 2}),
    "resnet": Family(_UNTRAINED | {"freeze": "all_but_last"}),
    "ast": Family(_UNTRAINED | {"length": 32}, width=128),
    "wav2vec2": Family(_UNTRAINED, width=1, frames=4000),
    "mfcc_logistic": Family(has_fixed_length=True),
    "mfcc_cnn": Family(has_fixed_length=True),
    "sonograph_cnn": Family(has_fixed_length=True),
    "ssl_transformer": Family({"width": 32, "heads": 2, "layers": 1, "downstream": 16}),
    "bigru": Family(),
    "frame_cnn": Family({"cell": "gru"}, width=36, subframes=4),
    "crnn": Family(width=16, subframes=2),
    "sincnet": Family({"filters": 8, "channels": 8}, width=400),
}
"""The rehearsal of each shipped network, by its `model.name`."""


def rehearse(name: str, device: str) -> float:
    """Train a family on a device, and return the largest gap between its scores and the CPU's.

    The CPU scores with the weights that were trained on the device. Training on both would give
    different weights, because dropout draws other numbers on a GPU.
    """
    spec = _spec(name)
    # Any task but the default one scores each frame.
    examples = _noise(FAMILIES[name], label_frames=spec.recipe.task != Recipe().task)
    learner = make_learner(spec, TrialContext(device))
    learner.begin(examples, seed=0)
    loss = learner.fit_epoch(0)
    scores = learner.predict(examples.clips)
    if not np.isfinite([loss, *scores]).all():
        raise FloatingPointError("the loss or the scores became NaN or infinite")
    on_cpu = load_learner(spec, learner.state()).predict(examples.clips)
    return float(np.abs(scores - on_cpu).max())


def _spec(name: str) -> ModelSpec:
    """Return the model to rehearse for the family of this name."""
    family = FAMILIES[name]
    # A network's `expects` holds the values that it requires of other keys. A detector's has its
    # task.
    expected_keys = getattr(import_class(name), "expects", {})
    task = expected_keys.get("train.task", Recipe().task)
    recipe = Recipe(lr=1e-4, batch_size=_BATCH_SIZE, scale="none", task=task)
    spec = ModelSpec(name, family.params, recipe, subframes=family.subframes)
    if "weights" not in family.params:
        return spec
    # This network is built from the blueprint of its published weights. With `weights=random` that
    # needs no download. A transformers `config` in it is cut to one layer, to keep the rehearsal
    # short.
    blueprint, _ = import_class(name).published(**spec.source)
    if "config" in blueprint:
        blueprint["config"]["num_hidden_layers"] = 1
    return spec.with_blueprint(blueprint)


def _noise(family: Family, label_frames: bool) -> Examples:
    """Return random clips of the family's shape, one per patient, with alternating labels."""
    rng = np.random.default_rng(0)
    patients = np.arange(_CLIPS)
    labels = patients % 2
    lengths = np.full(_CLIPS, family.frames)
    if not family.has_fixed_length:
        # Clips of different lengths exercise the handling of padding.
        lengths -= np.arange(_CLIPS)
    clips = [rng.normal(size=(length, family.width)).astype(np.float32) for length in lengths]
    if label_frames:
        frame_labels = [np.arange(length) % 2 for length in lengths]
        return FrameExamples(clips, labels, patients, frame_labels)
    return Examples(clips, labels, patients)
