"""The tables of a classifier's test figures."""

from collections.abc import Iterator
from dataclasses import replace

from tbsearch.results.summary import Figures, GroupResult, PredictionSummary, Summary
from tbsearch.stats.bootstrap import Metrics
from tbsearch.stats.conformal import ConformalResult
from tbsearch.stats.metrics import COMMON_METRICS
from tbsearch.stats.triage import TriageVerdict
from tbsearch.text_table import Table, bounds, figure, metric_name, with_interval, with_spread


def classifier_tables(summary: Summary) -> list[Table]:
    by_clips = [_clip_counts(summary)] if summary.by_clips else []
    return [_metrics(summary), *_patient_tables(summary), *by_clips]


def validation_tables(summary: PredictionSummary) -> list[Table]:
    """Return the tables of an external validation."""
    title = f"External validation on {summary.patients:,} new patients"
    rows = [(metric_name(name), with_interval(summary.metrics[name])) for name in COMMON_METRICS]
    tables = [Table("metrics", title, ["Measure", "Value (95% interval)"], rows)]
    if summary.warned:
        rows = [(text, f"{count:,}") for text, count in summary.warned.items()]
        note = "The file of scores says who they are. Those with nothing to score are in no figure."
        tables.append(Table("warned", "People with warnings", ["Warning", "People"], rows, note))
    if summary.by_warning:
        tables.append(_group_table("by_warning", "warning", summary.by_warning))
    return tables + _patient_tables(summary)


def _patient_tables(figures: Figures) -> list[Table]:
    assert figures.who
    triage = triage_table(figures.metrics, figures.who)
    conformal = [conformal_table(figures.conformal)] if figures.conformal else []
    return [*_fusion(figures), triage, *conformal, *_groups(figures)]


def _clip_counts(summary: Summary) -> Table:
    header = ["Clips, at most", "Patients with as many", "Test AUC", "Sensitivity", "Specificity"]
    rows = [
        (
            r.clips,
            f"{r.share_with_as_many:.0%}",
            *map(figure, (r.auc, r.sensitivity, r.specificity)),
        )
        for r in summary.by_clips
    ]
    note = (
        "Each row scores that many of a test patient's clips, drawn at random, or all if they have "
        f"fewer. From {summary.clips_to_record} on, the AUC is within 0.01 of that of all clips, "
        "and the sensitivity within 0.02."
    )
    return Table("clips", "By the number of coughs", header, rows, note)


def triage_table(metrics: Metrics, who: TriageVerdict) -> Table:
    """Return the table of figures at the WHO targets for a triage test."""
    sensitivity, specificity = who.sensitivity.target, who.specificity.target
    names = {
        "sensitivity_at_target": f"Sensitivity at the threshold that aims at {sensitivity:g}",
        "specificity_at_target": "Specificity at that threshold",
        "partial_auc": "Two-way partial AUC (CODA; at most 0.08)",
        "brier": "Brier score (lower is better)",
        "oracle_specificity": f"Oracle specificity at sensitivity {sensitivity:g}",
        "oracle_sensitivity": f"Oracle sensitivity at specificity {specificity:g}",
    }
    rows = [(text, with_interval(metrics[name])) for name, text in names.items()]
    note = "An oracle figure uses a threshold read off the test patients, which no clinic has."
    return Table("screening", "As a triage test", ["Measure", "Value (95% interval)"], rows, note)


def conformal_table(result: ConformalResult) -> Table:
    rows = [
        ("Positive patients not called negative", with_interval(result.positive_coverage)),
        ("Negative patients not called positive", with_interval(result.negative_coverage)),
        ("Patients who are unsure", with_interval(result.unsure)),
    ]
    note = f"The first two aim at {result.target:g}."
    return Table(
        "conformal", "With unsure as an answer", ["Share", "Value (95% interval)"], rows, note
    )


def _metrics(summary: Summary) -> Table:
    patients, coughs = summary.metrics, summary.cough_metrics
    rows = [
        (metric_name(n), with_spread(patients[n]), bounds(patients[n]), with_spread(coughs[n]))
        for n in COMMON_METRICS
    ]
    header = ["Measure", "Per patient", "95% interval", "Per cough"]
    return Table("metrics", "Test, mean (SD) over folds", header, rows)


def _fusion(summary: Figures) -> Iterator[Table]:
    rows = []
    for source, measured in summary.fusion.items():
        metrics = measured.metrics
        rates = (figure(metrics[name].mean) for name in ("sensitivity", "specificity"))
        name = "Fused" if source == "fused" else f"{source.capitalize()} alone"
        rows.append((name, with_interval(metrics["auc"]), *rates))
    if rows:
        header = ["Input", "Test AUC (95% interval)", "Sensitivity", "Specificity"]
        yield Table("fusion", "Clinical fusion", header, rows)


def _groups(summary: Figures) -> Iterator[Table]:
    if site := summary.site:
        note = (
            f"Site alone gives AUC {with_interval(site.alone)}. Comparing patients of one site "
            f"only, the model gives {with_interval(site.within)}."
        )
        yield replace(_group_table("sites", "site", site.sites), note=note)
        rows = [
            (s.group, figure(s.told_among_negatives), figure(s.told_among_positives))
            for s in site.sites
        ]
        if any(s.told_among_negatives is not None for s in site.sites):
            header = ["Site", "AUC among negatives", "AUC among positives"]
            note = (
                "At 0.5 the score says nothing of the site. Far from it, the model hears the site."
            )
            yield Table("sites_told", "The score as a test for each site", header, rows, note)
    for number, (column, groups) in enumerate(summary.subgroups.items(), 1):
        yield _group_table(f"subgroups_{number}", column, groups)


def _group_table(name: str, column: str, groups: list[GroupResult]) -> Table:
    header = [
        column,
        "Patients",
        "Positive",
        "Test AUC (95% interval)",
        "Sensitivity",
        "Specificity",
    ]
    rows = [
        (
            group.group,
            group.patients,
            group.positive,
            with_interval(group.auc),
            figure(group.sensitivity),
            figure(group.specificity),
        )
        for group in groups
    ]
    return Table(name, f"By {column}", header, rows)
