"""The plots of a run's test results.

`predictions` is laid out as `predictions.csv`. `Figures` is the record of the measured numbers.
"""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from tbsearch.data.levels import exam_weights
from tbsearch.errors import pluralize
from tbsearch.reporting.drawing import COLOURS, GREY, panels
from tbsearch.reporting.headline import decision_counts
from tbsearch.results.summary import Figures, Flow, Summary
from tbsearch.stats.bootstrap import labels_and_scores, right_rates
from tbsearch.stats.intervals import wilson
from tbsearch.stats.metrics import roc
from tbsearch.stats.utility import NetBenefit

_MOST_NAMED_FOLDS = 6
"""With more folds than there are colours, all get one colour and the legend names none."""
_RATE_LIMITS = (-0.02, 1.02)
"""The limits of an axis from 0 to 1, with a margin that keeps lines at its ends visible."""
_PATIENTS_PER_CALIBRATION_BIN = 15


def of_predictions(predictions: pd.DataFrame, summary: Figures) -> dict[str, Figure]:
    """Return the plots that a run and a validation on new patients share, by name."""
    drawn = {
        "roc": roc_curves(predictions, summary),
        "calibration": calibration_curve(predictions),
        "confusion": confusion_matrix(predictions),
    }
    if summary.decision_curve:
        drawn["benefit"] = net_benefits(summary.decision_curve)
    if summary.flow:
        drawn["flow"] = flow_diagram(summary.flow)
    return drawn


def roc_curves(predictions: pd.DataFrame, summary: Figures) -> Figure:
    """Plot each fold's ROC curve, with a dot at its threshold."""
    figure, (axes,) = panels()
    folds = predictions.groupby("outer_fold")
    named = folds.ngroups <= _MOST_NAMED_FOLDS
    if who := summary.who:
        # Shade the corner in which both of WHO's targets for a triage test are met. `fpr` and `tpr`
        # are the false and the true positive rate.
        allowed_fpr = [0, 1 - who.specificity.target]
        axes.fill_between(
            allowed_fpr,
            y1=who.sensitivity.target,
            y2=1,
            color=COLOURS[2],
            alpha=0.18,
            linewidth=0,
            label="WHO target",
        )
    for fold, rows in folds:
        labels, scores = labels_and_scores(rows)
        # `roc` returns a curve for each row of weights, and here there is one row.
        (fpr,), (tpr,), _ = roc(labels, scores, exam_weights(rows)[np.newaxis])
        label = f"AUC {np.trapezoid(tpr, fpr):.2f}"
        if folds.ngroups > 1:
            label = f"Fold {fold}: {label}"
        style = {"label": label} if named else {"color": COLOURS[0], "alpha": 0.4}
        (line,) = axes.plot(fpr, tpr, linewidth=1.6, **style)
        # The share of right decisions among the negatives (0) and among the positives (1).
        rate_by_label = right_rates(rows)
        specificity = rate_by_label[0]
        sensitivity = rate_by_label[1]
        axes.plot(
            1 - specificity,
            sensitivity,
            "o",
            color=line.get_color(),
            markeredgecolor="white",
            zorder=3,  # The dot lies above every curve.
        )
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="Chance")
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity", xlim=_RATE_LIMITS, ylim=_RATE_LIMITS)
    axes.legend(loc="lower right")
    return figure


