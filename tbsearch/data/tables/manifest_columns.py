"""Finds a manifest's columns under the names that users give them.

A *role* is what a column is for, such as `path` or `start`. It is also the column's standard name,
and the name of the `data.*` key by which a user can point to the column. A column that has a
standard name without having that role is renamed to `original_NAME`.
"""

import re
from collections.abc import Collection, Mapping, Sequence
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
"""For each role other than the times, the other headers that are recognised without a key."""
_LAST_RESORTS = {"path": ("audio_filepath", "begin_path", "begin_file"), "patient": (RECORD_ID,)}
"""The headers of NeMo, Raven and REDCap, best first. They count only if no alias is present."""
_ROLES = (*_ALIASES, *TIME_ROLES)
_TOO_LONG_FOR_A_NAME = 250
"""A text of this many characters is not tried as a file's name, since `Path.is_file` raises an
error for a name that is too long for the file system."""
_TIMES_OF_FORMAT_1 = {
    "start": ("start_s", "start_(s)", "start_sec", "start_seconds", "start_time", "onset"),
    "end": ("end_s", "end_(s)", "end_sec", "end_seconds", "end_time", "offset"),
}
"""The aliases of `start` and `end` under `data.strict=false`, which reads files as runs of format 1
did. Otherwise `time_columns.py` finds the times."""


def spellings_of(role: str) -> tuple[str, ...]:
    """Return the headers under which a column such as `path` is known."""
    return role, *_ALIASES[role], *_LAST_RESORTS.get(role, ())


def read_columns(path: Path, required: Sequence[str], options: DataSettings) -> pd.DataFrame:
    """Read a table, and rename its columns to the standard names, such as `path` and `patient`.

    `required` lists the roles that the table must have.
    """
    named_by_keys = _columns_named_by_keys(options)
    all_aliases = _ALIASES if options.strict else _ALIASES | _TIMES_OF_FORMAT_1
    # `asked` has the column of each role that a key names, and `aliases` the other roles'
    # spellings. Both leave out the times if `with_start_and_end` is to find those.
    asked = {role: name for role, name in named_by_keys.items() if role in all_aliases}
    aliases = {role: names for role, names in all_aliases.items() if role not in asked}
    every_name = {role: (*names, *_LAST_RESORTS.get(role, ())) for role, names in aliases.items()}
    needed = [asked.get(role, role) for role in required]
    table = read_table(path, needed, every_name, options.hidden_rows)

    table = table.rename(columns=_renames(path, table, asked, aliases, options.strict))
    if missing := [role for role in required if role not in table]:
        raise InputError(f"{path} has no column {missing[0]}. Name it: data.{missing[0]}=NAME")
    if not options.strict:
        return table
    # A column that is merely called events may be clinical, and not name files of marks.
    has_unasked_events = "events" in table and "events" not in asked
    if has_unasked_events and not _names_files(path.parent, table["events"]):
        table = table.rename(columns={"events": "original_events"})
    timed = with_start_and_end(path, table, options)
    # `attrs` holds the count of hidden rows, which must reach the caller.
    timed.attrs = table.attrs
    return timed


def _columns_named_by_keys(options: DataSettings) -> dict[str, str]:
    """Return the column of each role that a key names. Raise if two keys name the same column."""
    columns = {}
    for role in _ROLES:
        if name := getattr(options, role):
            columns[role] = column_name(name)
    with_levels = columns | {level: column_name(name) for level, name in options.levels.items()}
    # `NO_COLUMN` is the value by which a key says that there is no such column. Several keys may.
    taken = [name for name in with_levels.values() if name != NO_COLUMN]
    if len(set(taken)) < len(taken):
        raise InputError(f"One column cannot have two roles: {with_levels}")
    return columns


def _renames(
    path: Path,
    table: pd.DataFrame,
    asked: dict[str, str],
    aliases: Mapping[str, Sequence[str]],
    strict: bool,
) -> dict[str, str]:
    """Return the new name of each column that needs one.

    `asked` has the column of each role that a key names, and `aliases` the other roles' spellings.
    `strict` is false for runs of format 1, which had no `_LAST_RESORTS`.
    """
    renames = {}
    for role, name in asked.items():
        renames[require_column(path, table, name, f"data.{role}")] = role
    # A column that has a role's standard name makes way for the one that the key names.
    for role in asked:
        renames.setdefault(role, f"original_{role}")
    for role, spellings in aliases.items():
        free = [name for name in table if name not in renames]
        if role in free:
            continue
        matches = [name for name in free if name in spellings]
        # Times come here only if not `strict`. Columns of times of day, without numbers, drop out.
        if role in ("start", "end"):
            matches = [name for name in matches if _has_a_number(table[name])]
        # The last resort for the patient is `record_id`. That is a person only in a REDCap export.
        last_resorts_apply = role != "patient" or is_redcap(table)
        if not matches and strict and last_resorts_apply:
            last_resorts = [name for name in _LAST_RESORTS.get(role, ()) if name in free]
            matches = last_resorts[:1]
        if len(matches) > 1:
            raise InputError(
                f"{path}: {' or '.join(matches)} could be the {role} column. "
                f"Say which, as in data.{role}={matches[0]}"
            )
        if matches:
            renames[matches[0]] = role
    return renames


