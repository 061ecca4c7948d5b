"""Writes a report as one HTML file, and its tables and figures as files beside it."""

import base64
import shutil
from pathlib import Path
from typing import Any

from tbsearch.base.files import write_atomically
from tbsearch.reporting.methods import rule_text
from tbsearch.results.text_table import Table
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.classification.level_tables import what_is_scored


def render_report(
    template: str,
    page: Path,
    exports: Path,
    tables: dict[str, Table],
    figures: dict[str, str],
    **values: Any,
) -> Path:
    """Fill a template with tables, figures as SVG, and other `values`. Return the page's path."""
    import jinja2

    shutil.rmtree(exports, ignore_errors=True)
    for name, table in tables.items():
        write_atomically(exports / f"{name}.csv", table.csv())
        write_atomically(exports / f"{name}.tex", table.latex())
    for name, text in figures.items():
        write_atomically(exports / f"{name}.svg", text)

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    # As images, their ids cannot clash and nothing in them can run.
    images = {name: base64.b64encode(text.encode()).decode() for name, text in figures.items()}
    text = templates.get_template(template).render(
        tables=tables,
        figures=images,
        notice=NOT_A_DIAGNOSIS,
        rule_text=rule_text,
        what_is_scored=what_is_scored,
        **values,
    )
    write_atomically(page, text)
    return page
