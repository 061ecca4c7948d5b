"""`tbsearch explain`: draws one explanation into the run folder, and renews the report.

A fold's winner is an ensemble of one or more members. An explanation is of one member: the
"heaviest", which has the largest weight, among those that it applies to.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt

from tbsearch.analysis import explanations, frequencies
from tbsearch.analysis.explained_winner import ExplainedWinner, Explanation, UnsuitedModelError
from tbsearch.analysis.finished import open_finished, reload_inputs
from tbsearch.apply.inputs import load_winners
from tbsearch.base.files import write_atomically
from tbsearch.base.outputs import written_together
from tbsearch.base.progress import Listener
from tbsearch.config.options import parse
from tbsearch.config.settings import Section
from tbsearch.errors import InputError, suggest
from tbsearch.reporting.drawing import styled, svg
from tbsearch.reporting.page import write_report
from tbsearch.results.analyses import ExplanationRecord
from tbsearch.results.tracking import mirror_to_mlflow

KINDS: dict[str, Callable[[ExplainedWinner], Explanation]] = {
    "attention": explanations.attention,
    "idealised": explanations.idealised,
    "embeddings": explanations.embeddings,
    "bands": frequencies.bands,
    "filters": frequencies.filters,
}
"""The function that draws each kind of explanation."""


class _ExplainOptions(Section):
    """The key of `tbsearch explain`: the outer fold whose winner is explained."""

    fold: NonNegativeInt


def explain(kind: str, path: Path, keys: dict[str, Any], listener: Listener) -> Path:
    """Draw one explanation, and return the folder that holds its figure and numbers."""
    if kind not in KINDS:
        raise InputError(f"Unknown explanation {kind}. {suggest(kind, KINDS)}")
    fold = parse(_ExplainOptions, {"fold": keys.get("fold", 0)}).fold
    run_keys = {key: value for key, value in keys.items() if key != "fold"}
    result, configuration = open_finished(path, run_keys)
    folder, models = load_winners(result.path, fold)
    # The audio is read only if an explanation asks for it, and then once for all members.
    open_inputs = cache(lambda: reload_inputs(folder, configuration))
    # Each member is made a winner of its own. They stay in order, heaviest first.
    members = [
        ExplainedWinner(result, fold, replace(models[fold], members=[member]), open_inputs)
        for member in models[fold].members
    ]
    # All members have the same task, which lists the kinds that it allows. A detector's list lacks
    # only `idealised`, since a detector scores frames and not whole clips.
    heaviest = members[0]
    heaviest.require(kind in heaviest.task.explanations, "a network that scores clips")
    # `bands` shows all folds in one figure, so its folder has no fold in its name.
    target = folder.explanations / (kind if kind == "bands" else f"{kind}_fold_{fold}")
    with folder.locked():
        with styled():
            explanation = _explain_heaviest_suited(kind, members)
            figure = svg(explanation.figure, result.synthetic)
        _write_explanation(target, explanation, figure, result.synthetic)
        marker = " (SYNTHETIC data)" if result.synthetic else ""
        listener.note(f"{explanation.title}{marker}. {explanation.caption}")
        if configuration.settings.report.enabled:
            with mirror_to_mlflow(folder, configuration.settings, listener):
                write_report(result)
    return target


def _write_explanation(
    target: Path, explanation: Explanation, figure: str, synthetic: bool
) -> None:
    """Write an explanation's files into the folder `target`. `figure` is its figure as SVG."""
    table = explanation.table
    if synthetic:
        table = table.assign(synthetic=True)
    files = explanation.files | {"figure.svg": figure, "values.csv": table.to_csv(index=False)}
    record = ExplanationRecord(
        title=explanation.title, caption=explanation.caption, synthetic=synthetic
    )
    with written_together(target) as drafts:
        for name, content in files.items():
            write_atomically(drafts[target] / name, content)
        record.write(drafts[target] / "explanation.json")


def _explain_heaviest_suited(kind: str, members: list[ExplainedWinner]) -> Explanation:
    """Explain the heaviest member to which this kind of explanation applies.

    If it applies to none, raise `InputError` with the reason of the heaviest member.
    """
    refusals = []
    for member in members:
        try:
            explanation = KINDS[kind](member)
        except UnsuitedModelError as refusal:
            refusals.append(refusal)
            continue
        # The caption names the member, unless there is only one or the figure is of all folds.
        if len(members) == 1 or kind == "bands":
            return explanation
        name = member.model.candidate.model.name
        weight = member.model.members[0].blend.weight
        if sound := member.model.members[0].sound:
            name += f" for {sound},"
        which = f"It is of one member of the ensemble: a {name} with weight {weight:.2f}."
        return replace(explanation, caption=f"{explanation.caption} {which}")
    others = ", and no other member of its ensemble suits" if len(members) > 1 else ""
    raise InputError(f"{refusals[0]}{others}")
