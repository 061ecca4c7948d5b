"""The keys that set up a run. The searchable keys belong to its space."""

import csv
import os
import re
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Final, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

_SHARE = r"0?\.\d*[1-9]\d*"
"""Matches a decimal number above 0 and below 1."""
_SECONDS_PER_UNIT = {"d": 86400, "h": 3600, "m": 60, "s": 1, "": 1}


def listed(value: Any) -> Any:
    """Split text at its commas. A part in double quotes may hold one."""
    if value is None:
        return ()
    if isinstance(value, str | int | float):
        rows = csv.reader(str(value).splitlines(), skipinitialspace=True)
        parts = chain.from_iterable(rows)
        return [part.strip() for part in parts if part.strip()]
    return value


def _threshold_rule(rule: str) -> str:
    targets = rf"(sensitivity|specificity):{_SHARE}|margin:{_SHARE}/{_SHARE}"
    if re.fullmatch(f"eer|youden|corner|{targets}", rule):
        return rule
    raise ValueError(
        f"threshold={rule}: it must be eer, youden, corner, or a target between 0 and 1 such as "
        "sensitivity:0.9, specificity:0.7 or margin:0.9/0.7. predict and export also take a "
        "number, such as 0.3"
    )


def _threshold(value: str) -> str:
    try:
        number = float(value)
    except ValueError:
        return _threshold_rule(value)
    if not 0 <= number <= 1:
        raise ValueError(f"threshold={value}: a score, and so a threshold, lies between 0 and 1")
    return str(number)


def _fold(value: Any) -> Any:
    if value is None or str(value).isdecimal() or value in ("final", "all"):
        return value
    raise ValueError(f"fold={value}: it must be a fold's number, final, or all for their mean")


def _storage(location: str) -> str:
    if "://" in location and "@" in location:
        raise ValueError("storage= is written to the run folder, so it must hold no credentials")
    if "://" in location and not location.startswith("s3://"):
        raise ValueError(f"storage={location}: it must be a folder or s3://BUCKET/PREFIX")
    return location


def _seconds(value: Any) -> Any:
    """Convert a duration such as 90s, 45m or 1h30m to seconds."""
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"(\d+(\.\d+)?(d|h|min|m|s))+|\d+(\.\d+)?", value):
        raise ValueError(
            f"search.time={value}: it must be a duration such as 90s, 45m or 1h30m, or null"
        )
    terms = re.findall(r"([\d.]+)([dhms]?)", value)
    return sum(float(amount) * _SECONDS_PER_UNIT[unit] for amount, unit in terms)


Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
ThresholdRule = Annotated[str, AfterValidator(_threshold_rule)]
Threshold = Annotated[str, AfterValidator(_threshold)]
"""A rule, or the threshold itself."""
SiteChoice = Literal["new", "known"] | None
Prevalence = Annotated[float | None, Field(gt=0, lt=1)]
FINAL: Final = "final"
"""The name of the search on all patients, used in place of a fold's number."""
NO_COLUMN = "none"
"""Given as a column's name, this says that there is no such column, whatever the headers are."""
LEVELS = ("visit", "device", "sound")
"""The `data.*` keys that give a study more levels than patients and their clips."""
FoldName = int | Literal["final"]
FoldChoice = Annotated[NonNegativeInt | Literal["final", "all"] | None, BeforeValidator(_fold)]


class Section(BaseModel):
    """The base of a group of keys: immutable, and strict about unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


class DataSettings(Section):
    """The `data.*` keys: the manifest, its column names and labels, and what to do on a fault."""

    manifest: Path | None = None
    labels: Path | None = None
    embeddings: dict[str, Path] = {}
    """Files of features that were computed elsewhere, by the name that a space calls each."""
    path: str | None = None
    patient: str | None = None
    label: str | None = None
    site: str | None = None
    visit: str | None = None
    device: str | None = None
    sound: str | None = None
    start: str | None = None
    end: str | None = None
    duration: str | None = None
    events: str | None = None
    positive: Names = ()
    negative: Names = ()
    event_labels: Names = ()
    near_copies: Literal["find", "ignore"] = "find"
    on_error: Literal["refuse", "skip"] = "refuse"
    ids: Literal["check", "literal"] = "check"
    hidden_rows: Literal["refuse", "read", "skip"] = "refuse"
    decimal: Literal["auto", "point", "comma", "either"] = "auto"
    """The decimal mark of clinical columns. `either` is how runs of formats 1 and 2 read them."""
    strict: bool = True
    """False reads files as runs of format 1 did, so that those can be resumed."""

    @property
    def levels(self) -> dict[str, str]:
        """The column that each of `LEVELS` names, for those that name one."""
        named = {level: getattr(self, level) for level in LEVELS}
        return {level: name for level, name in named.items() if name and name.lower() != NO_COLUMN}


class SyntheticSettings(Section):
    """The `synthetic.*` keys: the size and difficulty of the generated cohort."""

    patients: int = Field(72, ge=2)
    coughs: PositiveFloat = 4
    effect: NonNegativeFloat = 2.5
    seconds: PositiveFloat = 0.35
    spread: NonNegativeFloat = 0.3
    sample_rate: int = Field(16_000, ge=8_000, le=192_000)
    equal_peaks: bool = True
    visits: int = Field(1, ge=1, le=20)
    devices: int = Field(1, ge=1, le=8)
    device_bias: float = Field(0, ge=0, le=1)
    sounds: int = Field(1, ge=1, le=20)
    negatives: int = Field(1, ge=1, le=2)


class FoldSettings(Section):
    kind: Literal["nested", "holdout", "site", "device"] = "nested"
    outer: int = Field(3, ge=2)
    inner: int = Field(4, ge=2)
    repeats: PositiveInt = 1
    column: str | None = None
    file: Path | None = None

    @property
    def left_out(self) -> str | None:
        """`site` or `device`, if each outer fold tests one that it never trained on."""
        return self.kind if self.kind in ("site", "device") else None


class SearchSettings(Section):
    trials: PositiveInt | None = None
    time: Annotated[PositiveFloat | None, BeforeValidator(_seconds)] = None
    sampler: Literal["auto", "grid", "random", "qmc", "tpe"] = "auto"
    scheduler: Literal["asha", "none"] = "asha"
    parallel: PositiveInt | None = None
    grace: PositiveInt = 1
    grace_steps: PositiveInt | None = None
    reduction: int = Field(4, ge=2)
    startup: PositiveInt = 10
    checkpoint_seconds: NonNegativeFloat = 60


class ResourceSettings(Section):
    """The `resources.*` keys: the CPUs and the share of a GPU that a trial gets."""

    cpu: PositiveInt = 1
    gpu: float = Field(1.0, ge=0, le=1)


class ProtocolSettings(Section):
    """The `protocol.*` keys: pooling by patient, refitting, and the number of resamples."""

    select: Literal["best", "ensemble"] = "best"
    members: PositiveInt = 15
    weights: Literal["by_trial", "by_model"] = "by_trial"
    balance: Literal["none", "site", "device"] = "none"
    aggregate: Literal["mean", "vote"] = "mean"
    refit: bool = False
    final: bool = False
    bootstrap: int = Field(2000, ge=100)


class BudgetSettings(Section):
    """The `budget.*` keys: limits on each fold's whole winner, as it would be exported."""

    megabytes: PositiveFloat | None = None
    mflops: PositiveFloat | None = None

    @property
    def limits(self) -> dict[str, float]:
        """The limits that are set, by name."""
        return self.model_dump(exclude_none=True)


