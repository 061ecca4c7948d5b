"""Plots of how each fold's search went, and of which keys mattered in it.

`trials`, `winners` and `choices` are the tables of those names in `Result`.
"""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from tbsearch.config.settings import BudgetSettings
from tbsearch.protocol.trials import COSTS
from tbsearch.reporting.drawing import COLOURS, GREY, panels
from tbsearch.results.choices import BETTER, WORSE

_MOST_LINES = 30
"""The plot of gains leaves out the keys that would take it beyond about this many lines."""
_MOST_POINTS_AS_SHAPES = 1000
"""More points than this are drawn as a bitmap, which keeps the SVG file small."""
_HEADING_STYLE: Any = {
    "va": "center",
    "weight": "bold",
    "size": 9,
    "bbox": {"color": "white", "pad": 1},
}
"""The style of a key's name in the plot of gains. Its white box hides the line behind it."""


def history(trials: pd.DataFrame, winners: pd.DataFrame) -> Figure:
    """Plot each fold's development AUC by trial, with the best so far and the winner."""
    # Each fold has one winner and one panel. Heights are in inches.
    figure, all_axes = panels(rows=len(winners), height=0.9 + 1.7 * len(winners), sharey=True)
    for axes, (fold, fold_trials) in zip(all_axes, trials.groupby("outer_fold"), strict=True):
        rasterized = len(fold_trials) > _MOST_POINTS_AS_SHAPES
        for status, colour in (("pruned", GREY), ("complete", COLOURS[0])):
            points = fold_trials[fold_trials["status"] == status]
            style = {"color": colour, "label": status.capitalize(), "rasterized": rasterized}
            axes.plot(points["trial"], points["dev_auc"], ".", **style)
        complete_aucs = fold_trials["dev_auc"].where(fold_trials["status"] == "complete")
        # Only a complete trial can be the best. At any other, the line keeps its level.
        best_so_far = complete_aucs.cummax().ffill()
        axes.step(fold_trials["trial"], best_so_far, where="post", linewidth=1, label="Best so far")
        winning_trial, winning_auc = winners.loc[fold, ["trial", "dev_auc"]]
        axes.plot(winning_trial, winning_auc, "*", color=COLOURS[1], markersize=12, label="Winner")
        axes.set(title=f"Fold {fold}", ylabel="Development AUC")
        axes.xaxis.set_major_locator(MaxNLocator(nbins=5, integer=True, min_n_ticks=1))
    all_axes[-1].set_xlabel("Trial")
    # All panels have the same kinds of line, so the first one's make the legend.
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def pareto_front(trials: pd.DataFrame, cost: str) -> pd.DataFrame:
    """Return the trials that beat every cheaper one, cheapest first. `cost` names a column."""
    ordered = trials.sort_values([cost, "dev_auc"], ascending=[True, False])
    # The shift gives each trial the best AUC of those before it, and not counting its own.
    best_of_cheaper = ordered["dev_auc"].cummax().shift(fill_value=-np.inf)
    return ordered[ordered["dev_auc"] > best_of_cheaper]


def costed_trials(trials: pd.DataFrame) -> pd.DataFrame:
    """Return the complete trials whose size and arithmetic, the `COSTS`, are known.

    A run of format 1, the first version of the stored files, has none.
    """
    columns = ["outer_fold", "dev_auc", *COSTS]
    return trials[trials["status"] == "complete"].reindex(columns=columns).dropna()


def auc_against_cost(trials: pd.DataFrame, winners: pd.DataFrame, budget: BudgetSettings) -> Figure:
    """Plot each trial's development AUC against each cost, with every fold's Pareto front.

    `trials` must be the result of `costed_trials`.
    """
    figure, all_axes = panels(rows=2, height=6.0, sharey=True)
    titles = "Megabytes", "MFLOPs per second of audio"
    # A cost that no winner has becomes a column of NaN, which draws nothing.
    winners = winners.reindex(columns=["dev_auc", *COSTS])
    for axes, cost, title in zip(all_axes, COSTS, titles, strict=True):
        rasterized = len(trials) > _MOST_POINTS_AS_SHAPES
        axes.plot(
            trials[cost],
            trials["dev_auc"],
            ".",
            color=GREY,
            alpha=0.5,
            label="Trial",
            rasterized=rasterized,
        )
        for index, (_, fold_trials) in enumerate(trials.groupby("outer_fold")):
            front = pareto_front(fold_trials, cost)
            # The folds' fronts look alike, so they share one entry in the legend.
            label = "A fold's Pareto front" if index == 0 else None
            axes.step(
                front[cost], front["dev_auc"], ".-", where="post", color=COLOURS[0], label=label
            )
        axes.plot(
            winners[cost], winners["dev_auc"], "*", color=COLOURS[1], markersize=12, label="Winner"
        )
        if limit := getattr(budget, cost):
            axes.axvline(limit, linestyle="--", color=COLOURS[2], label="Budget")
        axes.set(xlabel=title, ylabel="Development AUC", xscale="log")
        low, high = axes.get_xlim()
        # An axis of less than two powers of ten also gets ticks at 2 and 5 times each power.
        ticks_in_decade = (1, 2, 5) if high < 100 * low else (1,)
        axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_decade))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    # The legend is gathered from both panels, since only one of them may have a budget.
    line_by_label: dict[str, Any] = {}
    for axes in all_axes:
        lines, _ = axes.get_legend_handles_labels()
        for line in lines:
            line_by_label[line.get_label()] = line
    figure.legend(line_by_label.values(), line_by_label.keys(), loc="outside lower center", ncols=2)
    return figure


def gains(choices: pd.DataFrame) -> Figure:
    """Plot the AUC that each value of each key gains, with its interval.

    `choices` has the keys that mattered most first. The first is drawn, and as many more as fit.
    """
    figure, (axes,) = panels()
    # The label of each line of the plot. Its length is thus the position of the next line.
    labels: list[str] = []
    # `within` names the models or features among which a key's values were compared. One key can
    # have a group for each. It is empty if the comparison was over the whole space.
    for (key, within), rows in choices.groupby(["key", "within"], sort=False):
        if labels and len(labels) + len(rows) > _MOST_LINES:
            break
        heading = f"{key} ({within})" if within else key
        # A heading that is cut short keeps its closing bracket.
        heading = textwrap.shorten(heading, width=44, placeholder=" ...)" if within else " ...")
        # The heading has an unlabelled line of its own. Its x is a share of the plot's width.
        axes.text(
            0.01, len(labels), heading, transform=axes.get_yaxis_transform(), **_HEADING_STYLE
        )
        labels.append("")
        for row in rows.itertuples():
            colour = {BETTER: COLOURS[2], WORSE: COLOURS[1]}.get(row.verdict, GREY)
            y = len(labels)
            axes.plot([row.low, row.high], [y, y], color=colour)
            axes.plot(row.gain, y, "o", color=colour)
            # A long value, such as a path, is shown by its end.
            labels.append(row.value if len(row.value) <= 18 else f"...{row.value[-15:]}")
    axes.axvline(0, linestyle=":", color=GREY)
    axes.set_yticks(range(len(labels)), labels)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=4))
    # The vertical limits are reversed, so that the first line is at the top.
    axes.set(xlabel="Gain in development AUC", ylim=(len(labels) - 0.4, -0.6))
    # The height is in inches: room for the axis, and then for each line.
    figure.set_figheight(0.8 + 0.21 * len(labels))
    return figure
