"""How far a job has come, as its folder tells it."""

import json
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tbsearch.files import write_atomically
from tbsearch.progress import FoldProgress, Progress
from tbsearch.protocol.trials import Trial
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal


@dataclass(frozen=True)
class Status:
    path: Path
    state: str
    """`running`, `stopped` or `finished`."""
    space: str
    synthetic: bool
    progress: Progress
    unfinished: list[Trial]
    seconds_used: float
    seconds_idle: float
    """Since anything was last recorded."""


def status(path: str | Path) -> Status:
    """Of a running, stopped or finished job. It shows no test figure."""
    folder = RunFolder(Path(path))
    config, pace, journal = folder.read_config(), read_pace(folder), Journal(folder.journal)
    state = "running" if folder.in_use else "finished" if folder.finished else "stopped"
    folds = [count(journal.folds[n].values(), most) for n, most in enumerate(pace["budgets"])]
    left = {"running": pace["seconds_left"], "finished": 0}.get(state)
    touched = max(p.stat().st_mtime for p in (folder.config, folder.journal) if p.exists())
    return Status(
        folder.path,
        state,
        config["space"],
        config["synthetic"],
        Progress(folds, left),
        [trial for trial in journal.trials if trial.status == "running"],
        pace["seconds_used"],
        time.time() - touched,
    )


def count(trials: Iterable[Trial], budget: int) -> FoldProgress:
    trials = list(trials)
    statuses = Counter(trial.status for trial in trials)
    return FoldProgress(
        done=len(trials) - statuses["running"],
        total=max(budget, len(trials)),
        pruned=statuses["pruned"],
        failed=statuses["failed"],
        best=max((t.best.score for t in trials if t.status == "complete"), default=None),
    )


def write_pace(folder: RunFolder, budgets: list[int], used: float, left: float | None) -> None:
    pace = {"budgets": budgets, "seconds_used": used, "seconds_left": left}
    write_atomically(folder.pace, json.dumps(pace), durable=False)


def read_pace(folder: RunFolder) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.pace.read_text()))
    except (FileNotFoundError, ValueError):
        return {"budgets": [], "seconds_used": 0.0, "seconds_left": None}
