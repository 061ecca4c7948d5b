"""Where things are in a run folder. Nothing in it records the folder's own path."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from tbsearch.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def splits(self) -> Path:
        return self.path / "splits.csv"

    @property
    def journal(self) -> Path:
        return self.path / "journal.jsonl"

    @property
    def trials(self) -> Path:
        return self.path / "trials.csv"

    @property
    def winners(self) -> Path:
        return self.path / "winners.json"

    @property
    def predictions(self) -> Path:
        return self.path / "predictions.csv"

    @property
    def cough_predictions(self) -> Path:
        return self.path / "cough_predictions.csv"

    @property
    def results(self) -> Path:
        return self.path / "results.json"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    @property
    def scratch(self) -> Path:
        """Checkpoints, and the weights of trials that can still win. A finished run has none."""
        return self.path / "scratch"

    def model(self, fold: int) -> Path:
        return self.path / "models" / f"fold_{fold}"

    def read_config(self) -> dict[str, Any]:
        if not self.config.is_file():
            raise InputError(f"{self.path} is not a run folder: it has no {self.config.name}")
        return _checked(self.config, yaml.safe_load(self.config.read_text("utf-8")))

    def read_winners(self) -> list[dict[str, Any]]:
        if not self.winners.is_file():
            raise InputError(f"{self.path} is not a finished search: it has no {self.winners.name}")
        return list(read_json(self.winners)["winners"])

    def refuse_if_used(self) -> None:
        if self.path.is_file() or any(p.name != ".lock" for p in self.path.glob("*")):
            raise InputError(
                f"out={self.path} already exists and is never overwritten. Choose another, or "
                f"finish a stopped run with: tbsearch resume {self.path}"
            )

    @contextmanager
    def owned(self) -> Iterator[None]:
        """Hold the folder against other drivers. The lock ends with the process."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(f"{self.path} is in use by a running tbsearch") from None
        except OSError as error:
            raise InputError(f"out={self.path} cannot be written: {error.strerror}") from None
        with lock:
            yield


def read_json(path: Path) -> dict[str, Any]:
    return _checked(path, json.loads(path.read_text("utf-8")))


def _checked(path: Path, content: Any) -> dict[str, Any]:
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} was not written by tbsearch")
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} has format {content['format']}; this version of tbsearch reads up to {FORMAT}"
        )
    return content
