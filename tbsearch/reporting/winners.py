"""Describes each fold's winner, and what the ensembles are made of.

A winner is an ensemble of one or more trials, its "members". The "heaviest" has the largest weight.
A "source" of features is one pre-trained encoder, one file of the user's embeddings, or all the
hand-made features together. A "branch" is one alternative of the search space, with a "domain" of
allowed values for each key.
"""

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
_SMALLEST_WEIGHT_NAMED = 0.005
"""A smaller weight would be shown as 0%."""


def winner_tables(result: Result) -> list[Table]:
    """Return the table of winners and, where they apply, those of feature sources and members."""
    config = result.folder.read_config()
    winners = result.folder.read_all_winners()
    rows = []
    for fold, winner in winners.items():
        # `parameters` counts what one model learnt, while `params` are its hyperparameters.
        size = f"{winner.parameters:,.0f}" if winner.parameters is not None else "-"
        model = winner.params["model.name"]
        choices = _choices(winner.params, config)
        members = winner.all_members
        if len(members) > 1:
            model = f"ensemble of {len(members)}"
            choices = _composition(members)
        elif winner.features:  # A forward search is described by the features that it chose.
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
    # This has a row for each outer fold, and a column for each source.
    aucs = pd.DataFrame([winner.sources or {} for winner in outer])
    if aucs.columns.empty:
        return []
    # Each source's weight in a winner, averaged over the outer folds.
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
    """Return the mean of the folds' AUCs as text, with their range if there are several."""
    spread = f" ({aucs.min():.3f} to {aucs.max():.3f})" if aucs.count() > 1 else ""
    return f"{aucs.mean():.3f}{spread}"


def shared_weight(weights: pd.DataFrame) -> float | None:
    """Return how much weight two folds give to the same members, on average over pairs of folds.

    `weights` has a row for each member and a column for each fold. Two folds share the smaller of
    their weights for each member, so equal ensembles give 1. With one fold, the result is None.
    """
    pairs = combinations(weights.columns, 2)
    overlaps = [weights[list(pair)].min(axis=1).sum() for pair in pairs]
    return fmean(overlaps) if overlaps else None


def _members(winners: dict[FoldName, Winner], config: RunConfig) -> Table:
    """Return the table of each member's weight in each fold's ensemble."""
    by_fold: dict[str, dict[str, float]] = {}
    for fold, winner in winners.items():
        member_weights: dict[str, float] = defaultdict(float)
        for member in winner.all_members:
            # Members go by their description, so that one configuration has one row for all folds.
            member_weights[_member_name(member.params, config)] += member.weight
        heading = "Final" if fold == FINAL else f"Fold {fold}"
        by_fold[heading] = member_weights
    weights = pd.DataFrame(by_fold).fillna(0)
    heaviest = weights.sum(axis=1).nlargest(_MOST_MEMBERS_LISTED).index
    rows = []
    for name in heaviest:
        cells = [f"{weight:.2f}" if weight else "-" for weight in weights.loc[name]]
        rows.append((name, *cells))
    notes = []
    if len(rows) < len(weights):
        notes.append(f"These are the heaviest {len(rows)} of {len(weights)}.")
    # Only the outer folds are compared, and not the final model.
    shared = shared_weight(weights.drop(columns="Final", errors="ignore"))
    if shared is not None:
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
    return ", ".join(
        f"{weight:.0%} {name}"
        for name, weight in heaviest_first
        if weight >= _SMALLEST_WEIGHT_NAMED
    )


def _member_name(params: Params, config: RunConfig) -> str:
    """Return a member in words, followed in brackets by its other keys that were searched.

    Only the branches with the member's model and kind of features say what was searched.
    """
    matching_branches = [
        branch.keys for branch in config.branches if _has_same_model_and_kind(branch.keys, params)
    ]
    varied = _varied(params, matching_branches)
    others = [setting_name(key, value) for key, value in varied.items() if key not in NAMED_KEYS]
    name = configuration_name(params)
    return f"{name} ({', '.join(others)})" if others else name


def _has_same_model_and_kind(domains: dict[str, Any], params: Params) -> bool:
    """Return whether a branch with these `domains` fixes the model and features of `params`."""
    return all(domains.get(key) == params.get(key) for key in ("model.name", "features.kind"))


def _choices(params: Params, config: RunConfig) -> str:
    """Return the values of the keys that were searched, as they would be typed."""
    varied = _varied(params, [branch.keys for branch in config.branches])
    typed = [f"{key}={value_name(value)}" for key, value in varied.items()]
    return " ".join(typed) or "the only configuration"


def _varied(params: Params, branches: list[dict[str, Any]]) -> Params:
    """Return the parameters for which any of these branches allows another value.

    Each branch is given as its domains by key. The domain of a fixed key is simply its value.
    """
    varied: Params = {}
    for key, value in params.items():
        domains = [branch[key] for branch in branches if key in branch]
        # `SUBSET`, the columns that a forward search chose, is searched but is in no branch.
        # Comparing by `repr` tells 1 from 1.0, which are different choices.
        if key == SUBSET or any(repr(domain) != repr(value) for domain in domains):
            varied[key] = value
    return varied
