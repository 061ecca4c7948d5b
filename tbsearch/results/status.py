"""How far a job has come, as its folder tells it."""

import json
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from tbsearch.base.files import write_atomically
from tbsearch.base.progress import FoldProgress, Progress
from tbsearch.base.records import Record
from tbsearch.protocol.trials import Trial
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal


@dataclass(frozen=True)
class Status:
    """The state and progress of a job."""

    path: Path
    state: str
    """`running`, `stopped` or `finished`."""
    space: str
    """The name of the search space."""
    synthetic: bool
    progress: Progress
    unfinished: list[Trial]
    """The trials that are running, or were when the job stopped."""
    seconds_used: float
    """The time that the search has taken, over all its resumptions."""
    seconds_idle: float
    """The time since anything was last recorded."""
    earlier: Path | None = None
    """During an extension: the last finished result, which other commands use meanwhile."""


def status(path: str | Path) -> Status:
    """Return how far a running, stopped or finished job has come. It shows no test figure.

    Args:
        path: The run folder.

    Returns:
        The job's `state`, and its `progress` in each outer fold.

    Raises:
        InputError: The folder is not a run folder.

    Examples:
        >>> tbsearch.status("first").state
        'finished'
    """
    folder = RunFolder(Path(path))
    config = folder.read_config()
    journal = Journal(folder.journal)
    stored = ProgressRecord.read(folder)
    # None means that the time left is not known.
    seconds_left: float | None
    if folder.in_use:
        state = "running"
        seconds_left = stored.seconds_left
    elif folder.finished:
        state = "finished"
        seconds_left = 0
    else:
        state = "stopped"
        seconds_left = None
    folds = [
        fold_progress(journal.folds[fold].values(), budget)
        for fold, budget in enumerate(stored.budgets)
    ]
    has_final_search = config.final_fold is not None
    records = (folder.config, folder.journal)
    last_written = max(file.stat().st_mtime for file in records if file.exists())
    return Status(
        path=folder.path,
        state=state,
        space=config.space,
        synthetic=config.synthetic,
        progress=Progress(folds, seconds_left, has_final_search),
        unfinished=[trial for trial in journal.trials if trial.status == "running"],
        seconds_used=stored.seconds_used,
        seconds_idle=time.time() - last_written,
        earlier=None if folder.last_finished == folder else folder.last_finished.path,
    )


def fold_progress(
    trials: Iterable[Trial], budget: int, leaders: list[Trial] | None = None
) -> FoldProgress:
    """Count a fold's trials, of which `budget` are planned, and find their best score.

    `leaders` are the trials that could still win. A running search passes them, which saves working
    out the score of every trial.
    """
    trials = list(trials)
    statuses = Counter(trial.status for trial in trials)
    contenders = leaders or trials
    scores = [trial.best.score for trial in contenders if trial.status == "complete"]
    return FoldProgress(
        done=len(trials) - statuses["running"],
        total=max(budget, len(trials)),
        pruned=statuses["pruned"],
        failed=statuses["failed"],
        best=max(scores, default=None),
    )


class ProgressRecord(Record):
    """`progress.json`: the budget of a search, and how much time it has used."""

    budgets: list[int]
    """The number of trials that each fold will have."""
    seconds_used: float
    seconds_left: float | None
    """An estimate of the time that the search still needs, or None if there is none yet."""

    def write(self, folder: RunFolder) -> None:
        """Write the record without waiting for the disk, since `read` allows for a damaged file."""
        write_atomically(folder.progress, json.dumps(self.to_dict()), durable=False)

    @classmethod
    def read(cls, folder: RunFolder) -> Self:
        """Read the record. A missing or damaged file counts as a search that has not begun."""
        try:
            return cls.model_validate_json(folder.progress.read_bytes())
        except (FileNotFoundError, ValueError):
            return cls(budgets=[], seconds_used=0.0, seconds_left=None)
