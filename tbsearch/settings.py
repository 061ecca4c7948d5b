"""The keys that set up a run. The searchable keys belong to its space."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)


def _listed(value: Any) -> Any:
    return [p.strip() for p in value.split(",") if p.strip()] if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Data(Section):
    manifest: Path | None = None


class Synthetic(Section):
    patients: int = Field(72, ge=2)
    coughs: PositiveFloat = 4
    effect: NonNegativeFloat = 2.5
    seconds: PositiveFloat = 0.35
    spread: NonNegativeFloat = 0.3
    sample_rate: int = Field(16_000, ge=8_000, le=192_000)


class Folds(Section):
    kind: Literal["nested", "holdout", "site"] = "nested"
    outer: int = Field(3, ge=2)
    inner: int = Field(4, ge=2)
    repeats: PositiveInt = 1
    column: str | None = None
    file: Path | None = None


class Search(Section):
    trials: PositiveInt | None = None
    sampler: Literal["auto", "grid", "random", "qmc", "tpe"] = "auto"
    scheduler: Literal["asha", "none"] = "asha"
    parallel: PositiveInt | None = None
    grace: PositiveInt = 1
    reduction: int = Field(4, ge=2)
    startup: PositiveInt = 10
    checkpoint_seconds: NonNegativeFloat = 60


class Resources(Section):
    cpu: PositiveInt = 1
    gpu: float = Field(1.0, ge=0, le=1)


class Protocol(Section):
    aggregate: Literal["mean", "vote"] = "mean"
    refit: bool = False
    bootstrap: int = Field(2000, ge=100)


class Clinical(Section):
    columns: Names = ()


class Pretrain(Section):
    task: Literal["cough", "masked"] = "cough"
    data: Path | None = None
    weights: Path | None = None
    epochs: PositiveInt = 30
    batch_size: PositiveInt = 64
    lr: PositiveFloat | Literal["sweep"] = "sweep"
    warmup: float = Field(0.0, ge=0, lt=1)
    weight_decay: NonNegativeFloat = 1e-4


class Sfs(Section):
    max_features: NonNegativeInt = 0
    rule: Literal["argmax", "one_se"] = "argmax"
    start: Path | None = None


def _default_cache() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("TBSEARCH_CACHE") or home / "tbsearch")


class Cache(Section):
    dir: Path = Field(default_factory=_default_cache)
    max_gb: PositiveFloat = 20


class Mlflow(Section):
    enabled: bool = True
    experiment: str = Field("tbsearch", min_length=1)


class Settings(Section):
    seed: NonNegativeInt = 0
    out: Path | None = None
    data: Data = Data()
    synthetic: Synthetic = Synthetic()
    folds: Folds = Folds()
    search: Search = Search()
    resources: Resources = Resources()
    protocol: Protocol = Protocol()
    clinical: Clinical = Clinical()
    pretrain: Pretrain = Pretrain()
    sfs: Sfs = Sfs()
    cache: Cache = Field(default_factory=Cache)
    mlflow: Mlflow = Mlflow()


def setting_keys() -> list[str]:
    keys = []
    for name, field in Settings.model_fields.items():
        inner = getattr(field.annotation, "model_fields", None)
        keys += [f"{name}.{key}" for key in inner] if inner else [name]
    return keys
