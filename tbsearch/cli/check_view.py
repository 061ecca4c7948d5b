"""Prints the outcome of `tbsearch check`."""

from pathlib import Path

import pandas as pd

from tbsearch.apply.check import Check
from tbsearch.cli.terminal import Terminal
from tbsearch.cli.views import shell_path
from tbsearch.errors import pluralize
from tbsearch.results.summary import Shortcut
from tbsearch.results.text_table import Table
from tbsearch.stats.planning import ASSUMED_AUC, POWER, Precision
from tbsearch.tasks.classification.tables import shortcuts_table

_ROWS_SHOWN = 20
_QUANTILES = {"Lowest": 0, "5%": 0.05, "Median": 0.5, "95%": 0.95, "Highest": 1}
_MEASURES = {
    "volume_db": "Volume (dB)",
    "clipping_ratio": "Clipping ratio",
    "cough_to_background_db": "Cough to background (dB)",
    "coughs": "Coughs found",
    "cough_probability": "Probability of a cough",
}


def show_check(check: Check, out: Path | None, terminal: Terminal) -> None:
    def show(title: str, frame: pd.DataFrame) -> None:
        header = [name.replace("_", " ").capitalize() for name in frame]
        rows = list(frame.itertuples(index=False))
        terminal.show(Table("", title, header, rows, synthetic=check.synthetic))

    measures = {"Clip length (s)": check.durations}
    measures |= {text: check.files[name] for name, text in _MEASURES.items() if name in check.files}
    spreads = [
        {"measure": text} | {name: _rounded(values.quantile(q)) for name, q in _QUANTILES.items()}
        for text, values in measures.items()
    ]
    labelled = check.sites[["positive", "negative"]].any(axis=None)
    counts = {
        "Patients and labels" if labelled else "Patients, without labels": check.sites,
        "By device": check.devices,
        "By kind of sound": check.sounds,
    }
    for title, table in counts.items():
        if len(table):
            show(title, table.drop(columns=[] if labelled else ["positive", "negative"]).round(1))
    show("Formats", check.formats)
    show("Clips and files", pd.DataFrame(spreads))
    if len(check.shortcuts):
        found = check.shortcuts.astype(object).where(check.shortcuts.notna(), None)
        terminal.show(shortcuts_table([Shortcut(**row) for row in found.to_dict("records")]))
    terminal.note(f"\n{_expectations(check.precision)}\n" if check.precision else "")
    for warning in check.warnings:
        terminal.warn(warning)
    for row in (
        check.dropped.sort_values("refuse", ascending=False, kind="stable")
        .head(_ROWS_SHOWN)
        .itertuples()
    ):
        terminal.note(f"row {row.row}: {row.cause}")
    if len(check.dropped) > _ROWS_SHOWN:
        terminal.note(f"and {len(check.dropped) - _ROWS_SHOWN:,} more")
    rows = pluralize(len(check.dropped), "row")
    if out:
        listed = shell_path(out.with_suffix(".dropped.csv"))
        terminal.note(f"Wrote {shell_path(out)} without {rows}; {listed} says why.")
    elif len(check.dropped):
        terminal.note(f"Add out=FILE to write a manifest without {rows}.")
    else:
        terminal.note("No row has a fault or fails a limit.")


def _expectations(precision: Precision) -> str:
    auc, found, cleared = (
        "{:.2f} to {:.2f}".format(*bounds)
        for bounds in (precision.auc, precision.sensitivity, precision.specificity)
    )
    return (
        f"With these patients, a test AUC of {ASSUMED_AUC} would have the 95% interval {auc}."
        f"\nAt the WHO target, that of the sensitivity would be {found}, and that of the "
        f"specificity {cleared}.\nTo show that target, a model whose true rates are "
        f"{precision.true_sensitivity:g} and {precision.true_specificity:g} needs "
        f"{precision.positives_needed:,} positive and {precision.negatives_needed:,} negative test "
        f"patients, for {POWER:.0%} power on each. The run must aim at that sensitivity: "
        f"threshold=sensitivity:{precision.true_sensitivity:g}."
    )


def _rounded(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:z.3f}".rstrip("0").rstrip(".")
