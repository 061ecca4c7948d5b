"""Writes a report as one HTML file, and its tables and figures as files beside it."""

import base64
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tbsearch.base.files import write_atomically
from tbsearch.results.text_table import Table
from tbsearch.stats.thresholds import rule_text
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.classification.level_tables import what_is_scored


@dataclass(frozen=True)
class Report:
    """A page, and its tables and figures by the names of their files."""

    html: str
    exports: dict[str, str]
    """The text of each table's CSV and LaTeX file and of each figure's SVG file, by file name."""

    def write(self, page: Path, folder: Path) -> None:
        """Write the HTML to the file `page`, and the exports into `folder`."""
        write_atomically(page, self.html)
        for name, text in self.exports.items():
            write_atomically(folder / name, text)


def render_report(
    template: str, tables: dict[str, Table], figures: dict[str, str], **values: Any
) -> Report:
    """Fill a Jinja template of this folder with tables, figures as SVG, and other `values`."""
    import jinja2

    exports = {f"{name}.svg": text for name, text in figures.items()}
    for name, table in tables.items():
        exports[f"{name}.csv"] = table.csv()
        exports[f"{name}.tex"] = table.latex()

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    # Users' text is escaped, and a variable that was not given is an error and not a blank.
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    # Each figure is embedded as an image and not as SVG elements, so that the ids inside different
    # figures cannot clash, and no script in one can run.
    images = {name: base64.b64encode(text.encode()).decode() for name, text in figures.items()}
    text = templates.get_template(template).render(
        tables=tables,
        figures=images,
        # The page keeps each figure near its own width, so that its text stays legible.
        widths={name: _points_wide(text) for name, text in figures.items()},
        notice=NOT_A_DIAGNOSIS,
        rule_text=rule_text,
        what_is_scored=what_is_scored,
        **values,
    )
    return Report(text, exports)


def _points_wide(svg: str) -> float:
    """Return the width of an SVG image in points, or 0 if it states none."""
    match = re.search(r'<svg [^>]*?width="([\d.]+)pt"', svg)
    return float(match[1]) if match else 0
