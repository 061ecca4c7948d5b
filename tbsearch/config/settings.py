"""The keys that set up a run. The searchable keys belong to its space.

Each `Section` below holds the keys with one prefix, such as `search.`. docs/configuration.md
describes every key for users. A format is a version of the files in a run folder.
"""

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
    """Return a key's value as a list, by splitting text at its commas and line breaks.

    A part in double quotes may hold a comma. A number is taken as text, and None gives no parts.
    Any other value is left as it is.
    """
    if value is None:
        return ()
    if isinstance(value, str | int | float):
        rows = csv.reader(str(value).splitlines(), skipinitialspace=True)
        parts = chain.from_iterable(rows)
        return [part.strip() for part in parts if part.strip()]
    return value


def _threshold_rule(rule: str) -> str:
    """Check the name of a rule for choosing a threshold. docs/protocol.md defines the rules."""
    targets = rf"(sensitivity|specificity):{_SHARE}|margin:{_SHARE}/{_SHARE}"
    if re.fullmatch(f"eer|youden|corner|{targets}", rule):
        return rule
    raise ValueError(
        f"threshold={rule}: it must be eer, youden, corner, or a target between 0 and 1 such as "
        "sensitivity:0.9, specificity:0.7 or margin:0.9/0.7. predict and export also take a "
        "number, such as 0.3"
    )


def _threshold(value: str) -> str:
    """Check a value that is either a rule or a number from 0 to 1. Both are kept as text."""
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
    if "://" in location and "@" in location:  # As in s3://KEY:SECRET@bucket.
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
    # Each term is an amount and its unit's first letter, so `min` is `m`. No unit means seconds.
    terms = re.findall(r"([\d.]+)([dhms]?)", value)
    return sum(float(amount) * _SECONDS_PER_UNIT[unit] for amount, unit in terms)


Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
"""Several names, which the command line gives with commas between them."""
ThresholdRule = Annotated[str, AfterValidator(_threshold_rule)]
Threshold = Annotated[str, AfterValidator(_threshold)]
"""A rule, or the threshold itself."""
SiteChoice = Literal["new", "known"] | None
"""Which of two final models to use: that for new sites or devices, or that for the study's own."""
Prevalence = Annotated[float | None, Field(gt=0, lt=1)]
"""The share of people who are positive."""
FINAL: Final = "final"
"""The name of the search on all patients, used in place of a fold's number."""
NO_COLUMN = "none"
"""Given as a column's name, this says that there is no such column, whatever the headers are."""
LEVELS = ("visit", "device", "sound")
"""The `data.*` keys that give a study more levels than patients and their clips."""
FoldName = int | Literal["final"]
FoldChoice = Annotated[NonNegativeInt | Literal["final", "all"] | None, BeforeValidator(_fold)]
"""Whose winner a command uses. `all` is the outer folds' mean, and None lets the command choose."""


class Section(BaseModel):
    """The base of a group of keys: immutable, and strict about unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


class DataSettings(Section):
    """The `data.*` keys: the manifest, its column names and labels, and what to do on a fault."""

    manifest: Path | None = None
    labels: Path | None = None
    """A separate table of labels, which is joined to the manifest by patient."""
    embeddings: dict[str, Path] = {}
    """Files of features that were computed elsewhere, by the name that a space calls each."""
    # From `path` to `events`, each key names the manifest's column for that purpose.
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
    # These two list the values of the label column that mean each class.
    positive: Names = ()
    negative: Names = ()
    event_labels: Names = ()
    """Which of the marked events in a recording are coughs, for a detector."""
    near_copies: Literal["find", "ignore"] = "find"
    """Whether to look for clips that are the same audio, encoded anew."""
    on_error: Literal["refuse", "skip"] = "refuse"
    """Whether a faulty row stops the command, or is left out."""
    ids: Literal["check", "literal"] = "check"
    """`literal` accepts patients' ids that look damaged."""
    hidden_rows: Literal["refuse", "read", "skip"] = "refuse"
    """What to do with the hidden rows of a workbook."""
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
    """The mean number of coughs of a patient."""
    effect: NonNegativeFloat = 2.5
    """The distance between the classes, in standard deviations."""
    seconds: PositiveFloat = 0.35
    """A cough's median length."""
    spread: NonNegativeFloat = 0.3
    """The standard deviation of the logarithm of a cough's length."""
    sample_rate: int = Field(16_000, ge=8_000, le=192_000)
    equal_peaks: bool = True
    """If false, positives' coughs peak higher, so that loudness alone tells the label."""
    visits: int = Field(1, ge=1, le=20)
    devices: int = Field(1, ge=1, le=8)
    device_bias: float = Field(0, ge=0, le=1)
    """The share of visits in which the label decides that one of the devices is not used."""
    sounds: int = Field(1, ge=1, le=20)
    """The number of kinds of sound."""
    negatives: int = Field(1, ge=1, le=2)
    """The number of kinds of negative. With two, they are healthy or have another disease."""


class FoldSettings(Section):
    """The `folds.*` keys: how patients are split. Outer folds test, and inner ones select."""

    kind: Literal["nested", "holdout", "site", "device"] = "nested"
    outer: int = Field(3, ge=2)
    inner: int = Field(4, ge=2)
    repeats: PositiveInt = 1
    column: str | None = None
    """The manifest's column of `train`, `dev` and `test`, for a given hold-out."""
    file: Path | None = None
    """Given splits, in the form of a run's `splits.csv`."""

    @property
    def left_out(self) -> str | None:
        """`site` or `device`, if each outer fold tests one that it never trained on."""
        return self.kind if self.kind in ("site", "device") else None


