"""One interface over networks, which learn by epochs, and estimators, which learn in one shot."""

from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any, Protocol

from trainables.catalogue import arguments, import_class, is_network
from trainables.examples import Array, Clips, Examples, State
from trainables.recipe import Recipe

UNCONVERGED = "unconverged"
"""The key in `Learner.facts` that says that a solver stopped at its limit of steps."""
PIECE_FRAMES = 512
"""A detector network scores a long recording in pieces of this many frames."""
CONTEXT_FRAMES = 64
"""How many more frames the network is shown at each end of a piece."""


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to build a model and train it."""

    name: str
    """A name in `catalogue.SHIPPED`, or a user's `package.module:Class`."""
    params: dict[str, Any] = field(default_factory=dict)
    """The constructor's arguments: the other `model.*` keys, without that prefix."""
    recipe: Recipe = field(default_factory=Recipe)
    columns: tuple[int, ...] = ()
    """The features that the model reads; all of them if empty."""
    specaugment: bool = False
    """Whether a network's training clips get random time warps and masks (SpecAugment)."""
    masked: bool = False
    """Whether the network learns to reconstruct masked frames, in place of the labels."""
    subframes: int = 1
    """How many equal parts, each from another instant, a frame's features consist of."""

    @property
    def epochs(self) -> int:
        """The number of epochs to train for. An estimator's single fit counts as one."""
        return self.recipe.epochs if is_network(self.name) else 1

    def argument(self, name: str) -> Any:
        """Return the value of one of the model's keys, or its default."""
        return self.params.get(name, arguments(self.name)[name].default)

    @property
    def source(self) -> dict[str, Any]:
        """The arguments for the model's `published` method, or {} if it has no such method.

        That method loads weights that others have published. Its arguments are some of the model's
        keys, such as `weights` and `depth`.
        """
        loader = getattr(import_class(self.name), "published", None)
        if not loader:
            return {}
        return {key: self.argument(key) for key in signature(loader).parameters}

    def with_blueprint(self, blueprint: dict[str, Any]) -> "ModelSpec":
        """Return this spec with the argument `blueprint`, if the model's constructor takes one.

        A blueprint comes from `published`, and holds the sizes that the published weights need.
        """
        if "blueprint" not in arguments(self.name):
            return self
        return replace(self, params=self.params | {"blueprint": blueprint})

    def build(self, inputs: int, frames: int) -> Any:
        """Return an untrained network, telling it as much of its input's shape as it asks for.

        `inputs` is the number of features in a frame, and `frames` the number of frames in a clip.
        """
        supplied = {"inputs": inputs, "frames": frames, "subframes": self.subframes}
        wanted = {name: value for name, value in supplied.items() if name in arguments(self.name)}
        return import_class(self.name)(**wanted, **self.params)


@dataclass(frozen=True)
class TrialContext:
    """What the learners of one trial, one for each inner fold, have in common."""

    device: str = "cpu"
    initial: State | None = None
    """Published or pre-trained weights to start from."""
    shared: dict[Any, Any] = field(default_factory=dict)
    """Results that one learner computes and the others reuse.

    Examples are the learning rate from a sweep, and the output of a network's frozen layers.
    """


class Learner(Protocol):
    """The interface through which any model is trained, scored, saved and restored."""

    steps: int
    """The gradient steps that the last epoch took; 0 for an estimator."""

    @property
    def thread_safe(self) -> bool:
        """Whether it can train beside others in threads, and give the same result."""

    def begin(self, training: Examples, seed: int) -> None:
        """Fit the normalisation and initialise the model."""

    def fit_epoch(self, epoch: int) -> float | None:
        """Train epoch number `epoch` (from 0), and return the training loss if there is one."""

    def predict(self, clips: Clips) -> Array:
        """Return a score from 0 to 1 for each clip or frame, independent of the other clips."""

    def embed(self, clips: Clips) -> Array:
        """Return the vector behind each score: a network's embedding, or an estimator's input."""

    def facts(self) -> dict[str, float]:
        """Return figures worth reporting, such as the number of parameters."""

    def state(self, resumable: bool = False) -> State:
        """Return a copy of what was learnt; if `resumable`, with what further training needs."""

    def load(self, state: State) -> None:
        """Restore a state: to score with it or, after `begin`, to go on training."""
