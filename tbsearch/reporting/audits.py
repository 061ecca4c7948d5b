"""An audit's record in words, as a table and as a figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tbsearch.results.analyses import Audit
from tbsearch.results.text_table import Table, figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "permutation": "Permutation test",
    "identity": "Identity audit",
    "splits": "Other splits",
    "learning-curve": "Learning curve",
}


def audit_table(audit: Audit) -> Table:
    rows = []
    for name, aucs in _by_condition(audit):
        spread = figure(aucs.std() if len(aucs) > 1 else None)
        rows.append(
            (name, len(aucs), figure(aucs.mean()), spread, figure(aucs.min()), figure(aucs.max()))
        )
    header = ["Condition", "Searches", f"Mean {_measure(audit)}", "SD", "Lowest", "Highest"]
    name, title = f"audit_{audit.kind}", TITLES[audit.kind]
    return Table(name, title, header, rows, conclusion(audit), audit.synthetic)


def conclusion(audit: Audit) -> str:
    """Return a few sentences on how to read an audit's result."""
    means = [aucs.mean() for _, aucs in _by_condition(audit)]
    done, observed = len(audit.repeats), audit.observed
    if not audit.finished:
        return f"Unfinished: {done} of {audit.planned} searches."
    if audit.kind == "permutation":
        return (
            f"p = {audit.p_value:.3g}, for a test AUC of {observed:.3f} or more when labels are "
            f"shuffled between patients. With {done} shuffles, p is {1 / (done + 1):.3g} at least."
        )
    if audit.kind == "identity":
        return (
            f"With patients on both sides of a split, random labels reach {means[0]:.3f}: all "
            "beyond 0.5 comes from recognising who coughs. A and B are INVALID as performance."
        )
    if audit.kind == "splits":
        return f"This run gave {observed:.3f}. Report the spread, and never the best of these."
    return "The test patients stay the same. If the curve still rises, more patients will help."


def audit_figure(audit: Audit) -> "Figure":
    from tbsearch.reporting.drawing import COLOURS, GREY, panels

    conditions = _by_condition(audit)
    if audit.kind == "learning-curve":
        drawn, (axes,) = panels(size=(9.4, 3.0))
        for name, aucs in conditions:
            axes.plot([name] * len(aucs), aucs, ".", color=GREY)
        axes.plot(*zip(*((name, aucs.mean()) for name, aucs in conditions), strict=True), "o-")
        axes.set(xlabel="Share of the development patients", ylabel="Test AUC")
        return drawn
    drawn, (axes,) = panels(size=(9.4, 1.3 + 0.5 * len(conditions)))
    for place, (name, aucs) in enumerate(conditions):
        scatter = place + np.linspace(-0.2, 0.2, len(aucs) + 2)[1:-1]
        axes.plot(aucs, scatter, "o", alpha=0.6, color=GREY if "INVALID" in name else COLOURS[0])
    axes.axvline(0.5, linestyle=":", color=GREY, label="Chance")
    axes.axvline(audit.observed, color=COLOURS[1], label="This run")
    axes.set_yticks(range(len(conditions)), [name for name, _ in conditions])
    axes.set(xlabel=_measure(audit), ylim=(len(conditions) - 0.5, -0.5))
    drawn.legend(loc="outside lower center", ncols=2)
    return drawn


def _by_condition(audit: Audit) -> list[tuple[str, pd.Series]]:
    repeats = pd.DataFrame([row.to_dict() for row in audit.repeats], columns=["condition", "auc"])
    return list(repeats.groupby("condition", sort=False)["auc"])


def _measure(audit: Audit) -> str:
    return "AUC per cough" if audit.kind == "identity" else "test AUC"
