"""A run's report. It names no patient.

The modules that draw are imported only when needed, because Matplotlib is slow to import.
"""

import threading
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandas as pd

from tbsearch.base.outputs import written_together
from tbsearch.reporting.audits import audit_figure, audit_table
from tbsearch.reporting.choices import choices_conclusion, table_of_gains
from tbsearch.reporting.headline import default_decision
from tbsearch.reporting.methods import methods_paragraph
from tbsearch.reporting.rendering import Report, render_report
from tbsearch.reporting.tables import run_tables
from tbsearch.results.analyses import Audit, ExplanationRecord
from tbsearch.results.result import Result
from tbsearch.tasks.registry import TASKS


def load_in_background() -> None:
    """Import Matplotlib in a thread, so that it loads while the search waits for its trials."""
    threading.Thread(target=import_module, args=["matplotlib.figure"], daemon=True).start()


def write_report(result: Result) -> Path:
    """Write `report.html` and its folder of tables and figures, and return the page's path."""
    folder = result.folder
    report = run_report(result)
    with written_together(folder.exports, folder.report) as drafts:
        report.write(drafts[folder.report], drafts[folder.exports])
    return folder.report


def run_report(result: Result) -> Report:
    """Return a finished run's report, with any audits and explanations, without writing it."""
    folder = result.folder
    summary = result.record
    audits = folder.read_audits()
    tables = run_tables(result) | {f"audit_{audit.kind}": audit_table(audit) for audit in audits}
    choices = result.choices
    tables["choices"] = replace(table_of_gains(choices), synthetic=summary.synthetic)
    figures = _figures(result, audits, choices)
    explanations = {}
    # A folder whose name begins with a dot is the draft of an unfinished explanation.
    for file in sorted(folder.explanations.glob("[!.]*/explanation.json")):
        name = f"explanation_{file.parent.name}"
        explanations[name] = ExplanationRecord.read(file)
        figures[name] = file.with_name("figure.svg").read_text("utf-8")

    config = folder.read_config()
    date = time.strftime("%Y-%m-%d", time.localtime(config.started))
    # Each keyword becomes a variable of the template.
    return render_report(
        "report.html",
        tables,
        figures,
        title="test results",
        name=folder.name,
        subtitle=f"{config.data.patients:,} patients · space {summary.space} · {date}",
        synthetic=summary.synthetic,
        settings=config.parsed_settings,
        summary=summary,
        wording=TASKS[summary.task].wording,
        decision=default_decision(result),
        mattered=choices_conclusion(choices),
        audits=[f"audit_{audit.kind}" for audit in audits],
        explanations=explanations,
        methods=methods_paragraph(result),
    )


def _figures(result: Result, audits: list[Audit], choices: pd.DataFrame) -> dict[str, str]:
    """Return the report's figures as SVG, by name."""
    from tbsearch.reporting import figures, search_figures
    from tbsearch.reporting.drawing import styled, svg

    predictions = result.predictions
    trials = result.trials
    with styled():
        drawn = {
            **figures.of_predictions(predictions, result.record),
            "development": figures.development_against_test(result.record),
            "history": search_figures.history(trials, result.winners),
        }
        costed = search_figures.costed_trials(trials)
        # The plot against cost is left out unless the trials differ in size.
        if costed["megabytes"].nunique() > 1:
            budget = result.folder.read_config().parsed_settings.budget
            drawn["cost"] = search_figures.auc_against_cost(costed, result.winners, budget)
        estimated = choices.dropna(subset="gain")
        if len(estimated):
            drawn["importance"] = search_figures.gains(estimated)
        for audit in audits:
            if audit.repeats:
                drawn[f"audit_{audit.kind}"] = audit_figure(audit)
        return {name: svg(figure, result.synthetic) for name, figure in drawn.items()}
