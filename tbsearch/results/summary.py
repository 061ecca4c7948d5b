"""`results.json`, a finished search's test figures, and the similar summary that `predict` writes.

A "figure" here is a number. An "exam" is what gets a score: one visit of a patient, on one device.
An `Estimate` is a figure with its 95% interval. A "format" is the version number of the stored
files, as listed in docs/formats.md.
"""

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
"""One of the causes in `Flow` for which rows or patients are left out."""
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
    """The name of the site, device or subgroup."""
    patients: int
    positive: int
    auc: Estimate | None
    sensitivity: float | None
    specificity: float | None
    sensitivity_ci: list[float] | None = None
    specificity_ci: list[float] | None = None
    site_auc_among_negatives: float | None = Field(None, alias="told_among_negatives")
    """For a site or device: how well the score tells its negatives from those of the others.

    It is an AUC, and is near 0.5 if the score does not follow the site. The alias is the field's
    name in the stored file.
    """
    site_auc_among_positives: float | None = Field(None, alias="told_among_positives")
    """The same among positive patients."""


class Confounding(Record):
    """How far the site, or the device, explains the test AUC."""

    alone: Estimate
    """The AUC of scoring each test exam by its site's prevalence in development."""
    p_value: float
    """The p-value of the association between site and label."""
    within: Estimate | None
    """The model's AUC over pairs of exams from one site."""


class SiteResults(Confounding):
    """How far the site explains the test AUC, and the figures of each site."""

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
    """How far the device explains the test AUC, and the figures of each device."""

    devices: list[GroupResult]
    agreement: DeviceAgreement | None = None
    """None unless some test visits were recorded on several devices."""


class SoundResult(Record):
    """What one kind of sound gives. An AUC is None if its exams lack a class."""

    sound: str
    """The kind of sound: a value of the column that `data.sound` names."""
    patients: int
    """How many test patients have a score for this kind."""
    weight: float
    """The weight of the ensemble's members that read this kind, averaged over the folds."""
    alone: Estimate | None
    """The test AUC of those members alone, on the exams that have this kind."""
    lost_without: Estimate | None
    """By how much the audio's test AUC falls if those members are left out."""


class NegativeResult(Record):
    """The test figures against one kind of negative."""

    kind: str
    """Which of the several labels in `data.negative` these negatives have."""
    patients: int
    auc: Estimate | None
    """The AUC of all positives against these negatives."""
    specificity: Estimate


class FusionResult(Record):
    """The test figures of one input: audio alone, clinical columns alone, or both."""

    metrics: Metrics
    folds: list[dict[str, float]]
    """The same metrics in each outer fold."""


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
    """What is measured of the recordings, such as their length."""
    auc: float
    p_value: float | None
    """The p-value, corrected for the number of shortcuts tried. None for their combination."""


class Characteristic(Record):
    """One row of the table of the cohort. Its lists have the negatives first."""

    column: str
    """What the row describes: a clinical column, a subgroup's column or the number of clips."""
    level: str | None = None
    """The category that this row counts, or None for a numeric column."""
    counts: list[int]
    """For each label, the number of visits in the category, or with a numeric value."""
    quartiles: list[list[float] | None] | None = None
    """For each label, a numeric column's three quartiles, or None if too few patients have it."""


class Flow(Record):
    """The way from a manifest's rows to the patients who were analysed."""

    rows: int
    patients: int
    """`rows` and `patients` count the whole manifest, before anything was left out."""
    rows_left_out: dict[str, int]
    """The number of rows that were left out, by cause."""
    patients_left_out: dict[str, int]
    """The number of patients who were left out, by cause."""
    clips: int
    """The number of clips that were analysed."""
    negative: int
    positive: int
    """`negative` and `positive` count the analysed visits, and not patients."""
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
        # Patients with such a label were not scored, so `predict`'s warnings count the rest.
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
    """The number of the winning trial or, in an ensemble, of the one with the largest weight."""
    dev_auc: float
    """The winner's AUC on development patients. It is too high, as it chose the winner."""
    expected_auc: float | None = None
    """The development AUC with each patient scored by what was chosen without them."""
    threshold: float
    patients: int
    auc: float
    eer: float
    """The equal error rate: the share of errors where sensitivity equals specificity."""
    sensitivity: float
    specificity: float
    accuracy: float
    f1: float
    # Only a classifier has these.
    sensitivity_at_target: float | None = None
    specificity_at_target: float | None = None
    """The two rates at the development threshold that aims at `who.sensitivity`."""
    partial_auc: float | None = None
    """The area under the ROC curve where sensitivity is at least 0.8 and specificity 0.6."""
    brier: float | None = None
    """The mean squared error of the scores."""
    oracle_specificity: float | None = None
    oracle_sensitivity: float | None = None
    """Each oracle rate is the best on the test ROC curve where the other meets its WHO target."""
    cough: dict[str, float] | None = None
    """The metrics of single coughs."""
    # Only a detector has these.
    event: dict[str, float] | None = None
    """The metrics of whole detected coughs, as opposed to frames."""
    audible: dict[str, float] | None = None
    """The metrics of the frames that are not silent."""