class ClinicalSettings(Section):
    columns: Names = ()


class PretrainSettings(Section):
    task: Literal["cough", "masked"] = "cough"
    data: Path | None = None
    weights: Path | None = None
    epochs: PositiveInt = 30
    batch_size: PositiveInt = 64
    lr: PositiveFloat | Literal["sweep"] = "sweep"
    warmup: float = Field(0.0, ge=0, lt=1)
    weight_decay: NonNegativeFloat = 1e-4


class SfsSettings(Section):
    """The `sfs.*` keys: sequential forward selection of features."""

    max_features: NonNegativeInt = 0
    rule: Literal["argmax", "one_se"] = "argmax"
    start: Path | None = None


def _default_cache() -> Path:
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("TBSEARCH_CACHE") or cache_home / "tbsearch")


class CacheSettings(Section):
    dir: Path = Field(default_factory=_default_cache)
    max_gb: PositiveFloat = 20


class MlflowSettings(Section):
    enabled: bool = True
    experiment: str = Field("tbsearch", min_length=1)


class WhoSettings(Section):
    """The `who.*` keys: the World Health Organization's target for a triage test."""

    sensitivity: float = Field(0.9, gt=0, lt=1)
    specificity: float = Field(0.7, gt=0, lt=1)


class ReportSettings(Section):
    enabled: bool = True


class UiSettings(Section):
    port: int = Field(5000, ge=1, le=65535)


class Settings(Section):
    """All keys of a run that are not searched."""

    seed: NonNegativeInt = 0
    recipe: Literal["default", "paper"] = "default"
    out: Path | None = None
    storage: Annotated[str, AfterValidator(_storage)] | None = None
    threshold: ThresholdRule = "eer"
    calibration: Literal["none", "platt"] = "none"
    conformal: float | None = Field(None, gt=0.5, lt=1)
    subgroups: Names = ()
    prevalence: Prevalence = None
    who: WhoSettings = WhoSettings()
    data: DataSettings = DataSettings()
    synthetic: SyntheticSettings = SyntheticSettings()
    folds: FoldSettings = FoldSettings()
    search: SearchSettings = SearchSettings()
    resources: ResourceSettings = ResourceSettings()
    protocol: ProtocolSettings = ProtocolSettings()
    budget: BudgetSettings = BudgetSettings()
    clinical: ClinicalSettings = ClinicalSettings()
    pretrain: PretrainSettings = PretrainSettings()
    sfs: SfsSettings = SfsSettings()
    cache: CacheSettings = Field(default_factory=CacheSettings)
    mlflow: MlflowSettings = MlflowSettings()
    report: ReportSettings = ReportSettings()

    @property
    def aggregate(self) -> str:
        """How `by_exam` pools an exam's scores.

        Frost's paper calls a tied vote positive, which favours patients with an even number of
        clips. So only `recipe=paper` votes in that way. Otherwise a vote takes the median.
        """
        if self.protocol.aggregate == "vote" and self.recipe != "paper":
            return "median"
        return self.protocol.aggregate


def setting_keys(model: type[Section] = Settings) -> list[str]:
    """Return the dotted name of every key of a settings class."""
    keys: list[str] = []
    for name, field in model.model_fields.items():
        section_fields = getattr(field.annotation, "model_fields", None)
        if section_fields:
            keys += [f"{name}.{key}" for key in section_fields]
        else:
            keys.append(name)
    return keys
