"""A table of text, and its forms as CSV and LaTeX. Users' text stays text in both."""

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

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After the end of a row, these two would be read as its options.
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}
_FIGURE = re.compile(r"[-+<]?\d[\d.,]*%?( \([-+\d.,%]+( to [-+\d.,]+)?\)| to [-+\d.,]+)?|-")


@dataclass(frozen=True)
class Table:
    """A titled table of a report."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    synthetic: bool = False
    at_threshold: bool = False
    """Whether it has figures that were taken at the model's own threshold."""
    data: "pd.DataFrame | None" = field(default=None, compare=False)
    """The same content with a column for each number. If given, it is what `csv` writes."""

    def naming_threshold(self, rule: str) -> "Table":
        """Return the table with a title that says at which threshold its figures were taken."""
        if not self.at_threshold:
            return self
        return replace(self, title=f"{self.title}, at threshold={rule}")

    @property
    def caption(self) -> str:
        return f"{self.title} (SYNTHETIC data)" if self.synthetic else self.title

    @property
    def numeric(self) -> list[bool]:
        """Return whether each column holds numbers, and so is aligned right."""
        columns = range(len(self.header))
        return [n > 0 and all(_FIGURE.fullmatch(str(r[n])) for r in self.rows) for n in columns]

    def csv(self) -> str:
        text = io.StringIO()
        header = self.header
        rows = self.rows
        if self.data is not None:
            header = list(self.data)
            rows = self.data.map(_as_cell).to_numpy().tolist()
        lines = [header, *rows]
        if self.synthetic:
            lines = [[*header, "Data"], *([*row, "synthetic"] for row in rows)]
        csv.writer(text).writerows(map(_escape_formula, line) for line in lines)
        return "\ufeff" + text.getvalue()  # Without the mark, Excel garbles accents.

    def latex(self) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""

        def line(cells: Iterable[object]) -> str:
            return " & ".join(map(_escaped, cells)) + r" \\"

        alignment = "".join("r" if numeric else "l" for numeric in self.numeric)
        caption = _escaped(f"{self.caption}. {self.note}".strip())
        return "\n".join(
            [
                *(r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"),
                *(
                    rf"\begin{{tabular}}{{{alignment}}}",
                    r"\toprule",
                    line(self.header),
                    r"\midrule",
                ),
                *map(line, self.rows),
                *(r"\bottomrule", r"\end{tabular}", "\\end{table}\n"),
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
    if not isinstance(value, float):
        return value
    return "" if math.isnan(value) else f"{value:.6f}"


def _escape_formula(cell: object) -> str:
    """Return a cell's text, after an apostrophe if a spreadsheet would run it as a formula."""
    text = str(cell)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(
        r"[-+]?[\d.]*", text
    )
    return f"'{text}" if risky else text


def _escaped(cell: object) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in str(cell))


def metric_name(metric: str) -> str:
    """Return a metric's name as it is shown to users."""
    return {"auc": "AUC", "eer": "EER", "f1": "F1"}.get(metric, metric.capitalize())
