"""A table of text, and its forms as CSV and LaTeX.

Both forms escape the cells, so that a user's text is never run as a formula or a command.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from tbsearch.stats.bootstrap import Estimate

if TYPE_CHECKING:
    import pandas as pd

_LATEX_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, LaTeX would read "[" or "*" as an option of the previous line break.
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}
_NUMERIC_CELL = re.compile(r"[-+<]?\d[\d.,]*%?( \([-+\d.,%]+( to [-+\d.,]+)?\)| to [-+\d.,]+)?|-")
"""Matches such cells as "12%", "0.8 (0.1)", "0.8 (0.7 to 0.9)", "0.7 to 0.9" and a dash."""


@dataclass(frozen=True)
class Table:
    """A titled table of a report."""

    name: str
    """The name by which a template finds the table, and that of its CSV and LaTeX files."""
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    """Text that is shown with the table, on how to read it."""
    synthetic: bool = False
    """Whether the numbers come from the synthetic cohort, which every form must then say."""
    at_threshold: bool = False
    """Whether it has rates that depend on the model's threshold, which the title must then name."""
    data: "pd.DataFrame | None" = field(default=None, compare=False)
    """The same content with a column for each number. If given, it is what `csv` writes."""

    def naming_threshold(self, rule: str) -> "Table":
        """Return the table with the threshold's rule, such as `eer`, in its title if it matters."""
        if not self.at_threshold:
            return self
        return replace(self, title=f"{self.title}, at threshold={rule}")

    @property
    def caption(self) -> str:
        return f"{self.title} (SYNTHETIC data)" if self.synthetic else self.title

    @property
    def numeric(self) -> list[bool]:
        """Return whether each column holds numbers, and so is aligned right."""
        return [self._is_numeric(column) for column in range(len(self.header))]

    def _is_numeric(self, column: int) -> bool:
        if column == 0:  # The first column names the rows, even if the names are numbers.
            return False
        return all(_NUMERIC_CELL.fullmatch(str(row[column])) for row in self.rows)

    def csv(self) -> str:
        """Return the table as CSV. A CSV file has no caption, so a column marks synthetic data."""
        text = io.StringIO()
        header = self.header
        rows = self.rows
        if self.data is not None:
            header = list(self.data)
            rows = self.data.map(_as_cell).to_numpy().tolist()
        lines = [header, *rows]
        if self.synthetic:
            marked_rows = [[*row, "synthetic"] for row in rows]
            lines = [[*header, "Data"], *marked_rows]
        csv.writer(text).writerows(map(_escape_formula, line) for line in lines)
        return "\ufeff" + text.getvalue()  # Without a byte order mark, Excel garbles accents.

    def latex(self) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""

        def line(cells: Iterable[object]) -> str:
            return " & ".join(map(_escape_latex, cells)) + r" \\"

        alignment = "".join("r" if numeric else "l" for numeric in self.numeric)
        caption = _escape_latex(f"{self.caption}. {self.note}".strip())
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{{caption}}}",
                rf"\begin{{tabular}}{{{alignment}}}",
                r"\toprule",
                line(self.header),
                r"\midrule",
                *map(line, self.rows),
                r"\bottomrule",
                r"\end{tabular}",
                "\\end{table}\n",
            ]
        )


def figure(value: float | None) -> str:
    """Format a number to three decimals, or None as a dash."""
    return "-" if value is None else f"{value:.3f}"


def with_spread(metric: Estimate | None) -> str:
    """Format an estimate as "mean (std)", or None as a dash."""
    return f"{metric.mean:.3f} ({metric.std:.3f})" if metric else "-"


def bounds(metric: Estimate) -> str:
    """Format an estimate's interval as "low to high"."""
    return "{:.3f} to {:.3f}".format(*metric.ci)


def with_interval(metric: Estimate | None) -> str:
    """Format an estimate as "mean (low to high)", or None as a dash."""
    return f"{metric.mean:.3f} ({bounds(metric)})" if metric else "-"


def _as_cell(value: object) -> object:
    """Return a value of `Table.data` for CSV: a float has six decimals, and NaN is left empty."""
    if not isinstance(value, float):
        return value
    return "" if math.isnan(value) else f"{value:.6f}"


def _escape_formula(cell: object) -> str:
    """Return a cell's text, after an apostrophe if a spreadsheet would run it as a formula."""
    text = str(cell)
    if not text.lstrip().startswith(("=", "+", "-", "@")):
        return text
    is_number_or_dash = re.fullmatch(r"[-+]?[\d.]*", text)
    return text if is_number_or_dash else f"'{text}"


def _escape_latex(cell: object) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in str(cell))


def metric_name(metric: str) -> str:
    """Return a metric's name as it is shown to users."""
    return {"auc": "AUC", "eer": "EER", "f1": "F1"}.get(metric, metric.capitalize())
