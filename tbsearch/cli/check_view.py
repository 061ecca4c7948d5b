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
"""The headings of the table of measures, each with the quantile that its column shows."""
_MEASURES = {
    "volume_db": "Volume (dB)",
    "clipping_ratio": "Clipping ratio",
    "cough_to_background_db": "Cough to background (dB)",
    "coughs": "Coughs found",
    "cough_probability": "Probability of a cough",
}
"""The title of each column of `Check.files` that is shown, if the check measured it."""


def show_check(check: Check, out: Path | None, terminal: Terminal) -> None:
    """Print all that a check found. `out` is where it wrote the good rows, if it did."""
    spreads = _spreads(check)
    _show_counts(check, terminal)
    terminal.show(_table("Formats", check.formats, check.synthetic))
    terminal.show(_table("Clips and files", spreads, check.synthetic))
    if len(check.shortcuts):
        # A shortcut is something other than the sound, such as a clip's length, that tells the
        # label. Its record takes None for a missing figure, where pandas has NaN.
        nan_as_none = check.shortcuts.astype(object).where(check.shortcuts.notna(), None)
        shortcuts = [Shortcut(**row) for row in nan_as_none.to_dict("records")]
        terminal.show(shortcuts_table(shortcuts))
    terminal.note(f"\n{_expectations(check.precision)}\n" if check.precision else "")
    for warning in check.warnings:
        terminal.warn(warning)
    _show_dropped_rows(check, out, terminal)


def _table(title: str, frame: pd.DataFrame, synthetic: bool) -> Table:
    header = [name.replace("_", " ").capitalize() for name in frame]
    rows = list(frame.itertuples(index=False))
    # The first argument is the table's name, which only a report needs.
    return Table("", title, header, rows, synthetic=synthetic)


def _spreads(check: Check) -> pd.DataFrame:
    """Return the quantiles of each measure of the clips and files."""
    measures = {"Clip length (s)": check.durations}
    for column, title in _MEASURES.items():
        if column in check.files:
            measures[title] = check.files[column]
    rows = []
    for title, values in measures.items():
        quantiles = {name: _rounded(values.quantile(share)) for name, share in _QUANTILES.items()}
        rows.append({"measure": title} | quantiles)
    return pd.DataFrame(rows)


def _show_counts(check: Check, terminal: Terminal) -> None:
    """Print the counts by site, by device and by kind of sound."""
    label_columns = ["positive", "negative"]
    # Without labels, both counts are 0 everywhere.
    labelled = check.sites[label_columns].any(axis=None)
    sites_title = "Patients and labels" if labelled else "Patients, without labels"
    counts = {
        sites_title: check.sites,
        "By device": check.devices,
        "By kind of sound": check.sounds,
    }
    for title, frame in counts.items():
        if len(frame) == 0:
            continue
        if not labelled:
            frame = frame.drop(columns=label_columns)
        # The rounding is for the minutes of audio. The other columns are counts.
        terminal.show(_table(title, frame.round(1), check.synthetic))


def _show_dropped_rows(check: Check, out: Path | None, terminal: Terminal) -> None:
    """Print why rows are dropped, first those for which a run would be refused."""
    refused_first = check.dropped.sort_values("refuse", ascending=False, kind="stable")
    for row in refused_first.head(_ROWS_SHOWN).itertuples():
        terminal.note(f"row {row.row}: {row.cause}")
    if len(check.dropped) > _ROWS_SHOWN:
        terminal.note(f"and {len(check.dropped) - _ROWS_SHOWN:,} more")
    rows = pluralize(len(check.dropped), "row")
    if out:
        dropped_file = shell_path(out.with_suffix(".dropped.csv"))
        terminal.note(f"Wrote {shell_path(out)} without {rows}; {dropped_file} says why.")
    elif len(check.dropped):
        terminal.note(f"Add out=FILE to write a manifest without {rows}.")
    else:
        terminal.note("No row has a fault or fails a limit.")


def _expectations(precision: Precision) -> str:
    """Return sentences on how precise a study of this size can be, and how large one must be.

    The WHO target is the World Health Organization's sensitivity and specificity for a triage test.
    A study shows it if the intervals lie above both, and the power is the chance of each doing so.
    """
    auc = _interval(precision.auc)
    sensitivity = _interval(precision.sensitivity)
    specificity = _interval(precision.specificity)
    return (
        f"With these patients, a test AUC of {ASSUMED_AUC} would have the 95% interval {auc}."
        f"\nAt the WHO target, that of the sensitivity would be {sensitivity}, and that of the "
        f"specificity {specificity}.\nTo show that target, a model whose true rates are "
        f"{precision.true_sensitivity:g} and {precision.true_specificity:g} needs "
        f"{precision.positives_needed:,} positive and {precision.negatives_needed:,} negative test "
        f"patients, for {POWER:.0%} power on each. The run must aim at that sensitivity: "
        f"threshold=sensitivity:{precision.true_sensitivity:g}."
    )


def _interval(bounds: list[float]) -> str:
    low, high = bounds
    return f"{low:.2f} to {high:.2f}"


def _rounded(value: float) -> str:
    """Format a number with up to three decimals, or as `-` if it is missing."""
    if pd.isna(value):
        return "-"
    return f"{value:z.3f}".rstrip("0").rstrip(".")  # The `z` turns -0.000 into 0.000.
