"""Progress: a live table on a terminal, and plain lines when piped."""

import math
import time
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from tbsearch.progress import Progress, Watcher

_SECONDS_BETWEEN_LINES = 10


class Terminal(Watcher):
    def __init__(self) -> None:
        self.console = Console(highlight=False, markup=False, emoji=False)
        if not self.console.is_terminal:
            self.console.width = 200
        self._live = Live(console=self.console, auto_refresh=False)
        self._printed_at, self._printed_done = -math.inf, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def note(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        self.console.print(f"warning: {text}", style="yellow", soft_wrap=True)

    def update(self, progress: Progress) -> None:
        done, total = sum(f.done for f in progress.folds), sum(f.total for f in progress.folds)
        status = f"{done}/{total} trials, {_time_left(progress.seconds_left)}"
        if self.console.is_terminal:
            self._live.start()
            self._live.update(_table(progress, status), refresh=True)
            return
        due = time.monotonic() - self._printed_at >= _SECONDS_BETWEEN_LINES or done == total
        if due and done != self._printed_done:
            self._printed_at, self._printed_done = time.monotonic(), done
            best = " ".join(_auc(fold.best) for fold in progress.folds)
            self.note(f"{status}; best development AUC by fold: {best}")


def _table(progress: Progress, status: str) -> Table:
    table = Table("fold", "", box=None, caption=status, caption_justify="left")
    for heading in ("trials", "pruned", "failed", "best dev AUC"):
        table.add_column(heading, justify="right")
    for number, fold in enumerate(progress.folds):
        bar = ProgressBar(fold.total, fold.done, width=24)
        counts = f"{fold.done}/{fold.total}", str(fold.pruned), str(fold.failed)
        table.add_row(str(number), bar, *counts, _auc(fold.best))
    return table


def _auc(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return "time left not yet known"
    if seconds == 0:
        return "done"
    minutes = round(seconds / 60)
    if minutes >= 90:
        return f"about {minutes // 60} h {minutes % 60} min left"
    return f"about {minutes} min left" if seconds >= 90 else f"about {math.ceil(seconds)} s left"