def _has_a_number(cells: pd.Series) -> bool:
    return any(parse_number(cell) is not None for cell in cells)


def read_label_columns(options: DataSettings) -> pd.DataFrame:
    """Return `patient`, `label` and any `visit` of the table that `data.labels` names."""
    assert options.labels
    patient = column_name(options.patient or "patient")
    label = column_name(options.label or "label")
    # This table may call its patients as the manifest does, or by any usual name.
    spellings = {"patient": ("patient", patient, RECORD_ID, *_ALIASES["patient"])}
    if not options.label:
        spellings["label"] = _ALIASES["label"]
    table = read_table(options.labels, ["patient", label], spellings, options.hidden_rows)
    columns = {}
    for role, name in (("patient", patient), ("label", label)):
        matches = [name] if name in table else [n for n in table if n in spellings[role]]
        if len(matches) > 1:
            raise InputError(
                f"{options.labels}: {' or '.join(matches)} could be the {role} column. Keep one."
            )
        columns[role] = table[matches[0]]
    visit = column_name(options.levels.get("visit", ""))
    # The visit's column is optional. It may have the name of the one that was taken for the
    # patient, as under data.visit=patient, and is then not a second column.
    if visit in table and visit != columns["patient"].name:
        columns["visit"] = table[visit]
    return pd.DataFrame(columns)


def _names_files(folder: Path, cells: pd.Series) -> bool:
    """Return whether a column could name files. One of adverse events, or of counts, could not."""
    texts = set(cells) - {""}
    # An extension is a dot, a letter and up to seven more characters, so 1.5 has none.
    has_extensions = any(re.search(r"\w\.[A-Za-z]\w{1,7}$", text) for text in texts)
    if not texts or has_extensions:
        return True
    return any(len(text) < _TOO_LONG_FOR_A_NAME and (folder / text).is_file() for text in texts)


def level_column(table: pd.DataFrame, name: str) -> str:
    """Return what `read_columns` calls the column that a key such as `data.visit` names."""
    renamed = f"original_{column_name(name)}"  # As under data.patient=person data.visit=patient.
    return renamed if renamed in table else column_name(name)


def level_columns_among(
    columns: Collection[str], levels: dict[str, str], renamed: Collection[str] = ()
) -> dict[str, str]:
    """Return which of a new table's `columns` holds each of a study's levels, where one does.

    This is for applying a model to new data. `levels` maps `visit`, `device` or `sound` to the
    column that the study used. That column is taken, or else the one named after the level.

    A column with a standard name, such as `patient`, is not free to be a level. The exception is a
    role in `renamed`, which a key has given to another column.
    """
    free = set(columns) - (set(_ROLES) - set(renamed))
    column_of_level = {}
    for level, name in levels.items():
        if column_name(name) in free:
            column_of_level[level] = name
        elif level in free:
            column_of_level[level] = level
    return column_of_level


def inherit_column_names(options: DataSettings, earlier: DataSettings) -> DataSettings:
    """Return `options`, filled in with the keys by which an earlier run read its manifest.

    A user who applies a model thus need not repeat those keys. A column's name is inherited only if
    the new table has that column, and a key that the user has set is never replaced.
    """
    assert options.manifest
    # The table is read only for its header, which is found by any name that the paths may have.
    path_names = [column_name(name) for name in (options.path, earlier.path) if name]
    path_names += [*_ALIASES["path"], *_LAST_RESORTS["path"]]
    columns = read_table(options.manifest, ["path"], {"path": path_names}).columns
    names = {role: getattr(earlier, role) for role in _ROLES}
    update = {role: name for role, name in names.items() if name and column_name(name) in columns}
    update |= level_columns_among(columns, earlier.levels, list(update))
    # A table that gives the ends needs no durations.
    if "end" in columns:
        update.pop("duration", None)
    # A key such as data.start=none is inherited too. But if another table has a start or an end,
    # those may be real times, so the user must say.
    for role in TIME_ROLES:
        was_passed_over = column_name(names[role] or "") == NO_COLUMN
        if not was_passed_over or getattr(options, role):
            continue
        has_such_bound = role in columns and role != "duration"
        if has_such_bound and options.manifest.absolute() != earlier.manifest:
            raise InputError(
                f"{options.manifest} has a column {role}, but the run ignored that column in its "
                f"manifest. Add data.{role}={role} to use it, or data.{role}={NO_COLUMN}"
            )
        update[role] = NO_COLUMN
    # `data.ids=literal` is inherited.
    update |= earlier.model_dump(include={"ids"}, exclude_defaults=True)
    if options.labels and earlier.labels:  # The label's column is in the table of labels.
        update |= earlier.model_dump(include={"label"})
    # The labels' values are inherited only if the labels come from the column that the run used.
    if earlier.label is None or "label" in update:
        update |= earlier.model_dump(include={"positive", "negative"})
    unset = {key: value for key, value in update.items() if key not in options.model_fields_set}
    return options.model_copy(update=unset)
