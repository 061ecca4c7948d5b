"""How a search is found in MLflow's UI: its saved views, and the description that links them."""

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
_MEMBERS_NAMED = 3
_FOLDS_NAMED = 10
_LONGEST_DESCRIPTION = 5000
_SEARCHES = {
    "searchFilter": "tags.role = 'search'",
    "selectedColumns": [
        *("metrics.`test_auc`", "metrics.`test_auc_low`", "metrics.`test_auc_high`"),
        *("params.`space`", "tags.`data`"),
    ],
    "orderByKey": "attributes.start_time",
    "orderByAsc": False,
}


def saved_views(
    config: RunConfig, folds: Sequence[int], children: list[MlflowRun]
) -> dict[str, str]:
    """Return views by name: of all searches, of this one's configurations, and of each fold's.

    Configurations are sorted by development AUC, with a column for each parameter that varies.
    """
    pairs = {pair for run in children for pair in run.params.items()}
    counts = Counter(key for key, value in pairs if value != NOT_APPLICABLE)
    varied = [f"params.`{key}`" for key, count in sorted(counts.items()) if count > 1]
    of_search = f"tags.`{RUN_TAG}` = '{config.id}' and tags.role = 'configuration'"
    tags = ["status", "winner_of_folds", "member_of_folds"]
    views = {VIEW: _SEARCHES, _view_name(config): _sorted_by("dev_auc", of_search, tags, varied)}
    for fold in _named_folds(folds, config):
        of_fold = f"{of_search} and tags.status_{fold} LIKE '%'"
        tags = [f"status_{fold}", f"weight_{fold}"]
        views[_view_name(config, fold)] = _sorted_by(f"kept_dev_auc_{fold}", of_fold, tags, varied)
    return {name: json.dumps(view) for name, view in views.items()}


def _named_folds(folds: Sequence[int], config: RunConfig) -> list[str]:
    """Return the first folds and the final one. A description has no room for more."""
    return [fold_name(n, config) for n in folds if n < _FOLDS_NAMED or n == config.final_fold]


def _sorted_by(metric: str, search: str, tags: list[str], params: list[str]) -> dict[str, object]:
    columns = [f"metrics.`{metric}`", *(f"tags.`{tag}`" for tag in tags), *params]
    return {
        "searchFilter": search,
        "selectedColumns": columns,
        "orderByKey": columns[0],
        "orderByAsc": False,
    }


def _view_name(config: RunConfig, fold: str = "all") -> str:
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

    `names` has the MLflow run of each trial, by the trial's name.
    """
    links = [f"[all]({view_address(experiment, _view_name(config))})"]
    for fold in _named_folds(folds, config):
        links.append(f"[{fold}]({view_address(experiment, _view_name(config, fold))})")
    paragraphs = [_result(results), f"Trials: {' · '.join(links)}"]
    if results:
        model = "models/final" if config.final_fold is not None else "models/fold_N"
        paragraphs.append(
            f"The model, `{model}`, and `report.html` are under Artifacts, and in "
            f"{_escaped(str(folder.path.absolute()))}."
        )
        shown = _named_folds(folds, config)
        named = [winner for winner in winners if fold_name(winner.outer_fold, config) in shown]
        lines = [_winner(winner, config, names, results) for winner in named]
        if len(named) < len(winners):
            lines.append(f"- And {len(winners) - len(named)} more, in `winners.json`")
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)[:_LONGEST_DESCRIPTION]


def _result(results: Summary | None) -> str:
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


def _winner(winner: Winner, config: RunConfig, names: Mapping[str, str], results: Summary) -> str:
    """Return a list item that says what a fold's winner is made of."""
    fold = winner.outer_fold
    members = winner.all_members
    runs = [_escaped(names[Trial(fold, member.trial, {}).name]) for member in members]
    made_of = runs[0]
    if len(members) > 1:
        weighted = [f"{run} ({m.weight:.0%})" for run, m in zip(runs, members, strict=True)]
        made_of = f"an ensemble of {len(members)}, led by {', '.join(weighted[:_MEMBERS_NAMED])}"
    if fold == config.final_fold:
        return f"- The final model, which has no test of its own: {made_of}"
    return f"- Winner of fold {fold}, with test AUC {results.folds[fold].auc:.3f}: {made_of}"


def _escaped(text: str) -> str:
    """Return a user's text so that Markdown shows it as it is."""
    return re.sub(r"[^\w /.-]|_", lambda sign: f"&#{ord(sign[0])};", text)
