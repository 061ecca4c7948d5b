"""`results.json`: a finished search's test figures."""

from typing import Any, ClassVar, Literal

from pydantic import Field

from tbsearch.base.records import FileRecord, Record
from tbsearch.errors import pluralize
from tbsearch.features.columns import Agreement
from tbsearch.stats.bootstrap import Estimate, Metrics
from tbsearch.stats.conformal import ConformalResult
from tbsearch.stats.triage import TriageVerdict
from tbsearch.stats.utility import NetBenefit, ScreeningYield

OTHER_LABEL = "label neither positive nor negative"
MOST_GROUPS = 50
"""The largest number of sites or subgroups that are listed one by one."""


def worse_than_chance(auc: Estimate) -> str:
    """Return the warning for an AUC whose whole interval is below 0.5."""
    return (
        f"Worse than chance: the AUC is {auc.mean:.3f}, and its whole interval is below 0.5. The "
        "labels may be swapped, for everyone or at one site: check them, and data.positive. Or the "
        "model has learnt a shortcut that points the other way in these patients."
    )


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
    """For a site or device: the AUC of the score as a test for it, among negative patients."""
    site_auc_among_positives: float | None = Field(None, alias="told_among_positives")


class Confounding(Record):
    """How far the site, or the device, explains the test AUC."""

    alone: Estimate
    """The AUC of scoring each test exam by its site's prevalence in development."""
    p_value: float
    """The p-value of the association between site and label."""
    within: Estimate | None
    """The model's AUC over pairs of exams from one site."""


class SiteResults(Confounding):
    sites: list[GroupResult]


class DeviceAgreement(Record):
    """How far two devices agree on one visit."""

    visits: int
    """How many test visits have several devices."""
    same_decision: Estimate
    """The share of a visit's pairs of devices that give the same decision."""
    correlation: float | None
    """The intraclass correlation of their scores. None if all scores are equal."""


class DeviceResults(Confounding):
    devices: list[GroupResult]
    agreement: DeviceAgreement | None = None


class SoundResult(Record):
    """What one kind of sound gives. An AUC is None if its exams lack a class."""

    sound: str
    patients: int
    """How many test patients have it."""
    weight: float
    """Its share of the winners' audio score."""
    alone: Estimate | None
    """The test AUC of the winners' members for this kind, on the exams that have it."""
    lost_without: Estimate | None
    """By how much the audio's test AUC falls if those members are left out."""


class NegativeResult(Record):
    """The test figures against one kind of negative."""

    kind: str
    patients: int
    auc: Estimate | None
    """The AUC of all positives against these negatives."""
    specificity: Estimate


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
    """The fused AUC minus the clinical, with a paired interval. Formats 1 and 2 have none."""

    @property
    def by_input(self) -> dict[str, FusionResult]:
        return {"audio": self.audio, "clinical": self.clinical, "fused": self.fused}


class Shortcut(Record):
    """How well something other than the sound tells the label, with no model of the sound."""

    name: str
    auc: float
    p_value: float | None
    """The p-value, corrected for the number of shortcuts tried. None for their combination."""


class Characteristic(Record):
    """One row of the table of the cohort. Its lists have the negatives first."""

    column: str
    level: str | None = None
    """The category whose patients `counts` counts. A numeric column has `quartiles` instead."""
    counts: list[int]
    quartiles: list[list[float] | None] | None = None