class Spread(Record):
    """The mean and the standard deviation of a figure over the outer folds."""

    mean: float
    std: float


class TrialCounts(Record):
    """How many trials of the outer folds ended in each way."""

    complete: int
    pruned: int
    failed: int


class ClipCountResult(Record):
    """The test figures if at most `clips` of each exam's clips, drawn at random, are scored."""

    clips: int
    share_with_as_many: float
    """The share of exams that have at least `clips` clips. Each kind of sound counts apart."""
    auc: float
    sensitivity: float
    specificity: float


class Figures(Record):
    """What is measured of test patients, in a run and in an external validation alike."""

    metrics: Metrics = Field(default_factory=dict)
    """The test metrics over patients or, for a detector, over frames."""
    who: TriageVerdict | None = None
    """Whether the model meets the World Health Organization's (WHO) target for a triage test."""
    who_tiers: dict[str, TriageVerdict] = Field(default_factory=dict)
    """The same verdict for each of WHO's profiles of 2025, by name."""
    yields: list[ScreeningYield] = Field(default_factory=list)
    """What screening with the model would give, such as predictive values, at each prevalence."""
    calibration: Metrics = Field(default_factory=dict)
    """The slope and the intercept of the labels on the scores' log-odds. Ideally 1 and 0."""
    decision_curve: list[NetBenefit] = Field(default_factory=list)
    fusion: FusionResults | None = None
    site: SiteResults | None = None
    device: DeviceResults | None = None
    sounds: list[SoundResult] = Field(default_factory=list)
    negatives: list[NegativeResult] = Field(default_factory=list)
    subgroups: dict[str, list[GroupResult]] = Field(default_factory=dict)
    """The figures of each group, by the column that defines the groups."""
    conformal: ConformalResult | None = None
    """Under the key `conformal`: the figures when the model may also answer "unsure"."""
    shortcuts: list[Shortcut] = Field(default_factory=list)
    flow: Flow | None = None
    characteristics: list[Characteristic] = Field(default_factory=list)

    def shown_metrics(self, rule: str) -> Metrics:
        """Return the metrics to show. `rule` is how the model's own threshold was set, as in `eer`.

        A WHO verdict counts all patients together, while a metric is a mean over folds. Where both
        are taken at one threshold, the verdict's rates replace the metric's, so that no rate is
        shown with two values or intervals.
        """
        if not self.who:
            return self.metrics
        verdicts = [*self.who_tiers.values(), self.who]
        # `self.who` is last, so it prevails over a tier with the same rule. A verdict of format 1
        # or 2 names no rule, and was taken at the model's own.
        verdict_by_rule = {(verdict.rule or rule): verdict for verdict in verdicts}
        # The ending of a metric's name says at which threshold it was taken.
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
    """The name of the search space."""
    task: str
    cough_metrics: Metrics = Field(default_factory=dict)
    """A classifier's test metrics over single coughs."""
    folds: list[FoldResult]
    event_metrics: Metrics = Field(default_factory=dict)
    """A detector's test metrics over whole coughs. Empty for a classifier."""
    audible_metrics: Metrics = Field(default_factory=dict)
    """A detector's test metrics over the frames that are not silent."""
    weighted_auc: Estimate | None = None
    """The mean of the folds' AUCs, each weighted by its positive-negative pairs of patients.

    It is given only if the test sets are sites or devices, or differ much in size.
    """
    by_clips: list[ClipCountResult] = Field(default_factory=list)
    clips_to_record: int | None = None
    """How many clips of each kind of sound an exam needs, for about the figures of all clips."""
    dev_auc: Spread
    expected_auc: float | None = None
    """The mean of the folds' `expected_auc`."""
    trials: TrialCounts
    warnings: list[str]
    intervals: Literal["bootstrap", "dependent folds"] = "bootstrap"
    """How the AUC's interval was made.

    With `dependent folds`, the bootstrap's interval was widened, since each fold trains on the
    others' test patients. Format 1 did not do that.
    """
    sfs: Agreement | None = None
    """For a sequential forward search: how far the folds chose the same features."""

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
    """The statement that a score is not a diagnosis."""
    trained_on_synthetic_data: bool
    folds: list[int]
    """The outer folds whose winners gave the scores. Empty if the final model did."""
    threshold: float
    threshold_rule: str | None = None
    """The rule that set the threshold, as a value of the key `threshold`."""
    threshold_origin: str | None = None
    """How the threshold was set and on whom, in words."""
    cohort_differs: bool = False
    """Whether the audio as a whole, or one device's, is unlike that which set the threshold."""
    adapted: bool = False
    """Whether `tbsearch adapt` set the model's threshold for one clinic."""
    seen_in_training: list[str]
    """The ids of the patients whom the model has seen before. The figures leave them out."""
    skipped: list[dict[str, Any]]
    """The manifest's rows that were left out, each with its cause."""
    warnings: list[str]
    warned: dict[str, int] = Field(default_factory=dict)
    """How many people have each warning."""
    patients: int | None = None
    """The number of patients on whom the figures were measured."""
    by_warning: list[GroupResult] = Field(default_factory=list)
    """The figures of people with a warning, and of those without."""
