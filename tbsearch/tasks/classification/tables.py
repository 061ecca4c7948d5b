"""The tables of a classifier's test figures.

`rule` is always the rule that set the model's own threshold, such as `eer` or `sensitivity:0.9`.
A figure that is a mean over folds can differ from the same rate in a WHO verdict, which counts all
patients together. `shown_metrics` then gives the verdict's, so that no rate has two values.

A *verdict* says whether the model meets a target of sensitivity and specificity. `who` is that on
the run's own target, and `who_tiers` are those on WHO's further targets of 2025.
"""

from collections.abc import Iterator

from tbsearch.results.summary import (
    Figures,
    PredictionSummary,
    Shortcut,
    Summary,
)
from tbsearch.results.text_table import (
    Table,
    bounds,
    figure,
    metric_name,
    with_interval,
    with_spread,
)
from tbsearch.stats.bootstrap import Estimate, Metrics
from tbsearch.stats.conformal import ConformalResult
from tbsearch.stats.metrics import COMMON_METRICS
from tbsearch.stats.planning import fewest_to_show
from tbsearch.stats.triage import TriageVerdict
from tbsearch.stats.utility import ScreeningYield
from tbsearch.tasks.classification.level_tables import group_table, level_tables, rate_text


def classifier_tables(summary: Summary, rule: str) -> list[Table]:
    """Return the tables of a finished run. The report adds the threshold's rule to their titles."""
    tables = [_metrics(summary, rule), *_patient_tables(summary, rule)]
    if summary.by_clips:
        tables.append(_clip_counts(summary))
    return tables


def validation_tables(summary: PredictionSummary) -> list[Table]:
    """Return the tables of an external validation: `tbsearch predict` on labelled new patients."""
    title = f"External validation on {summary.patients:,} new patients"
    # A summary of an earlier format has no rule, so the default of the key `threshold` is assumed.
    rule = summary.threshold_rule or "eer"
    metrics = summary.shown_metrics(rule)
    rows = [(metric_name(name), with_interval(metrics[name])) for name in COMMON_METRICS]
    tables = [Table("metrics", title, ["Measure", "Value (95% interval)"], rows, at_threshold=True)]
    if summary.warned:  # How many people got each of `predict`'s warnings about their input.
        rows = [(text, f"{count:,}") for text, count in summary.warned.items()]
        note = "The file of scores says who they are. Those with nothing to score are in no figure."
        unit = _unit(summary)
        people = "People" if unit == "patient" else f"{unit.capitalize()}s"
        tables.append(Table("warned", f"{people} with warnings", ["Warning", people], rows, note))
    if summary.by_warning:
        tables.append(group_table("by_warning", "warning", summary.by_warning))
    return [table.naming_threshold(rule) for table in tables + _patient_tables(summary, rule)]


def _patient_tables(figures: Figures, rule: str) -> list[Table]:
    """Return the tables that a run and an external validation have in common."""
    assert figures.who  # Only a detector has no WHO verdict.
    tables = [*_fusion(figures, rule), triage_table(figures.shown_metrics(rule), figures.who)]
    if figures.who_tiers:
        tables.append(_tiers({"Triage target": figures.who, **figures.who_tiers}))
    if figures.yields:
        tables.append(_yields(figures.yields))
    if figures.calibration:
        tables.append(_calibration(figures.calibration))
    if figures.conformal:
        tables.append(conformal_table(figures.conformal))
    if figures.characteristics:
        tables.append(_characteristics(figures))
    if figures.shortcuts:
        tables.append(shortcuts_table(figures.shortcuts))
    return [*tables, *level_tables(figures)]


def _tiers(verdicts: dict[str, TriageVerdict]) -> Table:
    """Return the table of verdicts, by the name of their target. The run's own must be first."""
    rows = [
        (
            name,
            f"{who.sensitivity.target:.0%} and {who.specificity.target:.0%}",
            rate_text(who.sensitivity.value, who.sensitivity.ci),
            rate_text(who.specificity.value, who.specificity.ci),
            who.verdict,
            who.rule or "",  # A verdict of format 1 or 2 names none.
        )
        for name, who in verdicts.items()
    ]
    header = ["Profile", "Asks for", "Sensitivity", "Specificity", "Verdict", "Threshold"]
    note = (
        "Each is judged at its own threshold, set on development patients. Even without an error, "
        f"showing a rate of 90% takes {fewest_to_show(0.9)} patients of that class, and 98% takes "
        f"{fewest_to_show(0.98)}. All but the first are the minimal targets of WHO's 2025 "
        "profiles, as secondary sources give them."
    )
    return Table("who", "Against WHO's targets", header, rows, note)


