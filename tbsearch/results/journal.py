"""The running record of a search, from which it is resumed and mirrored.

Each line is a JSON list of events that happened together, so a crash loses all of them or none.
"""

import json
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.files import naming
from tbsearch.protocol.trials import Epoch, Status, Trial

Event = dict[str, Any]


def started(trial: Trial) -> Event:
    fields = ("fold", "number", "params", "picks", "step", "screened", "started")
    return {"event": "start", **{name: getattr(trial, name) for name in fields}}


def advanced(
    trial: Trial,
    status: Status,
    epoch: Epoch | None,
    facts: dict[str, float] | None = None,
    error: str | None = None,
) -> Event:
    return {
        "event": "step",
        "fold": trial.fold,
        "number": trial.number,
        "status": status,
        "epoch": epoch and asdict(epoch),
        "facts": facts or {},
        "error": error,
    }


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.folds: dict[int, dict[int, Trial]] = defaultdict(dict)
        self._read_up_to = 0
        self.refresh()

    @property
    def trials(self) -> list[Trial]:
        return [t for _, fold in sorted(self.folds.items()) for _, t in sorted(fold.items())]

    def refresh(self) -> list[Trial]:
        """Read what was added since the last call, and return the trials that it touched."""
        if not self.path.exists():
            return []
        with self.path.open("rb") as file:
            file.seek(self._read_up_to)
            lines = [line for line in file if line.endswith(b"\n")]
        self._read_up_to += sum(map(len, lines))
        return [self._apply(event) for line in lines for event in json.loads(line)]

    def write(self, *events: Event) -> list[Trial]:
        """For the one process that owns the run folder."""
        with naming(self.path), self.path.open("ab") as file:
            if file.tell() > self._read_up_to:  # A crash tore the last line.
                file.truncate(self._read_up_to)
            file.write(json.dumps(events, allow_nan=False).encode() + b"\n")
        return self.refresh()

    def table(self) -> pd.DataFrame:
        """The content of `trials.csv`."""
        trials = self.trials
        figures = pd.DataFrame(
            [(t.fold, t.number, t.status, len(t.curve), _dev_auc(t)) for t in trials],
            columns=["outer_fold", "trial", "status", "epochs", "dev_auc"],
        )
        # As objects, so that a whole number stays whole where other rows lack its key.
        params = pd.DataFrame([trial.params for trial in trials], dtype=object)
        return pd.concat([figures, params], axis=1)

    def _apply(self, event: Event) -> Trial:
        fold = self.folds[event["fold"]]
        if event.pop("event") == "start":
            fold[event["number"]] = Trial(**event)
            return fold[event["number"]]
        trial = fold[event["number"]]
        trial.status, trial.error = event["status"], event["error"]
        trial.facts |= event["facts"]
        if event["epoch"]:
            # A restarted trial repeats the epochs since its checkpoint.
            trial.curve[event["epoch"]["number"] - 1 :] = [Epoch(**event["epoch"])]
        return trial


def _dev_auc(trial: Trial) -> float | None:
    return trial.best.score if trial.curve and trial.status != "failed" else None
