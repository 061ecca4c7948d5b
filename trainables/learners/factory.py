"""Chooses the learner for a model, and restores one from its state."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from trainables.catalogue import import_class, is_network
from trainables.devices import torch_device
from trainables.examples import Array, Clips, State
from trainables.learners.interface import Learner, ModelSpec, TrialContext

_LEARNERS = {
    ("estimator", "classification"): "trainables.learners.estimator:EstimatorLearner",
    ("estimator", "detection"): "trainables.learners.estimator:FrameEstimatorLearner",
    ("network", "classification"): "trainables.learners.epoch_loop:NetworkLearner",
    ("network", "detection"): "trainables.learners.frames:FrameLearner",
    ("network", "masked"): "trainables.learners.reconstruction:ReconstructionLearner",
}
"""The learner for each kind of model and task. `masked` is pre-training on masked frames.

The classes are named and not imported, so that a search of estimators never waits for torch to
load.
"""


def make_learner(spec: ModelSpec, context: TrialContext | None = None) -> Learner:
    """Return an untrained learner of the kind that the model and its task need."""
    kind = "network" if is_network(spec.name) else "estimator"
    task = "masked" if spec.masked else spec.recipe.task
    learner_class = import_class(_LEARNERS[kind, task])
    return cast(Learner, learner_class(spec, context or TrialContext()))


def load_learner(spec: ModelSpec, state: State, device: str = "cpu") -> Learner:
    """Return a learner that is ready to score, from what a trained one's `state` method gave."""
    learner = make_learner(spec, TrialContext(device))
    learner.load(state)
    return learner


def score_with(
    spec: ModelSpec, states: Sequence[State], *clips: Clips, gpu: bool = False
) -> list[Array]:
    """Restore each model from its state, and return its scores of the clips given for it.

    `clips` has one list of clips for each of the `states`. The models get the same context, so
    those with the same frozen layers and scaling compute those layers only once for a clip.
    """
    context = TrialContext(device_for(spec, gpu))
    scores = []
    for state, model_clips in zip(states, clips, strict=True):
        learner = make_learner(spec, context)
        learner.load(state)
        scores.append(learner.predict(model_clips) if len(model_clips) else np.empty(0))
    return scores


def device_for(spec: ModelSpec, gpu: bool) -> str:
    """Return "cuda" for a network if this process was given a `gpu` that works, else "cpu"."""
    return torch_device(gpu and is_network(spec.name))
