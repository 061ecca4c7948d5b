"""How each fold's search went, and which keys mattered in it."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from tbsearch.config.settings import BudgetSettings
from tbsearch.protocol.candidate import SUBSET
from tbsearch.protocol.trials import COSTS
from tbsearch.reporting.drawing import COLOURS, GREY, panels

_FEWEST_TRIALS = 5
_MOST_KEYS = 12
_MOST_POINTS_AS_SHAPES = 1000
_PER_ROW = 3


def history(trials: pd.DataFrame, winners: pd.DataFrame) -> Figure:
    """Plot each fold's development AUC by trial, with the best so far and the winner."""
    rows, columns = -(-len(winners) // _PER_ROW), min(len(winners), _PER_ROW)
    figure, all_axes = panels(rows, columns, (9.4, 0.6 + 2.4 * rows), sharey=True)
    for axes, (fold, own) in zip(all_axes, trials.groupby("outer_fold"), strict=False):
        many = len(own) > _MOST_POINTS_AS_SHAPES
        for status, colour in (("pruned", GREY), ("complete", COLOURS[0])):
            part = own[own["status"] == status]
            style = {"color": colour, "label": status.capitalize(), "rasterized": many}
            axes.plot(part["trial"], part["dev_auc"], ".", **style)
        best = own["dev_auc"].where(own["status"] == "complete").cummax().ffill()
        axes.step(own["trial"], best, where="post", linewidth=1, label="Best so far")
        won = winners.loc[fold, ["trial", "dev_auc"]]
        axes.plot(*won, "*", color=COLOURS[1], markersize=12, label="Winner")
        axes.set(title=f"Fold {fold}", xlabel="Trial")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    for axes in all_axes[::columns]:
        axes.set_ylabel("Development AUC")
    for axes in all_axes[len(winners) :]:
        axes.remove()
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def pareto_front(trials: pd.DataFrame, cost: str) -> pd.DataFrame:
    """Return the trials that beat every cheaper one, cheapest first."""
    ordered = trials.sort_values([cost, "dev_auc"], ascending=[True, False])
    return ordered[ordered["dev_auc"] > ordered["dev_auc"].cummax().shift(fill_value=-np.inf)]


def costed_trials(trials: pd.DataFrame) -> pd.DataFrame:
    """Return the complete trials whose costs are known. Runs of format 1 have none."""
    columns = ["outer_fold", "dev_auc", *COSTS]
    return trials[trials["status"] == "complete"].reindex(columns=columns).dropna()


def auc_against_cost(trials: pd.DataFrame, winners: pd.DataFrame, budget: BudgetSettings) -> Figure:
    """Plot each trial's development AUC against each cost, with every fold's Pareto front."""
    figure, all_axes = panels(1, 2, (9.4, 3.6), sharey=True)
    titles = "Megabytes", "MFLOPs per second of audio"
    winners = winners.reindex(columns=["dev_auc", *COSTS])
    for axes, cost, title in zip(all_axes, COSTS, titles, strict=True):
        many = len(trials) > _MOST_POINTS_AS_SHAPES
        axes.plot(
            trials[cost],
            trials["dev_auc"],
            ".",
            color=GREY,
            alpha=0.5,
            label="Trial",
            rasterized=many,
        )
        for place, (_, own) in enumerate(trials.groupby("outer_fold")):
            front, label = pareto_front(own, cost), None if place else "A fold's Pareto front"
            axes.step(
                front[cost], front["dev_auc"], ".-", where="post", color=COLOURS[0], label=label
            )
        axes.plot(
            winners[cost], winners["dev_auc"], "*", color=COLOURS[1], markersize=12, label="Winner"
        )
        if limit := getattr(budget, cost):
            axes.axvline(limit, linestyle="--", color=COLOURS[2], label="Budget")
        axes.set(xlabel=title, xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    all_axes[0].set_ylabel("Development AUC")
    labelled = {
        line.get_label(): line for axes in all_axes for line in axes.get_legend_handles_labels()[0]
    }
    figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=4)
    return figure


def importances(trials: pd.DataFrame) -> pd.DataFrame:
    """Return hyperparameter importances as keys x folds, by Optuna's default evaluator.

    A fold with too few trials is left out.
    """
    keys = [key for key in trials if "." in key and key != SUBSET]
    by_fold = {}
    for fold, own in trials.dropna(subset="dev_auc").groupby("outer_fold"):
        varied = own[[key for key in keys if own[key].nunique() > 1]]
        if len(own) >= _FEWEST_TRIALS and len(varied.columns) and own["dev_auc"].nunique() > 1:
            by_fold[f"Fold {fold}"] = _importance(varied, own["dev_auc"])
    table = pd.DataFrame(by_fold).fillna(0)
    return table.loc[table.mean(axis=1).sort_values(ascending=False).index[:_MOST_KEYS]]


def importance_bars(table: pd.DataFrame) -> Figure:
    folds = len(table.columns)
    figure, (axes,) = panels(size=(9.4, 1.1 + len(table) * min(0.12 * folds + 0.1, 0.8)))
    for place, (fold, shares) in enumerate(table.items()):
        offsets = np.arange(len(table)) + 0.8 * ((place + 0.5) / folds - 0.5)
        axes.barh(offsets, shares, 0.8 / folds, label=fold)
    axes.set_yticks(range(len(table)), table.index)
    axes.invert_yaxis()
    axes.set_xlabel("Share of importance")
    if folds <= len(COLOURS):
        axes.legend(loc="lower right")
    return figure


def _importance(params: pd.DataFrame, scores: pd.Series) -> dict[str, float]:
    import optuna

    # Numbers go by rank, which suits any scale. A key that a branch lacks has a value of its own.
    distributions: dict[str, optuna.distributions.BaseDistribution] = {}
    codes = {}
    for key, values in params.items():
        if pd.api.types.is_float_dtype(values) and values.notna().all() and values.nunique() > 8:
            codes[key] = values.rank(pct=True)
            distributions[key] = optuna.distributions.FloatDistribution(0, 1)
        else:
            if pd.api.types.is_float_dtype(values) and values.nunique() > 8:
                values = pd.qcut(values, 3, labels=False, duplicates="drop")
            codes[key] = values.map(str)
            distributions[key] = optuna.distributions.CategoricalDistribution(
                sorted(set(codes[key]))
            )
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(direction="maximize")
    study.add_trials(
        optuna.trial.create_trial(params=point, distributions=distributions, value=score)
        for point, score in zip(pd.DataFrame(codes).to_dict("records"), scores, strict=True)
    )
    with warnings.catch_warnings(action="ignore"):
        return optuna.importance.get_param_importances(study)
