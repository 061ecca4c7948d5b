"""Prints tables and progress: a live table on a terminal, and plain lines when piped."""

import math
import time

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from tbsearch.base.progress import Listener, Progress
from tbsearch.results.text_table import Table as TextTable
from tbsearch.results.text_table import figure

_SECONDS_BETWEEN_LINES = 10
"""The least time between two lines of progress, when the output is piped."""
_PIPED_WIDTH = 200
"""The width in characters of piped output. At Rich's default of 80, tables would be folded."""


class Terminal(Listener):
    """The listener that prints notes, warnings, tables and progress to standard output."""

    def __init__(self) -> None:
        # Text is printed as it is, since paths and names may look like Rich's markup.
        self.console = Console(highlight=False, markup=False, emoji=False)
        if not self.console.is_terminal:
            self.console.width = _PIPED_WIDTH
        self._live = Live(console=self.console, auto_refresh=False)
        # When the last piped line of progress was printed, and how many trials were done by then.
        self._printed_at = -math.inf
        self._printed_done = 0

    def close(self) -> None:
        """End the live table of progress. Other printing still works afterwards."""
        self._live.stop()

    def note(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        self.console.print(f"warning: {text}", style="yellow", soft_wrap=True)

    def show(self, content: TextTable) -> None:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for heading, numeric in zip(content.header, content.numeric, strict=True):
            table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
        for row in content.rows:
            table.add_row(*map(str, row))
        self.console.print(f"\n{content.caption}", style="italic", soft_wrap=True)
        self.console.print(table)
        if content.note:
            self.note(content.note)

    def update(self, progress: Progress) -> None:
        if self.console.is_terminal:
            self._live.start()
            self._live.update(progress_table(progress), refresh=True)
            return
        done = sum(fold.done for fold in progress.folds)
        due = time.monotonic() - self._printed_at >= _SECONDS_BETWEEN_LINES
        # The last line, with no time left, is printed at once. No line repeats the previous count.
        if (due or progress.seconds_left == 0) and done != self._printed_done:
            self._printed_at = time.monotonic()
            self._printed_done = done
            best = " ".join(figure(fold.best) for fold in progress.folds)
            self.note(f"{_status(progress, timed=True)}; best development AUC by fold: {best}")


def progress_table(progress: Progress, timed: bool = True) -> Table:
    """Return a table with a row for each fold. If `timed`, its caption gives the time left."""
    # The column without a heading holds the bars.
    table = Table("fold", "", box=None, caption=_status(progress, timed), caption_justify="left")
    for heading in ("trials", "pruned", "failed", "best dev AUC"):
        table.add_column(heading, justify="right")
    for number, fold in enumerate(progress.folds):
        bar = ProgressBar(fold.total, fold.done, width=24)
        is_final = progress.has_final and number == len(progress.folds) - 1
        name = "final" if is_final else str(number)
        trials = f"{fold.done}/{fold.total}"
        table.add_row(name, bar, trials, str(fold.pruned), str(fold.failed), figure(fold.best))
    return table


def duration(seconds: float) -> str:
    """Format seconds as `45 s`, `12 min` or `2 h 5 min`.

    A larger unit is used from one and a half of it. Seconds are rounded up, so that a short time
    is not shown as 0 s.
    """
    minutes = round(seconds / 60)
    if minutes >= 90:
        return f"{minutes // 60} h {minutes % 60} min"
    if seconds >= 90:
        return f"{minutes} min"
    return f"{math.ceil(seconds)} s"


def _status(progress: Progress, timed: bool) -> str:
    done = sum(fold.done for fold in progress.folds)
    total = sum(fold.total for fold in progress.folds)
    seconds_left = progress.seconds_left
    if seconds_left is None or not timed:  # None means that there is no estimate yet.
        return f"{done}/{total} trials"
    if seconds_left == 0:
        return f"{done}/{total} trials, done"
    return f"{done}/{total} trials, about {duration(seconds_left)} left"
