"""An audit's record in words, as a table and as a figure.

An audit repeats a run's whole search on altered data. A "condition" is one way of altering it, and
`analysis/variations.py` defines those of each kind of audit.
"""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tbsearch.results.analyses import Audit
from tbsearch.results.text_table import Table, figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORTHWHILE_GAIN = 0.01
"""The smallest gain in AUC for which it is worth having twice as many patients."""
_NEAR_CHANCE = 0.55
"""A flat learning curve that ends below this AUC is described as near chance."""
TITLES = {
    "permutation": "Permutation test",
    "identity": "Identity audit",
    "splits": "Other splits",
    "learning-curve": "Learning curve",
}
"""The title of each kind of audit."""


def audit_table(audit: Audit) -> Table:
    """Return a table with a row for each condition, on the AUCs of its searches."""
    rows: list[tuple[object, ...]] = []
    for condition, aucs in _by_condition(audit):
        spread = figure(aucs.std() if len(aucs) > 1 else None)
        lowest = figure(aucs.min())
        highest = figure(aucs.max())
        rows.append((condition, len(aucs), figure(aucs.mean()), spread, lowest, highest))
    header = ["Condition", "Searches", f"Mean {_measure(audit)}", "SD", "Lowest", "Highest"]
    if audit.kind == "learning-curve":
        header.append("Development patients")
        sizes = _learning_curve(audit)["patients"]
        # The first cell of a row is its condition.
        rows = [(*row, f"{sizes[row[0]]:,.0f}") for row in rows]
    name = f"audit_{audit.kind}"
    title = TITLES[audit.kind]
    return Table(name, title, header, rows, conclusion(audit), audit.synthetic)


def conclusion(audit: Audit) -> str:
    """Return a few sentences on how to read an audit's result."""
    done = len(audit.repeats)
    observed = audit.observed
    if not audit.finished:
        return f"Unfinished: {done} of {audit.planned} searches."
    if audit.kind == "permutation":
        # p is (1 + shuffles at least as good) / (1 + shuffles), hence its lowest possible value.
        return (
            f"p = {audit.p_value:.3g}, for a test AUC of {observed:.3f} or more when labels are "
            f"shuffled between patients. With {done} shuffles, p is {1 / (done + 1):.3g} at least."
        )
    if audit.kind == "identity":
        # Conditions A and B put patients on both sides of a split. A, the first, has random labels.
        _, aucs_of_a = _by_condition(audit)[0]
        reached = aucs_of_a.mean()
        return (
            f"With patients on both sides of a split, random labels reach {reached:.3f}: all "
            "beyond 0.5 comes from recognising who coughs. A and B are INVALID as performance."
        )
    if audit.kind == "splits":
        return f"This run gave {observed:.3f}. Report the spread, and never the best of these."
    return _would_more_patients_help(audit)


def _would_more_patients_help(audit: Audit) -> str:
    """Say whether more patients would help, from a finished learning curve.

    A line is fitted to the AUC against log2 of the number of patients, so its slope is the gain for
    each doubling.
    """
    from scipy import stats

    curve = _learning_curve(audit).sort_values("patients")
    # The smallest share of patients is left out, since the start of a curve says little of its end.
    first = curve.iloc[1]
    last = curve.iloc[-1]
    searches = _searches(audit)
    searches = searches[searches["condition"] != curve.index[0]]
    if round(first.patients) == round(last.patients):
        return "There are too few patients to tell whether more would help."
    line = stats.linregress(np.log2(searches["patients"]), searches["auc"])
    # Half the width of the slope's 95% interval. A line uses up two degrees of freedom.
    margin = stats.t.ppf(0.975, len(searches) - 2) * line.stderr
    slope_low = line.slope - margin
    slope_high = line.slope + margin
    if slope_low > 0 and line.slope > _WORTHWHILE_GAIN:
        answer = "The curve still rises, so more patients would probably help."
    elif slope_high >= _WORTHWHILE_GAIN:
        answer = "It cannot be told whether more patients would help. More repeats may tell."
    elif last.auc < _NEAR_CHANCE:
        answer = "The curve is flat near chance, so nothing suggests that more patients would help."
    else:
        answer = "The curve has levelled off, so more patients would probably help little."
    return (
        f"{answer} From {first.patients:,.0f} to {last.patients:,.0f} development patients, the "
        f"AUC went from {first.auc:.3f} to {last.auc:.3f}: {line.slope:+.3f} for each "
        f"doubling ({slope_low:+.3f} to {slope_high:+.3f}, on the same test set)."
    )


def _searches(audit: Audit) -> pd.DataFrame:
    """Return a row for each search: its `condition`, development `patients` and test `auc`."""
    rows = [(row.condition, row.development_patients, row.auc) for row in audit.repeats]
    return pd.DataFrame(rows, columns=["condition", "patients", "auc"])


def _learning_curve(audit: Audit) -> pd.DataFrame:
    """Return each condition's mean number of development `patients`, and its mean `auc`."""
    return _searches(audit).groupby("condition", sort=False).mean()


def audit_figure(audit: Audit) -> "Figure":
    """Plot each search's AUC: against its patients for a learning curve, and else by condition."""
    from tbsearch.reporting.drawing import COLOURS, GREY, panels

    conditions = _by_condition(audit)
    if audit.kind == "learning-curve":
        drawn, (axes,) = panels(height=3.0)
        axes.plot("patients", "auc", ".", data=_searches(audit), color=GREY)
        axes.plot("patients", "auc", "o-", data=_learning_curve(audit).sort_values("patients"))
        axes.set(xlabel="Development patients in an outer fold", ylabel="Test AUC")
        return drawn
    drawn, (axes,) = panels(height=1.3 + 0.6 * len(conditions))
    for row, (name, aucs) in enumerate(conditions):
        # The points are spread out vertically, so that equal AUCs do not hide each other. The two
        # ends are dropped, which puts a single point in the middle.
        offsets = np.linspace(-0.2, 0.2, len(aucs) + 2)[1:-1]
        # A condition with patients on both sides of a split has "INVALID" in its name.
        colour = GREY if "INVALID" in name else COLOURS[0]
        axes.plot(aucs, row + offsets, "o", alpha=0.6, color=colour)
    axes.axvline(0.5, linestyle=":", color=GREY, label="Chance")
    axes.axvline(audit.observed, color=COLOURS[1], label="This run")
    axes.set_yticks(range(len(conditions)), [textwrap.fill(name, 18) for name, _ in conditions])
    # The vertical limits are reversed, so that the first condition is at the top.
    axes.set(xlabel=_measure(audit), ylim=(len(conditions) - 0.5, -0.5))
    drawn.legend(loc="outside lower center", ncols=2)
    return drawn


def _by_condition(audit: Audit) -> list[tuple[str, pd.Series]]:
    """Return each condition's name, with the AUCs of its searches."""
    return list(_searches(audit).groupby("condition", sort=False)["auc"])


def _measure(audit: Audit) -> str:
    """Return the name of an audit's AUC. The identity audit splits patients, so scores coughs."""
    return "AUC per cough" if audit.kind == "identity" else "test AUC"
