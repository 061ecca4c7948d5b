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
"""The key that an extension has among its changes if it tries the failed trials again.

Its old value is their number, and its new value is 0.
"""
_EXTENDING_KEYS = ("search.trials", "search.time", "sfs.max_features")
"""The keys that may grow when a run is resumed. Such a change is called an extension."""
_CHANGEABLE = (
    "where things are, search.parallel, search.checkpoint_seconds, resources, cache, mlflow and "
    "report"
)
"""`FREE_KEYS` in the words of an error message."""


def apply_resume_keys(
    configuration: Configuration, keys: dict[str, Any]
) -> tuple[Configuration, dict[str, list[Any]]]:
    """Return the configuration with the keys of `tbsearch resume` applied, and the extension.

    The extension has `[old, new]` for each key that makes the search longer.
    Raise `InputError` for a key that may not change once a run has begun.
    """
    user_keys = resolve_paths(Settings, flatten(keys), Path.cwd())
    before = flatten(configuration.settings.model_dump())
    for key in user_keys:
        if is_searchable(key) or key in ("space", "out"):
            raise InputError(f"{key} cannot change once a run has begun. Start a new one.")
        if key not in before:
            raise InputError(unknown_key(key, before))
    settings = build(Settings, before | user_keys)
    now = flatten(settings.model_dump())
    extension = {}
    for key in user_keys:
        old = before[key]
        new = now[key]
        if new == old or key.startswith(FREE_KEYS):
            continue
        if not _may_extend(key, old, new):
            raise InputError(
                f"{key} was {old} when the run began, and cannot become {new}. Only {_CHANGEABLE} "
                f"may change, and {', '.join(_EXTENDING_KEYS)} may grow."
            )
        extension[key] = [old, new]
    return replace(configuration, settings=settings), extension


def _may_extend(key: str, old: Any, new: Any) -> bool:
    """Return whether this change of a key is allowed as an extension.

    Null is the default, which cannot be compared here; the search itself later refuses to shrink.
    An old value of 0 is refused, since `sfs.max_features` would then turn an ordinary search into
    a forward search.
    """
    if key not in _EXTENDING_KEYS:
        return False
    return old is None or new is None or 0 < old < new


def names_input(keys: dict[str, Any]) -> bool:
    """Return whether any of a command's keys says where the run's input is."""
    user_keys = resolve_paths(Settings, flatten(keys), Path.cwd())
    return any(key in INPUT_KEYS for key in user_keys)


def retriable(journal: Journal) -> list[Trial]:
    """Return the failed trials. In a forward search, only those of a fold's last step count.

    An earlier step cannot change, because later steps were built on its winner.
    """
    # A fold's latest trial overwrites the others. Outside a forward search, all have the same step.
    last_steps = {trial.fold: trial.step for trial in journal.trials}
    return [
        trial
        for trial in journal.trials
        if trial.status == "failed" and trial.step == last_steps[trial.fold]
    ]


def reopen_failed(journal: Journal) -> None:
    """Mark the failed trials as running, so that the search takes them up as interrupted ones."""
    entries = [
        TrialAdvanced(fold=trial.fold, number=trial.number, status="running", epoch=None)
        for trial in retriable(journal)
    ]
    journal.write(*entries)


def extension_entry(folder: RunFolder, changes: dict[str, list[Any]]) -> Extension:
    """Return the record of an extension, for `config.yaml`.

    Once `winners.json` is written the test patients may be scored, so their results count as seen.
    """
    return Extension(time=time.time(), changes=changes, after_test=folder.winners.exists())


def extension_warnings(folder: RunFolder) -> list[str]:
    """Return a warning if the search was extended after its test results had been opened."""
    late_extensions = [entry for entry in folder.read_config().extensions if entry.after_test]
    if not late_extensions:
        return []
    descriptions = []
    for extension in late_extensions:
        for key, (old, new) in extension.changes.items():
            descriptions.append(_describe_change(key, old, new))
    changes = "; ".join(descriptions)
    return [
        f"The search was extended after its test results had been opened ({changes}). The choice "
        "to go on may rest on them, so these figures can be too high. Report the first ones too: "
        "they are in the run folder, under earlier/."
    ]


def _describe_change(key: str, old: Any, new: Any) -> str:
    if key == FAILED_TRIALS:
        return f"{pluralize(old, 'failed trial')} tried again"
    return f"{key} from {_describe_value(old)} to {_describe_value(new)}"


def _describe_value(value: float | None) -> str:
    return "its default" if value is None else f"{value:g}"
