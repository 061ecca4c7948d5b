"""Finds a manifest's columns under the names that users give them."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from tbsearch.config.settings import NO_COLUMN, DataSettings
from tbsearch.data.tables.redcap import RECORD_ID, is_redcap
from tbsearch.data.tables.table import column_name, parse_number, read_table, require_column
from tbsearch.data.tables.time_columns import TIME_ROLES, with_start_and_end
from tbsearch.errors import InputError

_ALIASES = {
    "path": (
        *("file", "filename", "file_name", "filepath", "file_path"),
        *("audio", "audio_file", "audio_path"),
    ),
    "patient": (
        *("patient_id", "patientid", "participant", "participant_id"),
        *("subject", "subject_id"),
    ),
    "label": ("tb_status", "tb"),
    "site": (),
    "events": (),
}
_LAST_RESORTS = {"path": ("audio_filepath", "begin_path", "begin_file"), "patient": (RECORD_ID,)}
"""The names of NeMo, Raven and REDCap, in order. They count only where there is no other."""
_ROLES = (*_ALIASES, *TIME_ROLES)
_TIMES_OF_FORMAT_1 = {
    "start": ("start_s", "start_(s)", "start_sec", "start_seconds", "start_time", "onset"),
    "end": ("end_s", "end_(s)", "end_sec", "end_seconds", "end_time", "offset"),
}


def spellings_of(role: str) -> tuple[str, ...]:
    """Return the headers under which a column such as `path` is known."""
    return role, *_ALIASES[role], *_LAST_RESORTS.get(role, ())


def read_columns(path: Path, required: Sequence[str], options: DataSettings) -> pd.DataFrame:
    """Read a table, and rename its columns to the standard names, such as `path` and `patient`."""
    given = {role: column_name(name) for role in _ROLES if (name := getattr(options, role))}
    roles = given | {level: column_name(name) for level, name in options.levels.items()}
    taken = [name for name in roles.values() if name != NO_COLUMN]
    if len(set(taken)) < len(taken):
        raise InputError(f"One column cannot have two roles: {roles}")
    known = _ALIASES if options.strict else _ALIASES | _TIMES_OF_FORMAT_1
    asked = {role: name for role, name in given.items() if role in known}
    aliases = {role: names for role, names in known.items() if role not in asked}
    every_name = {role: (*names, *_LAST_RESORTS.get(role, ())) for role, names in aliases.items()}
    needed = [asked.get(role, role) for role in required]
    table = read_table(path, needed, every_name, options.hidden_rows)

    renames = {require_column(path, table, n, f"data.{role}"): role for role, n in asked.items()}
    renames |= {role: f"original_{role}" for role in asked if role not in renames}
    for role, names in aliases.items():
        free = [name for name in table if name not in renames]
        found = [] if role in free else [name for name in free if name in names]
        if role in ("start", "end"):  # They may be times of day.
            found = [n for n in found if any(parse_number(c) is not None for c in table[n])]
        if options.strict and role not in free and (role != "patient" or is_redcap(table)):
            found = found or [name for name in _LAST_RESORTS.get(role, ()) if name in free][:1]
        if len(found) > 1:
            raise InputError(
                f"{path}: {' or '.join(found)} could be the {role} column. "
                f"Say which, as in data.{role}={found[0]}"
            )
        renames |= dict.fromkeys(found, role)
    table = table.rename(columns=renames)
    if missing := [role for role in required if role not in table]:
        raise InputError(f"{path} has no column {missing[0]}. Name it: data.{missing[0]}=NAME")
    if not options.strict:
        return table
    if (
        "events" in table
        and "events" not in asked
        and not _names_files(path.parent, table["events"])
    ):
        table = table.rename(columns={"events": "original_events"})
    timed = with_start_and_end(path, table, options)
    timed.attrs = table.attrs
    return timed


def read_label_columns(options: DataSettings) -> pd.DataFrame:
    """Return `patient`, `label` and any `visit` of the table that `data.labels` names."""
    assert options.labels
    patient = column_name(options.patient or "patient")
    label = column_name(options.label or "label")
    spellings = {"patient": ("patient", patient, RECORD_ID, *_ALIASES["patient"])}
    if not options.label:
        spellings["label"] = _ALIASES["label"]
    table = read_table(options.labels, ["patient", label], spellings, options.hidden_rows)
    columns = {}
    for role, name in (("patient", patient), ("label", label)):
        found = [name] if name in table else [n for n in table if n in spellings[role]]
        if len(found) > 1:
            raise InputError(
                f"{options.labels}: {' or '.join(found)} could be the {role} column. Keep one."
            )
        columns[role] = table[found[0]]
    visit = column_name(options.levels.get("visit", ""))
    if visit in table and table[visit].name != columns["patient"].name:
        columns["visit"] = table[visit]
    return pd.DataFrame(columns)


def _names_files(folder: Path, cells: pd.Series) -> bool:
    """Return whether a column could name files, as one of adverse events or of counts does not."""
    texts = set(cells) - {""}
    named = any(re.search(r"\w\.[A-Za-z]\w{1,7}$", text) for text in texts)
    return not texts or named or any(len(t) < 250 and (folder / t).is_file() for t in texts)


def level_column(table: pd.DataFrame, name: str) -> str:
    """Return what `read_columns` calls the column that a key such as `data.visit` names."""
    renamed = f"original_{column_name(name)}"  # As under data.patient=person data.visit=patient.
    return renamed if renamed in table else column_name(name)


def level_columns_among(
    columns: Collection[str], levels: dict[str, str], renamed: Collection[str] = ()
) -> dict[str, str]:
    """Return the columns of a new table for a study's levels: by its name, or else the level's.

    A column such as `patient` keeps its usual role, unless that role is among the `renamed`.
    """
    free = set(columns) - (set(_ROLES) - set(renamed))
    found = {}
    for level, name in levels.items():
        if column_name(name) in free:
            found[level] = name
        elif level in free:
            found[level] = level
    return found


def inherit_column_names(options: DataSettings, earlier: DataSettings) -> DataSettings:
    """Return `options`, filled in with an earlier run's names for the columns this table has."""
    assert options.manifest
    paths = [column_name(name) for name in (options.path, earlier.path) if name]
    columns = read_table(
        options.manifest, ["path"], {"path": [*paths, *_ALIASES["path"], *_LAST_RESORTS["path"]]}
    ).columns
    names = {role: getattr(earlier, role) for role in _ROLES}
    update = {role: name for role, name in names.items() if name and column_name(name) in columns}
    update |= level_columns_among(columns, earlier.levels, list(update))
    if "end" in columns:
        update.pop("duration", None)
    for role in TIME_ROLES:
        if names[role] and column_name(names[role]) == NO_COLUMN and not getattr(options, role):
            if (
                role in columns
                and role != "duration"
                and options.manifest.absolute() != earlier.manifest
            ):
                raise InputError(
                    f"{options.manifest} has a column {role}, but the run passed its own over. Add "
                    f"data.{role}={role} to use it, or data.{role}={NO_COLUMN}"
                )
            update[role] = NO_COLUMN
    update |= earlier.model_dump(include={"ids"}, exclude_defaults=True)
    if options.labels:  # The label's column is in that table.
        update |= earlier.model_dump(include={"label"} if earlier.labels else set())
    if earlier.label is None or "label" in update:
        update |= earlier.model_dump(include={"positive", "negative"})
    return options.model_copy(
        update={k: v for k, v in update.items() if k not in options.model_fields_set}
    )
