"""The figures of a run's test results."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tbsearch.reporting.drawing import COLOURS, GREY, panels
from tbsearch.results.summary import Figures, Summary
from tbsearch.stats.bootstrap import labels_and_scores
from tbsearch.stats.intervals import wilson
from tbsearch.stats.metrics import roc

_MOST_NAMED_FOLDS = 6
_UNIT = (-0.02, 1.02)


def of_predictions(predictions: pd.DataFrame, summary: Figures) -> dict[str, Figure]:
    """Return the figures that a run and an external validation share, by name."""
    return {
        "roc": roc_curves(predictions, summary),
        "calibration": calibration_curve(predictions),
        "confusion": confusion_matrix(predictions),
    }


def roc_curves(predictions: pd.DataFrame, summary: Figures) -> Figure:
    figure, (axes,) = panels()
    folds = predictions.groupby("outer_fold")
    named = folds.ngroups <= _MOST_NAMED_FOLDS
    if who := summary.who:
        corner = [0, 1 - who.specificity.target], who.sensitivity.target, 1
        axes.fill_between(*corner, color=COLOURS[2], alpha=0.18, linewidth=0, label="WHO target")
    for fold, rows in folds:
        (fpr,), (tpr,), _ = roc(*labels_and_scores(rows), np.ones((1, len(rows))))
        label = f"AUC {np.trapezoid(tpr, fpr):.2f}"
        if folds.ngroups > 1:
            label = f"Fold {fold}: {label}"
        style = {"label": label} if named else {"color": COLOURS[0], "alpha": 0.4}
        (line,) = axes.plot(fpr, tpr, linewidth=1.6, **style)
        point = rows.groupby("label")["decision"].mean()
        axes.plot(*point, "o", color=line.get_color(), markeredgecolor="white", zorder=3)
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="Chance")
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity", xlim=_UNIT, ylim=_UNIT)
    axes.legend(loc="lower right")
    return figure


def calibration_curve(predictions: pd.DataFrame) -> Figure:
    figure, (axes,) = panels()
    count = int(np.clip(predictions["patient"].nunique() // 15, 2, 10))
    bins = pd.qcut(predictions["score"].rank(method="first"), count, labels=False)
    for _, rows in predictions.groupby(bins):
        low, high = wilson(rows["label"].mean(), rows["patient"].nunique())
        axes.plot([rows["score"].mean()] * 2, [low, high], color=COLOURS[0], alpha=0.4)
    means = predictions.groupby(bins)[["score", "label"]].mean()
    axes.plot(means["score"], means["label"], "o-", label="Observed, with 95% interval")
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="Perfect calibration")
    axes.set(xlabel="Mean score", ylabel="Share that is positive", xlim=_UNIT, ylim=_UNIT)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def confusion_matrix(predictions: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(size=(4.6, 3.4))
    counts = pd.crosstab(predictions["label"], predictions["decision"])
    counts = counts.reindex(index=[1, 0], columns=[1, 0], fill_value=0).to_numpy()
    repeats = predictions.groupby("patient")["outer_fold"].nunique().mean()
    shares = counts / counts.sum(axis=1, keepdims=True)
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1.1, edgecolors="white", linewidth=3)
    names = [["found", "missed"], ["false alarms", "cleared"]]
    for (row, column), count in np.ndenumerate(counts):
        text = f"{count / repeats:,.0f} {names[row][column]}\n{shares[row, column]:.0%}"
        colour = "white" if shares[row, column] > 0.6 else "black"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    axes.set_xticks([0.5, 1.5], ["Called positive", "Called negative"])
    axes.set_yticks([0.5, 1.5], ["Truly\npositive", "Truly\nnegative"])
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def development_against_test(summary: Summary) -> Figure:
    """Plot each fold's development AUC beside its test AUC."""
    figure, (axes,) = panels(size=(4.6, 3.4))
    named = len(summary.folds) <= _MOST_NAMED_FOLDS
    for fold in summary.folds:
        style = {"label": f"Fold {fold.outer_fold}"} if named else {"color": COLOURS[0]}
        axes.plot([0, 1], [fold.dev_auc, fold.auc], "o-", **style)
    axes.axhline(0.5, linestyle=":", color=GREY, label="Chance")
    axes.set_xticks([0, 1], ["Development", "Test"])
    axes.set(ylabel="AUC", xlim=(-0.3, 1.3), ylim=(None, 1.02))
    figure.legend(loc="outside right center")
    return figure