class SearchSettings(Section):
    """The `search.*` keys: how much is tried, how it is sampled, and how ASHA stops weak trials."""

    trials: PositiveInt | None = None
    """The number of trials in each fold. With None, it depends on the space."""
    time: Annotated[PositiveFloat | None, BeforeValidator(_seconds)] = None
    """The limit on the whole search, in seconds."""
    sampler: Literal["auto", "grid", "random", "qmc", "tpe"] = "auto"
    scheduler: Literal["asha", "none"] = "asha"
    parallel: PositiveInt | None = None
    """The number of trials at once. With None, as many as the machines can hold."""
    grace: PositiveInt = 1
    """The epoch at which ASHA first compares trials."""
    grace_steps: PositiveInt | None = None
    """The same in gradient steps. If it is set, `grace` is not used."""
    reduction: int = Field(4, ge=2)
    """One trial in this many survives a comparison, and the next is this many times later."""
    startup: PositiveInt = 10
    """The number of trials before the TPE sampler begins to learn from their scores."""
    checkpoint_seconds: NonNegativeFloat = 60
    """How often a running trial saves its state. With 0, it does so after every epoch."""


class ResourceSettings(Section):
    """The `resources.*` keys: the CPUs and the share of a GPU that a trial gets."""

    cpu: PositiveInt = 1
    gpu: float = Field(1.0, ge=0, le=1)


class ProtocolSettings(Section):
    """The `protocol.*` keys: how winners are chosen, trained, applied and measured."""

    select: Literal["best", "ensemble"] = "best"
    """Whether a fold's winner is its best trial, or a weighted mean of its best trials."""
    members: PositiveInt = 15
    """The most trials in an ensemble."""
    weights: Literal["by_trial", "by_model"] = "by_trial"
    """Under `by_model`, an ensemble's trials of one model share the weight of the best of them."""
    balance: Literal["none", "site", "device"] = "none"
    """Weights the patients so that their site, or their device, says nothing about the label."""
    aggregate: Literal["mean", "vote"] = "mean"
    """How the scores of an exam's clips become one score."""
    refit: bool = False
    """Whether each winner is trained again on all of its fold's development patients."""
    final: bool = False
    """Whether the search also runs on all patients, for a final model."""
    bootstrap: int = Field(2000, ge=100)
    """The number of resamples behind each confidence interval."""


class BudgetSettings(Section):
    """The `budget.*` keys: limits on each fold's whole winner, as it would be exported."""

    megabytes: PositiveFloat | None = None
    mflops: PositiveFloat | None = None
    """Millions of arithmetic operations for each second of audio."""

    @property
    def limits(self) -> dict[str, float]:
        """The limits that are set, by name."""
        return self.model_dump(exclude_none=True)


class ClinicalSettings(Section):
    """The `clinical.*` keys: the columns, such as age, that are fused with the audio score."""

    columns: Names = ()


class PretrainSettings(Section):
    """The `pretrain.*` keys: what a network with `train.pretrained=true` learns first."""

    task: Literal["cough", "masked"] = "cough"
    """To tell coughs from other sounds, or to rebuild masked parts of a spectrogram."""
    data: Path | None = None
    """A manifest of clips to pre-train on."""
    weights: Path | None = None
    """A folder of ready-made weights from `tbsearch pretrain`, in place of `data`."""
    epochs: PositiveInt = 30
    batch_size: PositiveInt = 64
    lr: PositiveFloat | Literal["sweep"] = "sweep"
    """The learning rate. `sweep` picks one from a short run at rising rates."""
    warmup: float = Field(0.0, ge=0, lt=1)
    """The share of training during which the learning rate rises."""
    weight_decay: NonNegativeFloat = 1e-4


class SfsSettings(Section):
    """The `sfs.*` keys: sequential forward selection of features."""

    max_features: NonNegativeInt = 0
    """The number of steps, each of which adds a feature. 0 turns forward selection off."""
    rule: Literal["argmax", "one_se"] = "argmax"
    """The best subset wins, or the smallest that is within one standard error of it."""
    start: Path | None = None
    """A finished run, whose winners give each fold its model and features."""


def _default_cache() -> Path:
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("TBSEARCH_CACHE") or cache_home / "tbsearch")


class CacheSettings(Section):
    """The `cache.*` keys: where computed features are kept between runs, and how many gigabytes."""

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
    """The keys of `tbsearch ui`. They are no part of a run's `Settings`."""

    port: int = Field(5000, ge=1, le=65535)


class Settings(Section):
    """All keys of a run that are not searched."""

    seed: NonNegativeInt = 0
    recipe: Literal["default", "paper"] = "default"
    """`paper` restores the settings of the paper from which a space comes."""
    out: Path | None = None
    """The run folder. With None, a new one is made under `runs/`."""
    storage: Annotated[str, AfterValidator(_storage)] | None = None
    """Where checkpoints go, which every machine must reach. With None, in the run folder."""
    threshold: ThresholdRule = "eer"
    """The rule that sets the threshold. `eer` makes the two classes' error rates equal."""
    calibration: Literal["none", "platt"] = "none"
    """`platt` turns scores into probabilities with a fitted logistic curve."""
    conformal: float | None = Field(None, gt=0.5, lt=1)
    """If set, `unsure` is an answer too, so that this share of each class is not called wrongly."""
    subgroups: Names = ()
    """Columns by which the results are broken down."""
    prevalence: Prevalence = None
    """A prevalence at which predictive values are also given."""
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
    # The default folder depends on the environment, so it is worked out for each run.
    cache: CacheSettings = Field(default_factory=CacheSettings)
    mlflow: MlflowSettings = MlflowSettings()
    report: ReportSettings = ReportSettings()

    @property
    def aggregate(self) -> str:
        """How the scores of an exam's clips become one score: `mean`, `median` or `vote`.

        Frost (2022) calls a tied vote positive, which favours patients with an even number of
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
