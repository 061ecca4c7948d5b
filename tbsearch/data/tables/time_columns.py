"""Finds each clip's start and end among a manifest's columns.

`time_names.py` says which *role* a column's name gives it, and which names are *usual*. A *bound*
is a clip's start or its end.

Throughout, `asked` maps a role to the column that the user named with `data.start`, `data.end` or
`data.duration`. The value `NO_COLUMN` says that no column has that role. `path` is the manifest's,
for messages.
"""

import re
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.config.settings import NO_COLUMN, DataSettings
from tbsearch.data.audio.decoding import LONGEST_SECONDS
from tbsearch.data.tables.table import column_name, parse_number, require_column
from tbsearch.data.tables.time_names import (
    CLOCK,
    are_whole,
    counts_samples,
    likely_role,
    role_of,
    seconds_in,
    unit_of,
)
from tbsearch.errors import InputError

TIME_ROLES = ("start", "end", "duration")
_DATE_OR_TIME_OF_DAY = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}.*|\d\d?:\d\d.*[a-zA-Z+].*")
"""Matches a date such as 2024-03-01 or 1 Mar 24, and a time with letters or a zone, as 9:30 am."""
_HOURS_OR_MINUTES = re.compile(r"[012]?\d:\d\d")
"""Matches a cell such as 9:30, which could be hours and minutes, or minutes and seconds."""
_AGREE_WITHIN = 0.011
"""Seconds by which two columns may differ, as one of them may have been rounded."""
_EARLIEST_HOUR = 5
"""Cells such as 5:30 may be times of day if none of them is before this hour."""

Columns = dict[str, list[str]]
"""The names of the columns that have each role."""


def with_start_and_end(path: Path, table: pd.DataFrame, options: DataSettings) -> pd.DataFrame:
    """Return the table with `start` and `end` in seconds, in place of the columns that gave them.

    Raise `InputError` if a column could mean two things, or looks like a bound and is not used.
    """
    asked = {}
    for time_role in TIME_ROLES:
        if header := getattr(options, time_role):
            asked[time_role] = column_name(header)
    columns = _columns(path, table, asked)
    times = {role: _agreed(path, role, table[names]) for role, names in columns.items()}
    bounds = _bounds(times)

    unused = table.drop(columns=list(chain.from_iterable(columns.values())))
    # An unused column that is called start or end is renamed, or it would later be taken for a
    # bound.
    set_aside = {"start", "end", *_passed_over(path, unused, list(bounds), asked)}
    result = unused.rename(columns={name: f"original_{name}" for name in set_aside})
    for role, seconds in bounds.items():
        # A bound that has no column was worked out from the duration.
        sources = columns.get(role) or columns["duration"]
        result[role] = _as_cells(seconds, table[sources[0]])
    # Columns that kept their names keep their order, and the others follow.
    kept = [name for name in table if name in result]
    return result[list(dict.fromkeys([*kept, *result]))]


def _passed_over(
    path: Path, unused: pd.DataFrame, bounds: list[str], asked: dict[str, str]
) -> list[str]:
    """Return the unused columns of times that a key such as `data.end=none` passes over.

    They are to be renamed, so that a manifest written from this one is read in the same way.
    `bounds` names those of `start` and `end` that other columns have given. Raise `InputError` for
    a column that looks like a bound which nothing else gives.
    """
    passed_over = []
    for name in unused:
        role = role_of(name) or likely_role(unused[name])
        if role is None:
            continue
        if role == "duration" and bounds != ["start"]:  # Only a lone start needs a duration.
            continue
        # There is no key for offsets, so `data.end=none` passes over them.
        key = "end" if role == "offset" else role
        # The user need not be asked if another column gives this time, or a key has decided it.
        is_settled = role in bounds or role in asked or (role == "duration" and "end" in asked)
        if asked.get(key) == NO_COLUMN:
            passed_over.append(name)
        elif not role_of(name) and not is_settled:  # `_columns` has judged the usual names.
            cause = f"{name} looks like a clip's {role}, but is not read as one"
            raise _doubt(path, cause, role, name)
    return passed_over


def refuse_unused_duration(
    path: Path, table: pd.DataFrame, lengths: pd.Series, options: DataSettings
) -> None:
    """Raise `InputError` if a column of durations, without a start or an end, may mark clips.

    It may if no duration is longer than its file, and most are shorter. `lengths` are those of the
    rows' files, in seconds.
    """
    if {"start", "end"} & set(table) or options.duration or options.end:
        return
    for name in table:
        if role_of(name) == "duration" and not _seems_clinical(table, name):
            seconds = seconds_in(table[name])
            unused_seconds = (lengths - seconds).dropna()
            # A duration that is just the file's length, rounded, may differ from it by this many
            # seconds.
            rounding = 1 if are_whole(seconds) else 0.2
            if (
                len(unused_seconds)
                and unused_seconds.min() > -rounding
                and unused_seconds.median() >= rounding
            ):
                cause = (
                    f"{name} is less than the file's length, as in row {unused_seconds.idxmax()}"
                )
                raise _doubt(path, cause, "duration", name)