def calibration_curve(predictions: pd.DataFrame) -> Figure:
    """Plot the share of positives against the mean score, in 2 to 10 bins of equal size."""
    figure, (axes,) = panels()
    patients = predictions["patient"].nunique()
    bin_count = int(np.clip(patients // _PATIENTS_PER_CALIBRATION_BIN, 2, 10))
    # Ranks are cut and not scores, since tied scores could give two bins the same edges.
    bins = pd.qcut(predictions["score"].rank(method="first"), bin_count, labels=False)
    means = []
    for _, rows in predictions.assign(weight=exam_weights(predictions)).groupby(bins):
        score, share = np.average(rows[["score", "label"]], axis=0, weights=rows["weight"])
        # The interval counts patients, since the rows of one patient are not independent.
        bounds = wilson(share, rows["patient"].nunique())
        axes.plot([score, score], bounds, color=COLOURS[0], alpha=0.4)
        means.append((score, share))
    mean_scores, positive_shares = np.transpose(means)
    axes.plot(mean_scores, positive_shares, "o-", label="Observed, with 95% interval")
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="Perfect calibration")
    axes.set(
        xlabel="Mean score", ylabel="Share that is positive", xlim=_RATE_LIMITS, ylim=_RATE_LIMITS
    )
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def confusion_matrix(predictions: pd.DataFrame) -> Figure:
    """Plot the counts of labels against decisions, each shaded by its share of its label."""
    figure, (axes,) = panels(height=3.4)
    counts = decision_counts(predictions).to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    # A `vmax` above 1 leaves the darkest blues unused. The cell (row, column) is a unit square, so
    # its centre is 0.5 further on each axis.
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1.1, edgecolors="white", linewidth=3)
    names = [["found", "missed"], ["false alarms", "cleared"]]
    for (row, column), count in np.ndenumerate(counts):
        text = f"{count:,.0f} {names[row][column]}"
        # A dark cell needs white text.
        colour = "white" if shares[row, column] > 0.6 else "black"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    axes.set_xticks([0.5, 1.5], ["Called positive", "Called negative"])
    axes.set_yticks([0.5, 1.5], ["Truly\npositive", "Truly\nnegative"])
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def net_benefits(curve: list[NetBenefit]) -> Figure:
    """Plot the decision curve: the model against testing everyone and testing nobody.

    The net benefit is the true positives per person, less the false positives weighted by the odds
    of the risk at which a confirmatory test is worth it.
    """
    figure, (axes,) = panels(height=3.6)
    points = pd.DataFrame([dict(point) for point in curve]).set_index("risk")
    # The highest net benefit of either line.
    top = points.max().max()
    # `top` is near the prevalence, and the curve is flat at risks far above that. So the axis ends
    # at four times `top`, but not before a risk of 0.2.
    points = points[points.index <= max(4 * top, 0.2)]
    axes.plot(points["model"], label="Test those whom the model calls")
    axes.plot(points["everyone"], color=COLOURS[1], label="Test everyone")
    axes.axhline(0, linestyle=":", color=GREY, label="Test nobody")
    axes.set(xlabel="Risk at which a confirmatory test is worth it", ylabel="Net benefit")
    # The axis leaves room for the legend above, and cuts off the steep fall of testing everyone.
    # The floor of 0.01 gives it a height even if there is no benefit.
    scale = max(top, 0.01)
    axes.set_ylim(-0.1 * scale, 1.4 * scale)
    axes.legend(loc="upper right")
    return figure


def flow_diagram(flow: Flow) -> Figure:
    """Draw the way from the manifest's rows to the patients analysed.

    STARD, the guideline for reporting studies of diagnostic accuracy, asks for such a diagram.
    """
    left_out = []
    for unit, causes in (("row", flow.rows_left_out), ("patient", flow.patients_left_out)):
        for cause, count in causes.items():
            left_out.append(textwrap.fill(f"{pluralize(count, unit)}: {cause}", width=32))
    levels = {
        "patient": flow.analysed,
        "visit": flow.visits,
        "exam": flow.exams,
        "clip": flow.clips,
    }
    left_out_text = "\n".join(["Left out", *left_out]) if left_out else "None left out"
    analysed = ", ".join(pluralize(count, level) for level, count in levels.items() if count)
    of_visits = " visits" if flow.visits else ""
    # The figure grows with the lines of what was left out. Positions are shares of its axes.
    figure, (axes,) = panels(height=3.2 + 0.4 * left_out_text.count("\n"))
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#f2f6f9", "edgecolor": GREY}

    def add_box(text: str, x: float, y: float) -> Text:
        return axes.text(x, y, text, ha="center", va="center", bbox=box)

    def add_arrow(source: Text, target: Text) -> None:
        # These make the arrow begin and end at the boxes' edges, and not at their centres.
        ends = {"patchA": source.get_bbox_patch(), "patchB": target.get_bbox_patch()}
        arrow = {"arrowstyle": "->", "color": GREY, **ends}
        axes.annotate("", target.get_position(), source.get_position(), arrowprops=arrow)

    manifest_text = f"Manifest\n{pluralize(flow.patients, 'patient')}, {flow.rows:,} rows"
    manifest_box = add_box(manifest_text, x=0.28, y=0.91)
    analysed_box = add_box(f"Analysed\n{textwrap.fill(analysed, width=28)}", x=0.28, y=0.3)
    add_arrow(manifest_box, analysed_box)
    branch_point = axes.text(0.28, 0.61, "")  # An empty text, halfway down the first arrow.
    add_arrow(branch_point, add_box(left_out_text, x=0.69, y=0.61))
    add_arrow(analysed_box, add_box(f"{flow.positive:,} positive{of_visits}", x=0.2, y=0.05))
    add_arrow(analysed_box, add_box(f"{flow.negative:,} negative{of_visits}", x=0.62, y=0.05))
    axes.set_axis_off()
    return figure


def development_against_test(summary: Summary) -> Figure:
    """Plot each fold's development AUC beside its test AUC."""
    figure, (axes,) = panels(height=3.4)
    named = len(summary.folds) <= _MOST_NAMED_FOLDS
    for fold in summary.folds:
        style = {"label": f"Fold {fold.outer_fold}"} if named else {"color": COLOURS[0]}
        axes.plot([0, 1], [fold.dev_auc, fold.auc], "o-", **style)
    axes.axhline(0.5, linestyle=":", color=GREY, label="Chance")
    axes.set_xticks([0, 1], ["Development", "Test"])
    axes.set(ylabel="AUC", xlim=(-0.3, 1.3), ylim=(None, 1.02))
    figure.legend(loc="outside right center")
    return figure
