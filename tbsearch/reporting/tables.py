"""The tables of a finished run, for the terminal and the report alike."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tbsearch.protocol.groups import MOST_GROUPS
from tbsearch.reporting.table import Table, bounds, figure, with_interval, with_spread
from tbsearch.results.result import Result

Summary = dict[str, Any]
_NAMES = {"auc": "AUC", "eer": "EER", "f1": "F1"}
_COMMON = ("auc", "eer", "sensitivity", "specificity", "accuracy", "f1")


def run_tables(result: Result) -> dict[str, Table]:
    summary = result.summary
    tables = [_cohort(result), _folds(summary), _winners(result), *_fusion(summary)]
    if summary["task"] == "detection":
        tables += _detection(summary)
    else:
        tables += [_metrics(summary), screening_table(summary), *_groups(summary)]
    return {table.name: replace(table, synthetic=result.synthetic) for table in tables}


def screening_table(summary: Summary) -> Table:
    sensitivity, specificity = (summary["who"][n]["target"] for n in ("sensitivity", "specificity"))
    names = {
        "sensitivity_at_target": f"Sensitivity at the threshold that aims at {sensitivity:g}",
        "specificity_at_target": "Specificity at that threshold",
        "partial_auc": "Two-way partial AUC (CODA; at most 0.08)",
        "brier": "Brier score (lower is better)",
        "oracle_specificity": f"Oracle specificity at sensitivity {sensitivity:g}",
        "oracle_sensitivity": f"Oracle sensitivity at specificity {specificity:g}",
    }
    rows = [(text, with_interval(summary["metrics"][name])) for name, text in names.items()]
    note = "An oracle figure uses a threshold read off the test patients, which no clinic has."
    return Table("screening", "As a triage test", ["Measure", "Value (95% interval)"], rows, note)


def overall_table(metrics: Summary, title: str) -> Table:
    rows = [(_name(name), with_interval(metrics[name])) for name in _COMMON]
    return Table("metrics", title, ["Measure", "Value (95% interval)"], rows)


def searched(winner: Summary, config: Summary) -> str:
    """The winner's values of the keys that were not fixed."""
    if "features" in winner:
        return ", ".join(feature["name"] for feature in winner["features"])
    branches = [branch["keys"] for branch in config["branches"]]
    varied = [
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in winner["params"].items()
        if any(keys.get(key, value) != value for keys in branches)
    ]
    return " ".join(varied) or "the only configuration"


def _name(metric: str) -> str:
    return _NAMES.get(metric, metric.capitalize())


def _cohort(result: Result) -> Table:
    cohort = result.cohort
    sites = (
        cohort.groupby("site")
        if "site" in cohort and cohort["site"].nunique() <= MOST_GROUPS
        else ()
    )
    rows = []
    for site, clips in [*sites, ("All", cohort)]:
        labels = clips.groupby("patient")["label"].max()
        counts = len(labels), labels.sum(), len(labels) - labels.sum(), len(clips)
        rows.append((site, *(f"{n:,}" for n in counts), f"{clips['seconds'].median():.2f}"))
    detects = result.summary["task"] == "detection"
    classes = ("With a cough", "Without") if detects else ("Positive", "Negative")
    return Table(
        "cohort", "Cohort", ["Site", "Patients", *classes, "Clips", "Median seconds"], rows
    )


def _folds(summary: Summary) -> Table:
    header = ["Fold", "Patients", "Development AUC", "Test AUC", "Sensitivity", "Specificity"]
    keys = ("dev_auc", "auc", "sensitivity", "specificity", "threshold")
    rows = [
        (f["outer_fold"], f["patients"], *(figure(f[k]) for k in keys)) for f in summary["folds"]
    ]
    return Table("folds", "Outer folds", [*header, "Threshold"], rows)


def _winners(result: Result) -> Table:
    config, rows = result.folder.read_config(), []
    for winner in result.folder.read_winners():
        size = f"{winner['parameters']:,.0f}" if "parameters" in winner else "-"
        model, choices = winner["params"]["model.name"], searched(winner, config)
        rows.append((winner["outer_fold"], model, winner["trial"], winner["epoch"], size, choices))
    return Table(
        "winners", "Winners", ["Fold", "Model", "Trial", "Epoch", "Parameters", "Choices"], rows
    )


def _metrics(summary: Summary) -> Table:
    patients, coughs = summary["metrics"], summary["cough_metrics"]
    rows = [
        (_name(n), with_spread(patients[n]), bounds(patients[n]), with_spread(coughs[n]))
        for n in _COMMON
    ]
    header = ["Measure", "Per patient", "95% interval", "Per cough"]
    return Table("metrics", "Test, mean (SD) over folds", header, rows)


def _detection(summary: Summary) -> list[Table]:
    frames, audible = summary["metrics"], summary.get("audible_metrics", {})
    rows = [
        (_name(n), with_spread(frames[n]), bounds(frames[n]), with_spread(audible.get(n)))
        for n in _COMMON
    ]
    header = ["Measure", "All frames", "95% interval", "Without silent frames"]
    events = [(_name(n), with_spread(m), bounds(m)) for n, m in summary["event_metrics"].items()]
    return [
        Table("metrics", "Test frames, mean (SD) over folds", header, rows),
        Table(
            "events",
            "Test coughs, onset within 200 ms",
            ["Measure", "Mean (SD)", header[2]],
            events,
        ),
    ]


def _fusion(summary: Summary) -> Iterator[Table]:
    rows = []
    for source, measured in summary.get("fusion", {}).items():
        metrics = measured["metrics"]
        rates = (figure(metrics[name]["mean"]) for name in ("sensitivity", "specificity"))
        name = "Fused" if source == "fused" else f"{source.capitalize()} alone"
        rows.append((name, with_interval(metrics["auc"]), *rates))
    if rows:
        header = ["Input", "Test AUC (95% interval)", "Sensitivity", "Specificity"]
        yield Table("fusion", "Clinical fusion", header, rows)


def _groups(summary: Summary) -> Iterator[Table]:
    if site := summary.get("site"):
        note = (
            f"Site alone gives AUC {with_interval(site['alone'])}. Comparing patients of one site "
            f"only, the model gives {with_interval(site['within'])}."
        )
        yield replace(_group_table("sites", "site", site["sites"]), note=note)
    for number, (column, groups) in enumerate(summary.get("subgroups", {}).items(), 1):
        yield _group_table(f"subgroups_{number}", column, groups)


def _group_table(name: str, column: str, groups: list[Summary]) -> Table:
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
            *(group[key] for key in ("group", "patients", "positive")),
            with_interval(group["auc"]),
            *(figure(group[key]) for key in ("sensitivity", "specificity")),
        )
        for group in groups
    ]
    return Table(name, f"By {column}", header, rows)
