"""Changes the keys of a run that exists: where it runs, or how long it searches."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from tbsearch.config.options import build, flatten, resolve_paths, unknown_key
from tbsearch.config.settings import Settings
from tbsearch.errors import InputError, pluralize
from tbsearch.protocol.trials import Trial
from tbsearch.results.config import Extension
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal, TrialAdvanced
from tbsearch.spaces.configuration import Configuration
from tbsearch.spaces.space_file import is_searchable
from tbsearch.workflow.run_config import FREE_KEYS, INPUT_KEYS

FAILED_TRIALS = "failed trials"
"""Stands among an extension's keys if it tries those again."""
_EXTENDING_KEYS = ("search.trials", "search.time", "sfs.max_features")
_CHANGEABLE = (
    "where things are, search.parallel, search.checkpoint_seconds, resources, cache, mlflow and "
    "report"
)


def apply_resume_keys(
    configuration: Configuration, keys: dict[str, Any]
) -> tuple[Configuration, dict[str, list[Any]]]:
    """Return the configuration with these keys, and the old and new value of each that extends it.

    Raise `InputError` for a key that may not change once a run has begun.
    """
    given = resolve_paths(Settings, flatten(keys), Path.cwd())
    before = flatten(configuration.settings.model_dump())
    for key in given:
        if is_searchable(key) or key in ("space", "out"):
            raise InputError(f"{key} cannot change once a run has begun. Start a new one.")
        if key not in before:
            raise InputError(unknown_key(key, before))
    settings = build(Settings, before | given)
    now = flatten(settings.model_dump())
    extension = {}
    for key in (key for key in given if now[key] != before[key] and not key.startswith(FREE_KEYS)):
        old = before[key]
        new = now[key]
        shrinks = None not in (old, new) and key in _EXTENDING_KEYS and not 0 < old < new
        if key not in _EXTENDING_KEYS or shrinks:
            raise InputError(
                f"{key} was {old} when the run began, and cannot become {new}. Only {_CHANGEABLE} "
                f"may change, and {', '.join(_EXTENDING_KEYS)} may grow."
            )
        extension[key] = [old, new]
    return replace(configuration, settings=settings), extension


def names_input(keys: dict[str, Any]) -> bool:
    """Return whether any of a command's keys says where the run's input is."""
    return any(key in INPUT_KEYS for key in resolve_paths(Settings, flatten(keys), Path.cwd()))


def retriable(journal: Journal) -> list[Trial]:
    """Return the failed trials, but for those in a step that a forward search has built on."""
    last_steps = {trial.fold: trial.step for trial in journal.trials}
    return [t for t in journal.trials if t.status == "failed" and t.step == last_steps[t.fold]]


def reopen_failed(journal: Journal) -> None:
    """Mark the failed trials as running, so that the search takes them up as interrupted ones."""
    journal.write(
        *(
            TrialAdvanced(fold=t.fold, number=t.number, status="running", epoch=None)
            for t in retriable(journal)
        )
    )


def extension_entry(folder: RunFolder, changes: dict[str, list[Any]]) -> Extension:
    """Return the record of an extension. Once winners are sealed, test results count as seen."""
    return Extension(time=time.time(), changes=changes, after_test=folder.winners.exists())


def extension_warnings(folder: RunFolder) -> list[str]:
    """Return a warning if the search was extended after its test results had been opened."""
    late = [entry for entry in folder.read_config().extensions if entry.after_test]
    changes = "; ".join(
        f"{pluralize(old, 'failed trial')} tried again"
        if key == FAILED_TRIALS
        else f"{key} from {'its default' if old is None else f'{old:g}'} to {new or 'no limit'}"
        for entry in late
        for key, (old, new) in entry.changes.items()
    )
    text = (
        f"The search was extended after its test results had been opened ({changes}). The choice "
        "to go on may rest on them, so these figures can be too high. Report the first ones too: "
        "they are in the run folder, under earlier/."
    )
    return [text] if late else []