class Flow(Record):
    """The way from a manifest's rows to the patients who were analysed."""

    rows: int
    patients: int
    rows_left_out: dict[str, int]
    """The number of rows that were left out, by cause."""
    patients_left_out: dict[str, int]
    clips: int
    negative: int
    positive: int
    """`negative` and `positive` count visits, and not patients."""
    visits: int | None = None
    """The number of visits, if `data.visit` is set."""
    exams: int | None = None
    """The number of exams, if `data.device` is set."""

    @property
    def analysed(self) -> int:
        """How many patients were not left out."""
        return self.patients - sum(self.patients_left_out.values())

    @property
    def text(self) -> str:
        """Sentences on how many patients were analysed, and why the others were left out."""
        causes = ", ".join(f"{n:,} ({cause})" for cause, n in self.patients_left_out.items())
        text = (
            f"The figures are of {self.analysed:,} of the manifest's "
            f"{pluralize(self.patients, 'patient')}. Left out: {causes}."
        )
        if unscored := self.patients_left_out.get(OTHER_LABEL):
            text += f" Warnings count the {self.patients - unscored:,} with no such label."
        return text

    @property
    def unit(self) -> str:
        """The level that gets a score: the exam, the visit or the patient."""
        if self.exams:
            return "exam"
        return "visit" if self.visits else "patient"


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
    """The test figures if at most `clips` of each exam's clips, drawn at random, are scored."""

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
    device: DeviceResults | None = None
    sounds: list[SoundResult] = Field(default_factory=list)
    negatives: list[NegativeResult] = Field(default_factory=list)
    subgroups: dict[str, list[GroupResult]] = Field(default_factory=dict)
    conformal: ConformalResult | None = None
    shortcuts: list[Shortcut] = Field(default_factory=list)
    flow: Flow | None = None
    characteristics: list[Characteristic] = Field(default_factory=list)

    def shown_metrics(self, rule: str) -> Metrics:
        """Return the metrics to show, given the rule of the model's own threshold.

        A verdict counts all patients together, and a metric is a mean over folds. Where both are at
        one threshold, the verdict's rates are shown, so that no rate has two values or intervals.
        """
        if not self.who:
            return self.metrics
        verdicts = [*self.who_tiers.values(), self.who]
        verdict_by_rule = {(verdict.rule or rule): verdict for verdict in verdicts}
        rule_by_suffix = {"": rule, "_at_target": f"sensitivity:{self.who.sensitivity.target:g}"}
        metrics = dict(self.metrics)
        for suffix, metric_rule in rule_by_suffix.items():
            if metric_rule not in verdict_by_rule:
                continue
            for name in ("sensitivity", "specificity"):
                rate = getattr(verdict_by_rule[metric_rule], name)
                pooled = {"mean": rate.value, "ci": rate.ci}
                metrics[name + suffix] = metrics[name + suffix].model_copy(update=pooled)
        return metrics

    @property
    def against_chance(self) -> str | None:
        """Sentences on an AUC that is not clearly above chance. None if it is."""
        auc = self.metrics["auc"]
        if auc.ci[1] < 0.5:
            return worse_than_chance(auc)
        if auc.ci[0] <= 0.5:
            return (
                "No better than chance, as far as this study can tell: the interval of the AUC "
                "includes 0.5."
            )
        return None


class Summary(Figures, FileRecord):
    """`results.json`: the test figures overall, by fold and by group, with any warnings."""

    FORMAT: ClassVar[int] = 4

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
    """The fewest clips of an exam, of each kind of sound, with which the figures nearly hold."""
    dev_auc: Spread
    expected_auc: float | None = None
    """The cross-fitted development AUC, averaged over folds."""
    trials: TrialCounts
    warnings: list[str]
    intervals: Literal["bootstrap", "dependent folds"] = "bootstrap"
    """Format 1 made no allowance for the dependence between folds."""
    sfs: Agreement | None = None

    @property
    def advice_on_clips(self) -> str:
        """`clips_to_record`, as a sentence."""
        text = f"Record at least {pluralize(self.clips_to_record or 1, 'clip')} of each person"
        if len(self.sounds) > 1:
            text += ", for each kind of sound"
        if self.flow and self.flow.visits:
            text += ", at each visit"
        if self.device:
            text += ", on one device"
        return f"{text}."


class PredictionSummary(Figures, FileRecord):
    """`NAME.summary.json`, beside `predict`'s scores. Its figures need labels."""

    FORMAT: ClassVar[int] = 4

    notice: str
    trained_on_synthetic_data: bool
    folds: list[int]
    """Empty for the final model."""
    threshold: float
    threshold_rule: str | None = None
    threshold_origin: str | None = None
    """How the threshold was set and on whom, in words."""
    cohort_differs: bool = False
    """Whether the audio as a whole, or one device's, is unlike that which set the threshold."""
    adapted: bool = False
    seen_in_training: list[str]
    skipped: list[dict[str, Any]]
    warnings: list[str]
    warned: dict[str, int] = Field(default_factory=dict)
    """How many people have each warning."""
    patients: int | None = None
    """The number of patients on whom the figures were measured."""
    by_warning: list[GroupResult] = Field(default_factory=list)
    """The figures of people with a warning, and of those without."""