def _yields(results: list[ScreeningYield]) -> Table:
    """Return the table of what the decisions would mean for a programme, at each prevalence."""
    rows = [
        (
            result.rule,
            f"{100 * result.prevalence:.3g}%",
            _briefly(result.ppv, scale=100, unit="%"),
            _briefly(result.npv, scale=100, unit="%"),
            _briefly(result.tests_saved),
            _briefly(result.cases_missed),
        )
        for result in results
    ]
    header = ["Threshold", "Prevalence", "PPV", "NPV", "Tests saved", "Cases missed"]
    note = (
        "PPV and NPV are the shares of positive and of negative calls that are right. The last two "
        "are per 1,000 people, against a confirmatory test for everyone. Another prevalence than "
        "the study's assumes that sensitivity and specificity carry over."
    )
    return Table("yields", "In a screening programme", header, rows, note)


def _briefly(estimate: Estimate | None, scale: float = 1, unit: str = "") -> str:
    """Format `scale` times an estimate, as in "12.5% (9.0 to 16.1)", or None as a dash.

    Numbers of 100 or more get no decimal.
    """
    if not estimate:
        return "-"

    def text(value: float) -> str:
        scaled = scale * value
        return f"{scaled:.0f}" if scaled >= 100 else f"{scaled:.1f}"

    low, high = estimate.ci
    return f"{text(estimate.mean)}{unit} ({text(low)} to {text(high)})"


def _calibration(line: Metrics) -> Table:
    """Return the table of the line that predicts the labels' log-odds from the scores' log-odds.

    `line` has no slope if the scores separate the classes fully. A dash is then shown.
    """
    ideals = {"slope": 1, "intercept": 0}
    rows = [(n.capitalize(), with_interval(line.get(n)), ideal) for n, ideal in ideals.items()]
    note = (
        "A slope below 1 means that scores are too sure, and an intercept below 0 that they are "
        "too high. calibration=platt makes them probabilities."
    )
    return Table("line", "Calibration", ["Measure", "Value (95% interval)", "Ideal"], rows, note)


def _unit(figures: Figures) -> str:
    """Return the word for what has a score. Figures of an earlier format may have no `flow`."""
    return figures.flow.unit if figures.flow else "patient"


def _characteristics(figures: Figures) -> Table:
    """Return the table that compares the positives' clips and columns with the negatives'."""
    characteristics = figures.characteristics
    # The first characteristic is the number of clips, which nobody lacks. So its counts are the
    # totals of negatives and of positives, in that order, as in every characteristic.
    everyone = characteristics[0].counts
    rows = []
    for row in characteristics:
        if row.quartiles:
            cells = [_median_and_quartiles(quartiles) for quartiles in row.quartiles]
        else:
            pairs = zip(row.counts, everyone, strict=True)
            cells = [f"{count:,} ({count / total:.0%})" for count, total in pairs]
        negative, positive = cells
        name = f"{row.column}: {row.level}" if row.level else row.column
        rows.append((name, positive, negative))
    header = ["Characteristic", f"Positive ({everyone[1]:,})", f"Negative ({everyone[0]:,})"]
    note = "Numbers are given as the median and the quartiles."
    title = "Visits by label" if figures.flow and figures.flow.visits else "Patients by label"
    return Table("characteristics", title, header, rows, note)


def _median_and_quartiles(quartiles: list[float] | None) -> str:
    if not quartiles:  # They are withheld for a class with very few patients.
        return "-"
    lower, median, upper = quartiles
    return f"{median:.4g} ({lower:.4g} to {upper:.4g})"


def shortcuts_table(shortcuts: list[Shortcut]) -> Table:
    """Return the table of how well things such as a clip's length predict the label."""
    rows = [
        (
            shortcut.name[0].upper() + shortcut.name[1:],
            figure(shortcut.auc),
            figure(shortcut.p_value).replace("0.000", "<0.001"),
        )
        for shortcut in shortcuts
    ]
    note = "Near 0.5 is harmless. The p-values allow for how many things are tried."
    title = "How well the label is told without the sound"
    return Table("shortcuts", title, ["By", "AUC", "p"], rows, note)


