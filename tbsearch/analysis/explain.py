"""`tbsearch explain`: draws one explanation into the run folder, and renews the report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt

from tbsearch.analysis import explanations, frequencies
from tbsearch.analysis.finished import open_finished, reload_study
from tbsearch.analysis.subject import Explanation, Subject
from tbsearch.apply.inputs import load_winners
from tbsearch.errors import InputError, suggest
from tbsearch.files import write_atomically, write_json
from tbsearch.options import parse
from tbsearch.progress import Watcher
from tbsearch.reporting.drawing import styled, svg
from tbsearch.reporting.page import write_report
from tbsearch.results.folder import FORMAT
from tbsearch.results.tracking import mirrored
from tbsearch.settings import Section

KINDS: dict[str, Callable[[Subject], Explanation]] = {
    "attention": explanations.attention,
    "idealised": explanations.idealised,
    "embeddings": explanations.embeddings,
    "bands": frequencies.bands,
    "filters": frequencies.filters,
}


class _Options(Section):
    fold: NonNegativeInt


def explain(kind: str, path: Path, keys: dict[str, Any], watcher: Watcher) -> Path:
    """The folder with the figure and its numbers."""
    if kind not in KINDS:
        raise InputError(f"Unknown explanation {kind}. {suggest(kind, KINDS)}")
    fold = parse(_Options, {"fold": keys.get("fold", 0)}).fold
    result, configuration = open_finished(path, {k: v for k, v in keys.items() if k != "fold"})
    folder, models = load_winners(result.path, fold, detectors=None)
    subject = Subject(result, fold, models[fold], lambda: reload_study(folder, configuration))
    target = folder.explanations / (kind if kind == "bands" else f"{kind}_fold_{fold}")
    with folder.owned():
        with styled():
            made = KINDS[kind](subject)
            write_atomically(target / "figure.svg", svg(made.figure, result.synthetic))
        table = made.table.assign(synthetic=True) if result.synthetic else made.table
        for name, content in (made.files | {"values.csv": table.to_csv(index=False)}).items():
            write_atomically(target / name, content)
        described = {"title": made.title, "caption": made.caption, "synthetic": result.synthetic}
        write_json(target / "explanation.json", {"format": FORMAT, **described})
        watcher.note(f"{made.title}{' (SYNTHETIC data)' * result.synthetic}. {made.caption}")
        if configuration.settings.report.enabled:
            with mirrored(folder, configuration.settings, watcher):
                write_report(folder.path)
    return target