def _doubt(path: Path, cause: str, role: str, name: str) -> InputError:
    """Return the error that asks the user whether the column `name` has this role."""
    return InputError(
        f"{path}: {cause}. To take it as each clip's {role}, add data.{role}={name}. To pass it "
        f"over, add data.{role}={NO_COLUMN}"
    )


def _columns(path: Path, table: pd.DataFrame, asked: dict[str, str]) -> Columns:
    """Return the columns to use: those that keys name, and for other roles those of usual names."""
    named = {
        role: [require_column(path, table, name, f"data.{role}")]
        for role, name in asked.items()
        if name != NO_COLUMN
    }
    for (name,) in named.values():
        if counts_samples(name):
            raise InputError(f"{path}: {name} counts samples or frames. Give the times in seconds.")
    usual: Columns = {}
    for name in table:
        role = role_of(name)
        if not role or role in asked or name in asked.values():
            continue
        if _holds_times(path, table, name):
            usual.setdefault(role, []).append(name)
    if "start" in asked:
        # A start that the user has named is not overridden by Raven's file offset.
        usual.pop("file offset", None)
    has_start = "start" in usual or "start" in named
    if "duration" in named and has_start and "end" not in asked:
        # A start and a duration that the user has named give the end, in place of any usual column.
        usual.pop("end", None)
    columns = usual | named
    # An offset becomes a further column of starts or of ends, or is not used.
    offsets = columns.pop("offset", [])
    if offsets:
        role = _role_of_offset(path, table, offsets[0], columns, asked)
        if role:
            columns[role] = [*columns.get(role, ()), *offsets]
    has_unasked_duration = "duration" in columns and "duration" not in named
    if has_unasked_duration and not _duration_is_needed(path, table, columns, asked):
        del columns["duration"]
    return columns


def _role_of_offset(
    path: Path, table: pd.DataFrame, name: str, columns: Columns, asked: dict[str, str]
) -> str | None:
    """Return whether the offset in the column `name` is the clips' `start` or their `end`.

    It is the end beside an onset, as in Audacity, and the start beside a duration alone, as in
    NeMo. Return None if the keys leave no role for it. Raise `InputError` if it is unclear.
    """
    other_roles = {*columns, *asked}
    if other_roles == {"duration"}:
        return "start"
    if "start" in other_roles:
        keys_settle_end = "end" in asked or ("duration" in asked and "duration" in columns)
        # A start that was asked for, but is not in `columns`, was given as data.start=none.
        if keys_settle_end or "start" not in columns:
            return None
        if "duration" not in columns or columns["start"] == ["onset"]:
            return "end"
        # Beside both a start and a duration, the offset is the end only if it is their sum.
        start = seconds_in(table[columns["start"][0]])
        duration = seconds_in(table[columns["duration"][0]])
        if _agree(start + duration, seconds_in(table[name])):
            return "end"
    raise InputError(
        f"{path}: {name} could be where a clip starts or where it ends. Say which columns to use, "
        f"with data.start= and data.end=. Either may be {NO_COLUMN}."
    )


def _duration_is_needed(
    path: Path, table: pd.DataFrame, columns: Columns, asked: dict[str, str]
) -> bool:
    """Return whether a column of durations that no key names is needed to give the clips' ends.

    It is needed beside a start without an end. Otherwise it is taken for the length of the
    recording or of the illness. Raise `InputError` if that is in doubt.
    """
    name = columns["duration"][0]
    bounds = {"start", "end"} & set(columns)
    clinical = _seems_clinical(table, name)
    if bounds == {"end"} and "start" not in asked and not clinical:
        raise _doubt(path, f"{name} has an end beside it, but no start", "duration", name)
    needed = bounds == {"start"} and "end" not in asked
    if needed and clinical:
        raise _doubt(path, f"{name} could be the clip's or the illness's", "duration", name)
    return needed


def _seems_clinical(table: pd.DataFrame, name: str) -> bool:
    """Return whether a column has one whole number for each patient, as of days of coughing.

    The numbers must also differ between patients, and the column's name must state no unit.
    """
    seconds = seconds_in(table[name])
    # Without a column of patients, each file counts as one.
    patients = table.get("patient", table["path"])
    one_each = seconds.groupby(patients).nunique().max() <= 1
    return unit_of(name) is None and are_whole(seconds) and seconds.nunique() > 1 and one_each


