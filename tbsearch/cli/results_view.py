"""The tables printed when a job ends."""

import os
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result

_METRIC_NAMES = {"auc": "AUC", "eer": "EER", "f1": "F1"}


def show_result(result: Result | Path, console: Console) -> None:
    def say(text: str, style: str | None = None) -> None:
        console.print(text, style=style, soft_wrap=True)

    if isinstance(result, Path):
        say(f"\nUse these weights with: train.pretrained=true pretrain.weights={_short(result)}")
        return
    summary, folder = result.summary, RunFolder(result.path)
    config, auc = folder.read_config(), summary["metrics"]["auc"]
    for table in (_folds(summary), _metrics(summary), *_fusion(summary)):
        table.title = f"{table.title}{' (SYNTHETIC data)' * result.synthetic}"
        console.print()
        console.print(table)
    say("")
    for winner in folder.read_winners():
        say(f"Fold {winner['outer_fold']} winner: {_searched(winner, config)}")
    if summary.get("sfs", {}).get("jaccard") is not None:
        sfs = summary["sfs"]
        say(f"Agreement between folds: Jaccard {sfs['jaccard']:.2f}, overlap {sfs['overlap']:.2f}")
    say("Trials: " + ", ".join(f"{n} {status}" for status, n in summary["trials"].items()))
    if summary["trials"]["failed"]:
        say(f"The failures are in {_short(folder.logs / 'failures.log')}", "yellow")
    for warning in summary["warnings"]:
        say(f"warning: {warning}", "yellow")
    say(
        f"\nTest AUC {auc['mean']:.3f} (95% interval {_interval(auc)})"
        f"{' on SYNTHETIC data' * result.synthetic}; "
        f"development AUC {summary['dev_auc']['mean']:.3f}, which selection flatters.",
        "bold",
    )
    say(f"Run folder: {_short(result.path)}")
    if config["settings"]["mlflow"]["enabled"]:
        say("Browse the trials: tbsearch ui")


def _table(title: str, first: str, *others: str) -> Table:
    table = Table(first, title=title, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    for heading in others:
        table.add_column(heading, justify="right")
    return table


def _folds(summary: dict[str, Any]) -> Table:
    headings = "patients", "dev AUC", "test AUC", "sensitivity", "specificity", "threshold"
    table = _table("Outer folds", "fold", *headings)
    for fold in summary["folds"]:
        figures = (
            fold[key] for key in ("dev_auc", "auc", "sensitivity", "specificity", "threshold")
        )
        table.add_row(
            str(fold["outer_fold"]), str(fold["patients"]), *(f"{f:.3f}" for f in figures)
        )
    return table


def _metrics(summary: dict[str, Any]) -> Table:
    table = _table("Test, mean (SD) over folds", "", "per patient", "95% interval", "per cough")
    for name, metric in summary["metrics"].items():
        cells = _spread(metric), _interval(metric), _spread(summary["cough_metrics"][name])
        table.add_row(_METRIC_NAMES.get(name, name), *cells)
    return table


def _fusion(summary: dict[str, Any]) -> list[Table]:
    table = _table("Clinical fusion", "", "test AUC", "95% interval", "sensitivity", "specificity")
    for source, measured in summary.get("fusion", {}).items():
        metrics = measured["metrics"]
        rates = (f"{metrics[name]['mean']:.3f}" for name in ("sensitivity", "specificity"))
        name = source if source == "fused" else f"{source} alone"
        table.add_row(name, _spread(metrics["auc"]), _interval(metrics["auc"]), *rates)
    return [table] if table.row_count else []


def _searched(winner: dict[str, Any], config: dict[str, Any]) -> str:
    """The winner's values of the keys that were not fixed."""
    if "features" in winner:
        return ", ".join(feature["name"] for feature in winner["features"])
    branches = [branch["keys"] for branch in config["branches"]]
    varied = [
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in winner["params"].items()
        if any(keys.get(key, value) != value for keys in branches)
    ]
    return " ".join([*varied, f"(trial {winner['trial']}, epoch {winner['epoch']})"])


def _spread(metric: dict[str, Any]) -> str:
    return f"{metric['mean']:.3f} ({metric['std']:.3f})"


def _interval(metric: dict[str, Any]) -> str:
    return "{:.3f} to {:.3f}".format(*metric["ci"])


def _short(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)
