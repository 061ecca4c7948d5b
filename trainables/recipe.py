"""How a model is trained: the `train.*` keys of a space."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, PositiveInt

Scale = Literal["minmax", "standard", "none"]
Optimizer = Literal["adam", "adamw", "adamax", "rmsprop"]

ESTIMATOR_KEYS = ("task", "scale", "weighted", "max_rows", "per_patient", "wccn")
"""The part of a recipe that means something to a model fitted in one shot."""
_ONE_CYCLE_WARMUP = 0.3
"""The share of training in which the `one_cycle` rate rises, if `warmup` is 0."""


class Recipe(BaseModel):
    """The training hyperparameters, which are the `train.*` keys of a space."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    task: Literal["classification", "detection"] = "classification"
    scale: Scale = "minmax"
    weighted: bool = True
    max_rows: int | None = Field(None, ge=4)
    per_patient: bool = False
    wccn: NonNegativeFloat = 0.0
    crop: int = Field(256, ge=2)
    random_crop: PositiveInt | None = None
    precision: Literal["float32", "bfloat16"] = "float32"
    epochs: PositiveInt = 15
    patience: PositiveInt | None = None
    keep_epoch: Literal["best", "last"] = "best"
    batch_size: PositiveInt = 64
    optimizer: Optimizer = "adam"
    beta2: float = Field(0.999, gt=0, lt=1)
    weight_decay: NonNegativeFloat = 0.0
    lr: PositiveFloat | Literal["sweep"] = "sweep"
    sweep_max: PositiveFloat = 0.003
    sweep_steps: int = Field(20, ge=6)
    schedule: Literal["constant", "linear", "one_cycle"] = "constant"
    warmup: float = Field(0.0, ge=0, lt=1)
    identity_loss: Literal["none", "dann", "triplet", "ge2e"] = "none"
    identity_weight: NonNegativeFloat = 0.1
    pretrained: bool = False

    def rate_factor(self, progress: float) -> float:
        """Return the factor on the learning rate when `progress` (0 to 1) of training is done."""
        if self.schedule == "one_cycle":
            return _one_cycle(progress, self.warmup or _ONE_CYCLE_WARMUP)
        if progress < self.warmup:
            return progress / self.warmup
        if self.schedule == "linear":
            return (1 - progress) / (1 - self.warmup)
        return 1.0


def _one_cycle(progress: float, rising: float) -> float:
    """Return the factor of the one-cycle schedule (Smith and Topin, 2019).

    It rises from 0.04 to 1 until `progress` reaches `rising`, and then falls to 0. Each of the two
    phases follows half a cosine.
    """
    if progress < rising:
        return 1 - 0.96 * (1 + math.cos(math.pi * progress / rising)) / 2
    return (1 + math.cos(math.pi * (progress - rising) / (1 - rising))) / 2
