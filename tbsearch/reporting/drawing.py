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
_WIDTH = 4.6
"""The width of every figure in inches, which fits the screen of a phone."""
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
    "svg.fonttype": "none",  # Text stays text, and is not turned into outlines.
    "svg.hashsalt": "tbsearch",  # Without this, the ids in an SVG file would be random.
    "text.parse_math": False,  # A dollar sign in a site's name is not mathematics.
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's Matplotlib style within the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # A glyph that Matplotlib's font lacks does no harm, since the browser draws the text.
        warnings.filterwarnings("ignore", "Glyph")
        yield


def panels(
    rows: int = 1, columns: int = 1, height: float = 4.0, **options: Any
) -> tuple[Figure, Any]:
    """Return a new figure of `height` inches, and its axes as a flat array."""
    figure = Figure((_WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def svg(figure: Figure, synthetic: bool) -> str:
    """Return a figure as SVG text, marked if its data are synthetic."""
    if synthetic:
        figure.suptitle("SYNTHETIC data", x=0.99, ha="right", fontsize=9, color=COLOURS[1])
    text = io.StringIO()
    # This drops all the metadata that Matplotlib writes by default. Without its date and version,
    # the same figure always gives the same text.
    no_metadata = {"Date": None, "Creator": None, "Format": None, "Type": None}
    figure.savefig(text, format="svg", metadata=no_metadata)
    return text.getvalue()
