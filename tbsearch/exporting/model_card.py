"""The model card: what a person who is handed the file should know. It names no patient."""

from collections.abc import Sequence
from pathlib import Path

from tbsearch.apply.classifiers import threshold_origin
from tbsearch.apply.limits import Limits, clinical_inputs
from tbsearch.exporting.classifier import (
    SOUNDS_INPUT,
    UNKNOWN_CATEGORY,
    embedding_input,
    input_name,
)
from tbsearch.exporting.record import Export
from tbsearch.reporting.methods import methods_paragraph
from tbsearch.reporting.tables import run_tables
from tbsearch.results.adaptation import AdaptationSummary
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel, embeddings_read, winners_thresholds
from tbsearch.results.text_table import Table, with_interval
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.thresholds import rule_text
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.classification.level_tables import what_is_scored
from tbsearch.tasks.registry import TASKS

_NO_METHODS = "The search was later extended, and its settings and trials until then were not kept."
"""What the card says in place of the methods, if an extension has replaced the run's records."""
_FIGURES = (
    "metrics",
    "who",
    "yields",
    "screening",
    "conformal",
    "events",
    "fusion",
    "negatives",
    "devices",
    "devices_agreement",
    "sounds",
    "clips",
    "folds",
)
"""The keys of the report's tables that the card shows as test figures, if the run has them."""


def model_card(export: Export, run: Result, models: Sequence[SavedModel]) -> str:
    """Return the card as Markdown, by filling in the template `model_card.md`."""
    import jinja2

    tables = run_tables(run)
    summary = run.record
    seconds = run.cohort["seconds"]
    settings = run.folder.read_config().parsed_settings
    clinic = run.folder.adapted  # The folder of the adapted model, or None.
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(
        loader=loader, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    site_tables = [table for key, table in tables.items() if key.startswith(("sites", "subgroups"))]
    limits = Limits.of(models)
    # Only a classifier's run has a verdict on the WHO target, and only its graph has warning codes.
    codes = {limit.code: limit.text for limit in limits.all} if summary.who else {}
    clinical = {
        input_name(column): categories for column, categories in clinical_inputs(models).items()
    }
    embedding_widths = {
        embedding_input(name): len(profile.columns)
        for name, profile in embeddings_read(models).items()
    }
    return templates.get_template("model_card.md").render(
        export=export,
        summary=summary,
        wording=TASKS[summary.task].wording,
        notice=NOT_A_DIAGNOSIS,
        cohort=_markdown(tables["cohort"]),
        figures=[_markdown(tables[key]) for key in _FIGURES if key in tables],
        sites=[_markdown(table) for table in site_tables],
        origin=threshold_origin(list(models), export.threshold_rule),
        adapted=AdaptationSummary.read(clinic.adaptation) if clinic else None,
        # If the threshold is for the study's own sites, and not for a clinic, the card points out
        # that the test figures are of sites that the models had not seen.
        for_known_sites=models[0].site == "known" and not clinic,
        own_rule=rule_text(settings.threshold),
        # The study's test patients say nothing of a threshold that was set at a clinic.
        at_rule=None if clinic else _rates_at(export.threshold_rule, run),
        codes=codes,
        seconds=seconds.quantile([0.05, 0.95]).tolist(),  # The lengths of nine clips in ten.
        clinical=clinical,
        sounds=list(limits.sounds),
        sounds_input=SOUNDS_INPUT,
        embeddings=embedding_widths,
        scored=what_is_scored(summary.flow) if summary.flow else "",
        unknown=UNKNOWN_CATEGORY,
        methods=_NO_METHODS if run.folder.shares_records else methods_paragraph(run),
    )


def _rates_at(rule: str, run: Result) -> str | None:
    """Return in words the folds' test sensitivity and specificity under a threshold's `rule`.

    Return None for the run's own rule, whose rates the card's tables already show.
    """
    settings = run.folder.read_config().parsed_settings
    predictions = run.predictions
    if rule == settings.threshold:
        return None
    thresholds = winners_thresholds(run.folder, rule)
    bootstrap = Bootstrap(predictions, settings.protocol.bootstrap, settings.seed)
    # The first result has the means over the folds, and the second each fold's values.
    metrics_at_rule = bootstrap.summarise(predictions, at_thresholds(thresholds))[0]
    measured = run.record.metrics | metrics_at_rule
    # `shown_metrics` picks the rates as the report does, so that the two never differ for one rule.
    rates = run.record.model_copy(update={"metrics": measured}).shown_metrics(rule)
    return " and ".join(
        f"{name} {with_interval(rates[name])}" for name in ("sensitivity", "specificity")
    )


def _markdown(table: Table) -> str:
    separator = ["---"] * len(table.header)
    lines = [_markdown_row(table.header), _markdown_row(separator)]
    lines += [_markdown_row(cells) for cells in table.rows]
    return "\n".join([f"**{table.caption}**", "", *lines, "", table.note]).strip()


def _markdown_row(cells: Sequence[object]) -> str:
    """Return a table's row. No cell may break the line, end early at a | or begin an HTML tag."""
    texts = []
    for cell in cells:
        on_one_line = " ".join(str(cell).split())
        texts.append(on_one_line.replace("|", "\\|").replace("<", "&lt;"))
    return f"| {' | '.join(texts)} |"
