"""How a model is trained: the `train.*` keys of a space."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, PositiveInt

Scale = Literal["minmax", "standard", "none"]
"""How features are normalised: all by one range, each by its mean and deviation, or not at all."""
Optimizer = Literal["adam", "adamw", "adamax", "rmsprop"]

ESTIMATOR_KEYS = ("task", "scale", "weighted", "max_rows", "per_patient", "wccn")
"""The fields of a recipe that apply to an estimator. All the others are for networks alone."""
_ONE_CYCLE_WARMUP = 0.3
"""The share of training in which the `one_cycle` rate rises, if `warmup` is 0."""


class Recipe(BaseModel):
    """The training hyperparameters, which are the `train.*` keys of a space."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    task: Literal["classification", "detection"] = "classification"
    """Whether the model scores whole clips (classification) or each frame (detection)."""
    scale: Scale = "minmax"
    weighted: bool = True
    """Whether each class is weighted by the inverse of its share of the training rows."""
    max_rows: int | None = Field(None, ge=4)
    """An estimator is fitted on a sample of at most this many rows. None takes them all."""
    per_patient: bool = False
    """Whether an estimator is fitted on one mean row per exam (a visit on one device)."""
    wccn: NonNegativeFloat = 0.0
    """How strongly an estimator's input is shrunk where one patient's clips differ. 0 is off."""
    crop: int = Field(256, ge=2)
    """In detection, the number of frames in a training example."""
    random_crop: PositiveInt | None = None
    """In classification, each epoch trains on a new crop of this many frames of each clip."""
    precision: Literal["float32", "bfloat16"] = "float32"
    epochs: PositiveInt = 15
    patience: PositiveInt | None = None
    """Training stops after this many epochs without a lower development loss."""
    keep_epoch: Literal["best", "last"] = "best"
    """The epoch with whose score and weights a trial competes."""
    batch_size: PositiveInt = 64
    optimizer: Optimizer = "adam"
    beta2: float = Field(0.999, gt=0, lt=1)
    """The decay of the running mean of squared gradients, in Adam, AdamW and Adamax."""
    weight_decay: NonNegativeFloat = 0.0
    lr: PositiveFloat | Literal["sweep"] = "sweep"
    """The learning rate, or `sweep` to pick one from a short run at rising rates."""
    sweep_max: PositiveFloat = 0.003
    """The highest rate of that sweep."""
    sweep_steps: int = Field(20, ge=6)
    """The number of rates that the sweep tries, each on one batch."""
    schedule: Literal["constant", "linear", "one_cycle"] = "constant"
    warmup: float = Field(0.0, ge=0, lt=1)
    """The share of training during which the learning rate rises to its full value."""
    identity_loss: Literal["none", "dann", "triplet", "ge2e"] = "none"
    """An extra loss against learning who coughed. `learners/identity_losses.py` defines them."""
    identity_weight: NonNegativeFloat = 0.1
    """The factor by which the identity loss is multiplied before it joins the main loss."""
    pretrained: bool = False
    """Whether the network starts from the weights of a pre-training job (the `pretrain.*` keys)."""

    def rate_factor(self, progress: float) -> float:
        """Return the factor on the learning rate when `progress` (0 to 1) of training is done."""
        if self.schedule == "one_cycle":
            return _one_cycle(progress, self.warmup or _ONE_CYCLE_WARMUP)
        if progress < self.warmup:
            return progress / self.warmup
        if self.schedule == "linear":
            # The factor falls from 1 at the end of the warm-up to 0 at the end of training.
            return (1 - progress) / (1 - self.warmup)
        return 1.0


def _one_cycle(progress: float, rising: float) -> float:
    """Return the factor of the one-cycle schedule (Smith and Topin, 2019).

    It rises from 0.04 to 1 until `progress` reaches `rising`, and then falls to 0. Each of the two
    phases follows half a cosine.
    """
    if progress < rising:
        # 0.96 is the rise from 0.04 to 1. The cosine term falls from 1 to 0 during this phase.
        return 1 - 0.96 * (1 + math.cos(math.pi * progress / rising)) / 2
    return (1 + math.cos(math.pi * (progress - rising) / (1 - rising))) / 2
