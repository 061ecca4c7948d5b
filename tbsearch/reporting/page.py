"""Writes `report.html`, and its tables and figures as files. The report names no patient."""

import base64
import shutil
import threading
import time
from importlib import import_module
from pathlib import Path

from tbsearch.files import write_atomically
from tbsearch.reporting.audits import audit_figure, audit_table
from tbsearch.reporting.methods import methods_paragraph, rule_text
from tbsearch.reporting.tables import run_tables
from tbsearch.results.analyses import Audit, ExplanationRecord
from tbsearch.results.result import Result, load
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.registry import TASKS


def load_in_background() -> None:
    """Begin to import what `write_report` needs, while the driver has only workers to wait for."""
    threading.Thread(target=import_module, args=["matplotlib.figure"], daemon=True).start()


def write_report(path: Path) -> Path:
    import jinja2

    result = load(path)
    folder, summary = result.folder, result.record
    audits = folder.read_audits()
    tables = run_tables(result) | {f"audit_{a.kind}": audit_table(a) for a in audits}
    figures, explanations = _figures(result, audits), {}
    for file in sorted(folder.explanations.glob("*/explanation.json")):
        explanations[name := f"explanation_{file.parent.name}"] = ExplanationRecord.read(file)
        figures[name] = file.with_name("figure.svg").read_text("utf-8")

    shutil.rmtree(folder.exports, ignore_errors=True)
    for name, table in tables.items():
        write_atomically(folder.exports / f"{name}.csv", table.csv())
        write_atomically(folder.exports / f"{name}.tex", table.latex())
    for name, text in figures.items():
        write_atomically(folder.exports / f"{name}.svg", text)

    config, loader = folder.read_config(), jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = templates.get_template("report.html").render(
        name=folder.path.resolve().name,
        date=time.strftime("%Y-%m-%d", time.localtime(config.started)),
        data=config.data,
        settings=config.settings,
        rule=rule_text(config.parsed_settings.threshold),
        summary=summary,
        wording=TASKS[summary.task].wording,
        rates=TASKS[summary.task].headline_rates(summary),
        tables=tables,
        # As images, their ids cannot clash and nothing in them can run.
        figures={name: base64.b64encode(text.encode()).decode() for name, text in figures.items()},
        audits=[f"audit_{audit.kind}" for audit in audits],
        explanations=explanations,
        methods=methods_paragraph(result),
        notice=NOT_A_DIAGNOSIS,
    )
    write_atomically(folder.report, page)
    return folder.report


def _figures(result: Result, audits: list[Audit]) -> dict[str, str]:
    from tbsearch.reporting import figures, search_figures
    from tbsearch.reporting.drawing import styled, svg

    predictions, trials = result.predictions, result.trials
    with styled():
        drawn = {
            "roc": figures.roc_curves(predictions, result.record),
            "calibration": figures.calibration_curve(predictions),
            "confusion": figures.confusion_matrix(predictions),
            "development": figures.development_against_test(result.record),
            "history": search_figures.history(trials, result.winners),
        }
        if (costed := search_figures.costed_trials(trials))["megabytes"].nunique() > 1:
            budget = result.folder.read_config().parsed_settings.budget
            drawn["cost"] = search_figures.auc_against_cost(costed, result.winners, budget)
        if len(shares := search_figures.importances(trials)):
            drawn["importance"] = search_figures.importance_bars(shares)
        drawn |= {f"audit_{a.kind}": audit_figure(a) for a in audits if a.repeats}
        return {name: svg(figure, result.synthetic) for name, figure in drawn.items()}
