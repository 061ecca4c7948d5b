"""The running record of a search, from which it is resumed and copied into MLflow.

Each line is a JSON list of events that happened together, so a crash loses all of them or none.
"""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, Literal, Self

import pandas as pd
from pydantic import Field, TypeAdapter

from tbsearch.base.files import naming_file_in_errors
from tbsearch.base.records import Record
from tbsearch.protocol.candidate import Params
from tbsearch.protocol.trials import COSTS, Epoch, Trial, TrialStatus


class TrialStarted(Record):
    """A trial was proposed. The fields are those of `Trial`."""

    event: Literal["start"] = "start"
    fold: int
    number: int
    params: Params
    picks: dict[str, int | float]
    step: int | None
    screened: bool
    started: float

    @classmethod
    def of(cls, trial: Trial) -> Self:
        """Return the event that records the start of this trial."""
        return cls(**{name: getattr(trial, name) for name in cls.model_fields if name != "event"})


class TrialAdvanced(Record):
    """A trial finished an epoch, ended, or both."""

    event: Literal["step"] = "step"
    fold: int
    number: int
    """The trial's number within its fold."""
    status: TrialStatus
    epoch: Epoch | None
    """The epoch that was finished, or None if only the status changed."""
    facts: dict[str, int | float] = Field(default_factory=dict)
    """Figures about the trial's model, such as its costs, to add to those already known."""
    error: str | None = None


JournalEvent = Annotated[TrialStarted | TrialAdvanced, Field(discriminator="event")]
_LINE = TypeAdapter(list[JournalEvent])
"""Converts between one line of the file and its events."""


class Journal:
    """Appends to `journal.jsonl`, and rebuilds every trial from its events."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folds: dict[int, dict[int, Trial]] = defaultdict(dict)
        """The trials by outer fold, and then by their number in that fold."""
        self._read_up_to = 0
        """How many bytes of the file have been applied to `folds`."""
        self.refresh()

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in order of fold and then of number."""
        trials: list[Trial] = []
        for _, fold in sorted(self.folds.items()):
            trials += [fold[number] for number in sorted(fold)]
        return trials

    def refresh(self) -> list[Trial]:
        """Read what was added since the last call, and return the trials that it touched."""
        if not self.path.exists():
            return []
        with self.path.open("rb") as file:
            file.seek(self._read_up_to)
            # A last line without its newline is still being written, or was cut off by a crash.
            lines = [line for line in file if line.endswith(b"\n")]
        self._read_up_to += sum(map(len, lines))
        return [trial for line in lines for trial in self._replay(line)]

    def write(self, *events: JournalEvent) -> list[Trial]:
        """Append events as one line, and return the trials that they touched.

        Only the process that owns the run folder may call this.
        """
        line = _LINE.dump_json(list(events)) + b"\n"
        with naming_file_in_errors(self.path), self.path.open("ab") as file:
            if file.tell() > self._read_up_to:  # A crash left an unfinished last line.
                file.truncate(self._read_up_to)
            file.write(line)
        self._read_up_to += len(line)
        return self._replay(line)

    def _replay(self, line: bytes) -> list[Trial]:
        """Apply one line's events to `folds`, and return the trial of each event."""
        return [self._apply(event) for event in _LINE.validate_json(line)]

    def table(self) -> pd.DataFrame:
        """Return one row per trial, with the columns of `trials.csv`."""
        trials = self.trials
        figures = pd.DataFrame(
            [
                (trial.fold, trial.number, trial.status, len(trial.curve), _dev_auc(trial))
                for trial in trials
            ],
            columns=["outer_fold", "trial", "status", "epochs", "dev_auc"],
        )
        # The type is `object`, or pandas would turn integers into floats in a column with gaps.
        params = pd.DataFrame([trial.params for trial in trials], dtype=object)
        costs = pd.DataFrame([trial.facts for trial in trials], columns=list(COSTS))
        return pd.concat([figures, params, costs], axis=1)

    def _apply(self, event: JournalEvent) -> Trial:
        fold = self.folds[event.fold]
        if isinstance(event, TrialStarted):
            fold[event.number] = Trial(**event.model_dump(exclude={"event"}))
            return fold[event.number]
        trial = fold[event.number]
        trial.status = event.status
        trial.error = event.error
        trial.facts |= event.facts
        if event.epoch:
            trial.curve = trial.curve_ending_in(event.epoch)
        return trial


def _dev_auc(trial: Trial) -> float | None:
    """Return a trial's development AUC, or None if it failed or has finished no epoch."""
    return trial.best.score if trial.curve and trial.status != "failed" else None
