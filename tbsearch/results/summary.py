"""`results.json`: a finished search's test figures."""

from typing import Any, ClassVar, Literal

from pydantic import Field

from tbsearch.base.records import FileRecord, Record
from tbsearch.features.columns import Agreement
from tbsearch.stats.bootstrap import Estimate, Metrics
from tbsearch.stats.conformal import ConformalResult
from tbsearch.stats.triage import TriageVerdict
from tbsearch.stats.utility import NetBenefit, ScreeningYield

MOST_GROUPS = 50
"""The largest number of sites or subgroups that are listed one by one."""


class GroupResult(Record):
    """The test figures of one site or subgroup. A figure is None if it lacks a class."""

    group: str
    patients: int
    positive: int
    auc: Estimate | None
    sensitivity: float | None
    specificity: float | None
    sensitivity_ci: list[float] | None = None
    specificity_ci: list[float] | None = None
    site_auc_among_negatives: float | None = Field(None, alias="told_among_negatives")
    """For a site: the AUC of the score as a test for this site, among negative patients."""
    site_auc_among_positives: float | None = Field(None, alias="told_among_positives")


class SiteResults(Record):
    """How far the site explains the test AUC, and the test figures by site."""

    alone: Estimate
    """The AUC of scoring each test patient by their site's prevalence in development."""
    p_value: float
    """The p-value of the association between site and label."""
    within: Estimate | None
    """The model's AUC over pairs of patients from one site."""
    sites: list[GroupResult]


class FusionResult(Record):
    """The test figures of one input: audio alone, clinical columns alone, or both."""

    metrics: Metrics
    folds: list[dict[str, float]]


class FusionResults(Record):
    """Whether the cough adds anything to the clinical columns."""

    audio: FusionResult
    clinical: FusionResult
    fused: FusionResult
    added_auc: Estimate | None = None
    """Fused less clinical, with a paired interval. Formats 1 and 2 have none."""

    @property
    def by_input(self) -> dict[str, FusionResult]:
        return {"audio": self.audio, "clinical": self.clinical, "fused": self.fused}


class Shortcut(Record):
    """How well something other than the sound tells the label, with no model of the sound."""

    name: str
    auc: float
    p_value: float | None
    """Allowing for all that are tried. None for all of them together."""


class Characteristic(Record):
    """One row of the table of the cohort. Its lists have the negatives first."""

    column: str
    level: str | None = None
    """A category, which `counts` has the patients of. A number has `quartiles` instead."""
    counts: list[int]
    quartiles: list[list[float] | None] | None = None


class Flow(Record):
    """The way from a manifest's rows to the patients who were analysed."""

    rows: int
    patients: int
    rows_left_out: dict[str, int]
    """By cause."""
    patients_left_out: dict[str, int]
    clips: int
    negative: int
    positive: int


class FoldResult(Record):
    """The test figures of one outer fold."""

    outer_fold: int
    trial: int
    dev_auc: float
    expected_auc: float | None = None
    threshold: float
    patients: int
    auc: float
    eer: float
    sensitivity: float
    specificity: float
    accuracy: float
    f1: float
    # Only a classifier has these.
    sensitivity_at_target: float | None = None
    specificity_at_target: float | None = None
    partial_auc: float | None = None
    brier: float | None = None
    oracle_specificity: float | None = None
    oracle_sensitivity: float | None = None
    cough: dict[str, float] | None = None
    # Only a detector has these.
    event: dict[str, float] | None = None
    audible: dict[str, float] | None = None


class Spread(Record):
    mean: float
    std: float


class TrialCounts(Record):
    complete: int
    pruned: int
    failed: int


class ClipCountResult(Record):
    """The test figures if at most `clips` of each patient's clips, drawn at random, are scored."""

    clips: int
    share_with_as_many: float
    auc: float
    sensitivity: float
    specificity: float


class Figures(Record):
    """What is measured of test patients, in a run and in an external validation alike."""

    metrics: Metrics = Field(default_factory=dict)
    """The test metrics over patients or, for a detector, over frames."""
    who: TriageVerdict | None = None
    who_tiers: dict[str, TriageVerdict] = Field(default_factory=dict)
    yields: list[ScreeningYield] = Field(default_factory=list)
    calibration: Metrics = Field(default_factory=dict)
    decision_curve: list[NetBenefit] = Field(default_factory=list)
    fusion: FusionResults | None = None
    site: SiteResults | None = None
    subgroups: dict[str, list[GroupResult]] = Field(default_factory=dict)
    conformal: ConformalResult | None = None
    shortcuts: list[Shortcut] = Field(default_factory=list)
    flow: Flow | None = None
    characteristics: list[Characteristic] = Field(default_factory=list)


class Summary(Figures, FileRecord):
    """`results.json`: the test figures overall, by fold and by group, with any warnings."""

    FORMAT: ClassVar[int] = 3

    synthetic: bool
    space: str
    task: str
    cough_metrics: Metrics = Field(default_factory=dict)
    folds: list[FoldResult]
    event_metrics: Metrics = Field(default_factory=dict)
    audible_metrics: Metrics = Field(default_factory=dict)
    weighted_auc: Estimate | None = None
    """Where the folds' test sets differ much: their AUCs, weighted by their pairs of patients."""
    by_clips: list[ClipCountResult] = Field(default_factory=list)
    clips_to_record: int | None = None
    """The fewest clips a person with which the figures nearly hold."""
    dev_auc: Spread
    expected_auc: float | None = None
    """The cross-fitted development AUC, averaged over folds."""
    trials: TrialCounts
    warnings: list[str]
    intervals: Literal["bootstrap", "dependent folds"] = "bootstrap"
    """Format 1 made no allowance for the dependence between folds."""
    sfs: Agreement | None = None


class PredictionSummary(Figures, FileRecord):
    """`NAME.summary.json`, beside `predict`'s scores. Its figures need labels."""

    notice: str
    trained_on_synthetic_data: bool
    folds: list[int]
    """Empty for the final model."""
    threshold: float
    threshold_rule: str | None = None
    seen_in_training: list[str]
    skipped: list[dict[str, Any]]
    warnings: list[str]
    warned: dict[str, int] = Field(default_factory=dict)
    """How many people have each warning."""
    patients: int | None = None
    """How many the figures are of."""
    by_warning: list[GroupResult] = Field(default_factory=list)
    """The figures of people with a warning, and of those without."""
