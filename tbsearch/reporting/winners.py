"""Describes each fold's winner, and what the ensembles are made of."""

from collections import defaultdict
from itertools import combinations
from statistics import fmean
from typing import Any

import pandas as pd

from tbsearch.config.settings import FINAL, FoldName
from tbsearch.protocol.candidate import SOUND_KEY, SUBSET, Params, feature_source
from tbsearch.protocol.winners import Winner, WinnerMember
from tbsearch.reporting.names import (
    NAMED_KEYS,
    configuration_name,
    features_name,
    setting_name,
    source_name,
    value_name,
    word,
)
from tbsearch.results.config import RunConfig
from tbsearch.results.result import Result
from tbsearch.results.text_table import Table

_MOST_MEMBERS_LISTED = 30


def winner_tables(result: Result) -> list[Table]:
    """Return the table of winners and any of their features' sources and of their members."""
    config = result.folder.read_config()
    winners = result.folder.read_all_winners()
    rows = []
    for fold, winner in winners.items():
        size = f"{winner.parameters:,.0f}" if winner.parameters is not None else "-"
        model = winner.params["model.name"]
        choices = _choices(winner.params, config)
        if len(members := winner.all_members) > 1:
            model = f"ensemble of {len(members)}"
            choices = _composition(members)
        elif winner.features:
            choices = ", ".join(feature.name for feature in winner.features)
            if sound := winner.params.get(SOUND_KEY):
                choices += f" of {sound}"
        rows.append((fold, model, winner.trial, winner.epoch, size, choices))
    header = ["Fold", "Model", "Trial", "Epoch", "Parameters", "Choices"]
    if all(len(winner.all_members) == 1 for winner in winners.values()):
        return [Table("winners", "Winners", header, rows), *_sources(winners)]
    note = "The trial and the epoch are those of an ensemble's heaviest member."
    table = Table("winners", "Winners", header, rows, note)
    return [table, *_sources(winners), _members(winners, config)]


def _sources(winners: dict[FoldName, Winner]) -> list[Table]:
    """Return the table of what each source of features gives alone, if there are several."""
    outer = [winner for fold, winner in winners.items() if fold != FINAL]
    aucs = pd.DataFrame([winner.sources or {} for winner in outer])
    if aucs.columns.empty:
        return []
    weights: dict[str, float] = defaultdict(float)
    for winner in outer:
        for member in winner.all_members:
            weights[feature_source(member.params)] += member.weight / len(outer)
    rows = [
        (source_name(source), _mean_and_range(aucs[source]), f"{weights[source]:.0%}")
        for source in aucs.mean().sort_values(ascending=False).index
    ]
    together = pd.Series([winner.expected_auc for winner in outer], dtype=float)
    rows.append(("All together", _mean_and_range(together), "100%"))
    note = (
        "Each AUC is of the same selection among that source's candidates only. It is cross-fitted "
        "on development patients, and no test patient took part. The range is over outer folds, "
        "which share patients: it is no confidence interval, and a small difference may be chance."
    )
    header = ["Source", "Development AUC alone (range)", "Weight in the winners"]
    return [Table("sources", "What each source of features gives", header, rows, note)]


def _mean_and_range(aucs: pd.Series) -> str:
    spread = f" ({aucs.min():.3f} to {aucs.max():.3f})" if aucs.count() > 1 else ""
    return f"{aucs.mean():.3f}{spread}"


def shared_weight(weights: pd.DataFrame) -> float | None:
    """Return how much weight two folds give to the same members, on average over pairs of folds.

    `weights` has a row for each member and a column for each fold.
    """
    pairs = [weights[list(pair)].min(axis=1).sum() for pair in combinations(weights, 2)]
    return fmean(pairs) if pairs else None


def _members(winners: dict[FoldName, Winner], config: RunConfig) -> Table:
    by_fold: dict[str, dict[str, float]] = {}
    for fold, winner in winners.items():
        own = by_fold["Final" if fold == FINAL else f"Fold {fold}"] = defaultdict(float)
        for member in winner.all_members:
            own[_member_name(member.params, config)] += member.weight
    weights = pd.DataFrame(by_fold).fillna(0)
    heaviest = weights.sum(axis=1).nlargest(_MOST_MEMBERS_LISTED).index
    rows = [(name, *(f"{w:.2f}" if w else "-" for w in weights.loc[name])) for name in heaviest]
    notes = []
    if len(rows) < len(weights):
        notes.append(f"These are the heaviest {len(rows)} of {len(weights)}.")
    if (shared := shared_weight(weights.drop(columns="Final", errors="ignore"))) is not None:
        notes.append(
            f"Two folds give {shared:.0%} of their weight to the same members, on average. A low "
            "share means that the data does not single out any features or models."
        )
    return Table(
        "members", "Weights of the ensembles' members", ["Member", *weights], rows, " ".join(notes)
    )


def _composition(members: list[WinnerMember]) -> str:
    """Return the weight of each kind of model and features, as text."""
    weights: dict[str, float] = defaultdict(float)
    for member in members:
        name = f"{word(member.params['model.name'])} on {features_name(member.params)}"
        if sound := member.params.get(SOUND_KEY):
            name += f" of {sound}"
        weights[name] += member.weight
    heaviest_first = sorted(weights.items(), key=lambda item: -item[1])
    return ", ".join(f"{weight:.0%} {name}" for name, weight in heaviest_first if weight >= 0.005)


def _member_name(params: Params, config: RunConfig) -> str:
    """Return a member in words, with whatever else was searched for its model and features."""
    kinds = "model.name", "features.kind"
    alike = [b.keys for b in config.branches if all(b.keys.get(k) == params.get(k) for k in kinds)]
    others = [setting_name(k, v) for k, v in _varied(params, alike).items() if k not in NAMED_KEYS]
    return configuration_name(params) + (f" ({', '.join(others)})" if others else "")


def _choices(params: Params, config: RunConfig) -> str:
    """Return the values of the keys that were searched, as they would be typed."""
    varied = _varied(params, [branch.keys for branch in config.branches]).items()
    typed = [f"{key}={value_name(value)}" for key, value in varied]
    return " ".join(typed) or "the only configuration"


def _varied(params: Params, branches: list[dict[str, Any]]) -> Params:
    return {
        key: value
        for key, value in params.items()
        if key == SUBSET or any(repr(keys.get(key, value)) != repr(value) for keys in branches)
    }