def _holds_times(path: Path, table: pd.DataFrame, name: str) -> bool:
    """Return whether a column holds times in a recording, and not dates, times of day or words.

    `name` must be a usual name. Raise `InputError` if the cells could be either.
    """
    cells = table[name][table[name] != ""]
    role = str(role_of(name))
    seconds = seconds_in(cells)
    texts = set(cells)
    if name == "tmax" and "tmin" not in table:  # The highest temperature.
        return False
    if name == "onset" and "start" in table and are_whole(seconds):  # Of the symptoms, in days.
        return False
    # A column that is called exactly start or end is trusted even without a number in it. Empty
    # cells then mean the whole file, and other text becomes a fault of its row.
    if not texts:
        return name in ("start", "end")
    are_dates = all(map(_DATE_OR_TIME_OF_DAY.fullmatch, texts))
    if not are_dates and not _may_be_of_day(name, texts, seconds):
        return name in ("start", "end") or bool(seconds.notna().any())

    # The cells seem to be dates or times of day. They are passed over, unless that is in doubt.
    if role not in ("start", "end"):
        return False
    has_both = {"start", "end"} <= set(map(role_of, table))
    # Cells such as 9:30 are in doubt if the table has both bounds, or if the name is just the role.
    if all(map(_HOURS_OR_MINUTES.fullmatch, texts)) and (has_both or name == role):
        raise _doubt(path, f"{name} could be minutes and seconds, or the time of day", role, name)
    # The time at which a file was recorded would be the same in all of its rows.
    if cells.groupby(table["path"]).nunique().max() > 1:
        cause = f"{name} seems to hold times of day, but varies within a file"
        raise _doubt(path, cause, role, name)
    return False


def _may_be_of_day(name: str, texts: set[str], seconds: pd.Series) -> bool:
    """Return whether all cells are clock times, and too late for the first cough of a recording."""
    # A header such as "Begin Time - hh:mm:ss.ms" is ELAN's, whose times lie within the recording.
    if "hh" in name or role_of(name) == "duration" or not all(map(CLOCK.fullmatch, texts)):
        return False
    if all(map(_HOURS_OR_MINUTES.fullmatch, texts)):
        # The cells were read as minutes and seconds, so an hour of the day came out as 60 s.
        return bool(seconds.min() >= _EARLIEST_HOUR * 60)
    # With hours, a time is one of the day if it lies beyond the longest recording that is read.
    return bool(seconds.min() >= LONGEST_SECONDS)


def _agreed(path: Path, role: str, columns: pd.DataFrame) -> pd.Series:
    """Return a role's times in seconds, from all of its columns, which must agree.

    The annotation program ELAN can write each time in several forms, side by side.
    """
    # A column that is named exactly as the role comes first, and its values are returned.
    first, *others = sorted(columns, key=lambda name: name != role)
    seconds = seconds_in(columns[first])
    for other in others:
        if not _agree(seconds, seconds_in(columns[other])):
            raise InputError(
                f"{path}: {first} or {other} could be the {role} column. "
                f"Say which, as in data.{role}={first}"
            )
    return seconds


def _agree(first: pd.Series, second: pd.Series) -> bool:
    return np.allclose(first, second, rtol=0, atol=_AGREE_WITHIN, equal_nan=True)


def _bounds(times: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Return the clips' `start` and `end`, as far as the times of each role give them."""
    start = times.get("start")
    end = times.get("end")
    duration = times.get("duration")
    file_offset = times.get("file offset")
    if duration is not None and end is None:
        # A missing start is the start of the file.
        end = duration if start is None else start.fillna(0) + duration
    elif duration is not None and start is None:
        start = end - duration
    if start is not None and file_offset is not None:
        # Raven counts its times through several files, and only the offset from this file's start.
        if end is not None:
            end = end - start + file_offset
        start = file_offset
    bounds = {"start": start, "end": end}
    return {role: seconds for role, seconds in bounds.items() if seconds is not None}


def _as_cells(seconds: pd.Series, written: pd.Series) -> pd.Series:
    """Return times as text, in seconds, given the cells as they were `written`.

    A cell stays as written if it already is that number. So does one that gave no time, so that a
    fault can quote it.
    """
    is_same_number = written.map(parse_number).astype(float) == seconds
    kept = seconds.isna() | is_same_number
    # Rounding removes the float error of sums and units. An empty cell means the end of the file.
    texts = [repr(round(value, 9)) if value < np.inf else "" for value in seconds]
    return written.where(kept, pd.Series(texts, written.index))
