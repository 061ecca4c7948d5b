"""One look for every figure, and its form as SVG."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""A palette that people with any common colour blindness can tell apart."""
GREY = "#8a949e"
_STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10,
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "tbsearch",
    "text.parse_math": False,  # A dollar sign in a site's name is not mathematics.
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's Matplotlib style within the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its fonts.
        yield


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 4.0), **options: Any
) -> tuple[Figure, Any]:
    """Return a new figure, and its axes as a flat array. Keep its width, which fits a phone."""
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def svg(figure: Figure, synthetic: bool) -> str:
    """Return a figure as SVG text, marked if its data are synthetic."""
    if synthetic:
        figure.suptitle("SYNTHETIC data", x=0.99, ha="right", fontsize=9, color=COLOURS[1])
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
    )
    return text.getvalue()