def _clip_counts(summary: Summary) -> Table:
    """Return the table of the test figures that fewer clips of each person would have given."""
    unit = _unit(summary)
    header = ["Clips, at most", f"{unit.capitalize()}s with as many", "Test AUC"]
    header += ["Sensitivity", "Specificity"]
    each_kind = " of each kind" if len(summary.sounds) > 1 else ""
    rows = [
        (
            result.clips,
            f"{result.share_with_as_many:.0%}",
            figure(result.auc),
            figure(result.sensitivity),
            figure(result.specificity),
        )
        for result in summary.by_clips
    ]
    # The 0.01 and 0.02 are `_TOLERATED_LOSS` in `clip_counts.py`.
    note = (
        f"Each row scores that many of a test {unit}'s clips{each_kind}, drawn at random, or all "
        f"if there are fewer. From {summary.clips_to_record} on, at most 0.01 of the AUC is lost, "
        "and 0.02 of the sensitivity."
    )
    return Table("clips", "By the number of coughs", header, rows, note, at_threshold=True)


def triage_table(metrics: Metrics, who: TriageVerdict) -> Table:
    """Return the table of figures at the WHO targets for a triage test."""
    sensitivity = who.sensitivity.target
    specificity = who.specificity.target
    names = {
        "sensitivity_at_target": f"Sensitivity at threshold=sensitivity:{sensitivity:g}",
        "specificity_at_target": f"Specificity at threshold=sensitivity:{sensitivity:g}",
        # The CODA TB challenge's measure: the area under the ROC curve where sensitivity is at
        # least 0.8 and specificity at least 0.6. That box has an area of 0.08.
        "partial_auc": "Two-way partial AUC (CODA; at most 0.08)",
        "brier": "Brier score (lower is better)",
        "oracle_specificity": f"Oracle specificity at sensitivity {sensitivity:g}",
        "oracle_sensitivity": f"Oracle sensitivity at specificity {specificity:g}",
    }
    rows = [(text, with_interval(metrics[name])) for name, text in names.items()]
    note = "An oracle figure uses a threshold read off the test patients, which no clinic has."
    return Table("screening", "As a triage test", ["Measure", "Value (95% interval)"], rows, note)


def conformal_table(result: ConformalResult) -> Table:
    """Return the table for a model that may answer "unsure", under the key `conformal`."""
    rows = [
        ("Positive patients not called negative", with_interval(result.positive_coverage)),
        ("Negative patients not called positive", with_interval(result.negative_coverage)),
        ("Patients who are unsure", with_interval(result.unsure)),
    ]
    note = f"The first two aim at {result.target:g}."
    return Table(
        "conformal", "With unsure as an answer", ["Share", "Value (95% interval)"], rows, note
    )


def _metrics(summary: Summary, rule: str) -> Table:
    """Return a run's main table: the common metrics of pooled scores, and of single clips."""
    patients = summary.shown_metrics(rule)
    coughs = summary.cough_metrics
    rows = [
        (
            metric_name(name),
            with_spread(patients[name]),
            bounds(patients[name]),
            with_spread(coughs[name]),
        )
        for name in COMMON_METRICS
    ]
    header = [
        "Measure",
        f"Per {_unit(summary)}",
        "95% interval",
        "Per clip" if summary.sounds else "Per cough",
    ]
    note = ""
    # They differ if `shown_metrics` has put the verdict's rates in place of the means over folds.
    if patients["sensitivity"] != summary.metrics["sensitivity"]:
        note = "As in WHO's verdict, sensitivity and specificity count all test patients together."
    return Table("metrics", "Mean (SD) over folds", header, rows, note, at_threshold=True)


def _fusion(summary: Figures, rule: str) -> Iterator[Table]:
    """Yield a table that compares the audio, the clinical columns and both, if they were fused."""
    fusion = summary.fusion
    if not fusion:
        return
    rows = []
    for source, measured in fusion.by_input.items():
        if source == "fused":
            # The fused score is the model's own, so its rates must match those of the main table.
            name = "Fused"
            metrics = summary.shown_metrics(rule)
        else:
            name = f"{source.capitalize()} alone"
            metrics = measured.metrics
        sensitivity = figure(metrics["sensitivity"].mean)
        specificity = figure(metrics["specificity"].mean)
        rows.append((name, with_interval(metrics["auc"]), sensitivity, specificity))
    header = ["Input", "Test AUC (95% interval)", "Sensitivity", "Specificity"]
    note = ""
    if added := fusion.added_auc:
        note = f"The sound adds {added.mean:+.3f} ({bounds(added)}) to the clinical columns' AUC."
    yield Table("fusion", "Clinical fusion", header, rows, note, at_threshold=True)
