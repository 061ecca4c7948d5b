"""How a search is found in MLflow's UI: its saved views, and the description that links them.

A saved view is a filter, a list of columns and an order for the UI's table of runs. A search is a
parent run, with a child run for each configuration that it tried.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from tbsearch.protocol.trials import Trial
from tbsearch.protocol.winners import Winner
from tbsearch.results.config import RunConfig
from tbsearch.results.folder import RunFolder
from tbsearch.results.mirror_entries import NOT_APPLICABLE, MlflowRun, fold_name
from tbsearch.results.summary import Summary
from tbsearch.results.text_table import bounds
from tbsearch.results.tracking import VIEW, view_address

RUN_TAG = "tbsearch.run"
"""The tag that holds the search's id, on the parent run and on all its children."""
_MEMBERS_NAMED = 3
"""How many of an ensemble's members the description names."""
_FOLDS_NAMED = 10
"""How many outer folds get a view of their own, and a line in the description."""
LONGEST_TAG = 5000
"""MLflow's limit on a tag's characters. It keeps a description as a tag too."""
_VIEW_OF_ALL_SEARCHES = {
    "searchFilter": "tags.role = 'search'",
    "selectedColumns": [
        "metrics.`test_auc`",
        "metrics.`test_auc_low`",
        "metrics.`test_auc_high`",
        "params.`space`",
        "tags.`data`",
    ],
    "orderByKey": "attributes.start_time",
    "orderByAsc": False,
}


def saved_views(
    config: RunConfig, folds: Sequence[int], children: list[MlflowRun]
) -> dict[str, str]:
    """Return views as JSON, by name: of all searches, of this search, and of each of its folds.

    Configurations are sorted by development AUC, with a column for each parameter that varies.
    """
    distinct_params = {pair for run in children for pair in run.params.items()}
    value_counts = Counter(key for key, value in distinct_params if value != NOT_APPLICABLE)
    varied = [f"params.`{key}`" for key, count in sorted(value_counts.items()) if count > 1]
    search_filter = f"tags.`{RUN_TAG}` = '{config.id}' and tags.role = 'configuration'"
    tags = ["status", "winner_of_folds", "member_of_folds"]
    views = {
        VIEW: _VIEW_OF_ALL_SEARCHES,
        _view_name(config): _sorted_view("dev_auc", search_filter, tags, varied),
    }
    for fold in _named_folds(folds, config):
        # `LIKE '%'` matches any value, so this keeps the configurations that the fold tried.
        fold_filter = f"{search_filter} and tags.status_{fold} LIKE '%'"
        tags = [f"status_{fold}", f"weight_{fold}"]
        view_name = _view_name(config, fold)
        # The "kept" AUC is that of the epoch whose weights the trial keeps.
        views[view_name] = _sorted_view(f"kept_dev_auc_{fold}", fold_filter, tags, varied)
    return {name: json.dumps(view) for name, view in views.items()}


def _named_folds(folds: Sequence[int], config: RunConfig) -> list[str]:
    """Return the names of the first folds and of the final search. No more fit a description."""
    kept = [fold for fold in folds if fold < _FOLDS_NAMED or fold == config.final_fold]
    return [fold_name(fold, config) for fold in kept]


def _sorted_view(
    metric: str, run_filter: str, tags: list[str], param_columns: list[str]
) -> dict[str, object]:
    """Return a view of the runs that pass a filter, with the highest value of `metric` first."""
    metric_column = f"metrics.`{metric}`"
    tag_columns = [f"tags.`{tag}`" for tag in tags]
    return {
        "searchFilter": run_filter,
        "selectedColumns": [metric_column, *tag_columns, *param_columns],
        "orderByKey": metric_column,
        "orderByAsc": False,
    }


def _view_name(config: RunConfig, fold: str = "all") -> str:
    """Return the name of the view of one fold of this search or, by default, of all its folds."""
    return f"{VIEW}-{config.id}-{fold}"


def description(
    folder: RunFolder,
    config: RunConfig,
    experiment: str,
    folds: Sequence[int],
    winners: list[Winner],
    names: Mapping[str, str],
    results: Summary | None,
) -> str:
    """Return a search's result, winners and models, as Markdown.

    `experiment` is MLflow's id of the experiment. `names` has the name of each trial's MLflow run,
    by the trial's name. `results` is None until the search has finished.
    """
    links = [f"[all]({view_address(experiment, _view_name(config))})"]
    for fold in _named_folds(folds, config):
        links.append(f"[{fold}]({view_address(experiment, _view_name(config, fold))})")
    paragraphs = [_result_text(results), f"Trials: {' · '.join(links)}"]
    if results:
        model = "models/final" if config.final_fold is not None else "models/fold_N"
        paragraphs.append(
            f"The model, `{model}`, and `report.html` are under Artifacts, and in "
            f"{_escaped(str(folder.path.absolute()))}."
        )
        shown = _named_folds(folds, config)
        named = [winner for winner in winners if fold_name(winner.outer_fold, config) in shown]
        lines = [_winner_text(winner, config, names, results) for winner in named]
        if len(named) < len(winners):
            lines.append(f"- And {len(winners) - len(named)} more, in `winners.json`")
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)[:LONGEST_TAG]


def _result_text(results: Summary | None) -> str:
    if not results:
        return "This search has no test result yet."
    auc = results.metrics["auc"]
    text = f"**Test AUC {auc.mean:.3f}** (95% interval {bounds(auc)})"
    text += " on **SYNTHETIC data**." if results.synthetic else "."
    if results.against_chance:
        text += f" {results.against_chance}"
    if results.warnings:
        text += f" **Read the tag `warnings`**, which has {len(results.warnings)}."
    return text


def _winner_text(
    winner: Winner, config: RunConfig, names: Mapping[str, str], results: Summary
) -> str:
    """Return a list item that says what a fold's winner is made of."""
    fold = winner.outer_fold
    members = winner.all_members
    # A `Trial` is built only for its name, which depends on its fold and number alone.
    trial_names = [Trial(fold, member.trial, params={}).name for member in members]
    runs = [_escaped(names[trial_name]) for trial_name in trial_names]
    made_of = runs[0]
    if len(members) > 1:
        weighted = [
            f"{run} ({member.weight:.0%})" for run, member in zip(runs, members, strict=True)
        ]
        made_of = f"an ensemble of {len(members)}, led by {', '.join(weighted[:_MEMBERS_NAMED])}"
    if fold == config.final_fold:
        return f"- The final model, which has no test of its own: {made_of}"
    return f"- Winner of fold {fold}, with test AUC {results.folds[fold].auc:.3f}: {made_of}"


def _escaped(text: str) -> str:
    """Return a user's text so that Markdown shows it as it is.

    Each character that could be markup is replaced by its HTML code.
    """
    return re.sub(r"[^\w /.-]|_", lambda match: f"&#{ord(match[0])};", text)
