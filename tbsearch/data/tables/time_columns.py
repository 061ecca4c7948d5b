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
    apparent_roles = _apparent_roles(unused, list(bounds))
    _refuse_unusual_names(path, apparent_roles, list(bounds), asked)
    # An unused column that is called start or end is renamed, or it would later be taken for a
    # bound. So are those passed over, so that a manifest written from this one needs no keys.
    set_aside = {"start", "end", *_passed_over(apparent_roles, asked)}
    result = unused.rename(columns={name: f"original_{name}" for name in set_aside})
    for role, seconds in bounds.items():
        # A bound that has no column was worked out from the duration.
        sources = columns.get(role) or columns["duration"]
        result[role] = _as_cells(seconds, table[sources[0]])
    # Columns that kept their names keep their order, and the others follow.
    kept = [name for name in table if name in result]
    return result[list(dict.fromkeys([*kept, *result]))]


def _apparent_roles(unused: pd.DataFrame, bounds: list[str]) -> dict[str, str]:
    """Return the role of each unused column that looks like a clip's time.

    `bounds` names those of `start` and `end` that other columns have given. Durations are left out
    unless that is a start alone, since only then would one be needed.
    """
    roles = {}
    for name in unused:
        role = role_of(name) or likely_role(unused[name])
        if role and (role != "duration" or bounds == ["start"]):
            roles[name] = role
    return roles


def _refuse_unusual_names(
    path: Path, apparent_roles: dict[str, str], bounds: list[str], asked: dict[str, str]
) -> None:
    """Raise `InputError` if a column of an unusual name seems to give a time that is lacking.

    A time is not lacking if it is among the `bounds`, or if a key has decided it.
    """
    decided = {*bounds, *asked}
    if "end" in asked:  # The duration would serve only to give the end.
        decided.add("duration")
    for name, role in apparent_roles.items():
        is_usual = role_of(name) is not None  # `_columns` has already judged such a column.
        if not is_usual and role not in decided:
            cause = f"{name} looks like a clip's {role}, but is not read as one"
            raise _doubt(path, cause, role, name)


def _passed_over(apparent_roles: dict[str, str], asked: dict[str, str]) -> list[str]:
    """Return the columns whose role the user has turned off, as with `data.end=none`."""
    turned_off = {role for role, name in asked.items() if name == NO_COLUMN}
    # Offsets have no key of their own. Beside a start, one would have been read as the end.
    if "end" in turned_off:
        turned_off.add("offset")
    return [name for name, role in apparent_roles.items() if role in turned_off]


def refuse_unused_duration(
    path: Path, table: pd.DataFrame, lengths: pd.Series, options: DataSettings
) -> None:
    """Raise `InputError` if a column of durations, without a start or an end, may mark clips.

    It may if no duration is longer than its file, and most are shorter. `lengths` are those of the
    rows' files, in seconds.
    """
    if "start" in table or "end" in table:
        return
    # Such a duration would give the end of a clip that begins with its file. So a key for the
    # duration or the end answers the question, but `data.start=none` leaves it open.
    if options.duration or options.end:
        return
    for name in table:
        if role_of(name) != "duration" or _seems_clinical(table, name):
            continue
        seconds = seconds_in(table[name])
        unused_seconds = (lengths - seconds).dropna()
        if unused_seconds.empty:
            continue
        # A duration that is just the file's length, rounded, may differ from it by this much.
        rounding = 1 if are_whole(seconds) else 0.2
        none_is_longer = unused_seconds.min() > -rounding
        most_are_shorter = unused_seconds.median() >= rounding
        if none_is_longer and most_are_shorter:
            cause = f"{name} is less than the file's length, as in row {unused_seconds.idxmax()}"
            raise _doubt(path, cause, "duration", name)


def _doubt(path: Path, cause: str, role: str, name: str) -> InputError:
    """Return the error that asks the user whether the column `name` has this role."""
    return InputError(
        f"{path}: {cause}. To take it as each clip's {role}, add data.{role}={name}. To pass it "
        f"over, add data.{role}={NO_COLUMN}"
    )


def _columns(path: Path, table: pd.DataFrame, asked: dict[str, str]) -> Columns:
    """Return the columns to use: those that keys name, and for other roles those of usual names.

    Raise `InputError` if a column's meaning is in doubt, or if a named one counts samples.
    """
    named = {
        role: [require_column(path, table, name, f"data.{role}")]
        for role, name in asked.items()
        if name != NO_COLUMN
    }
    for (name,) in named.values():
        if counts_samples(name):
            raise InputError(f"{path}: {name} counts samples or frames. Give the times in seconds.")
    usual = _usual_columns(path, table, asked)
    if "start" in asked:
        # A start that the user has named is not overridden by Raven's file offset.
        usual.pop("file offset", None)
    has_start = "start" in usual or "start" in named
    if "duration" in named and has_start and "end" not in asked:
        # A start and a duration that the user has named give the end, in place of any usual column.
        usual.pop("end", None)
    columns = usual | named
    # An offset becomes a further column of starts or of ends, or is not used. Of several, the
    # first decides, since `_agreed` refuses any that differ from it.
    offsets = columns.pop("offset", [])
    if offsets:
        role = _role_of_offset(path, table, offsets[0], columns, asked)
        if role:
            columns[role] = [*columns.get(role, ()), *offsets]
    if "duration" in usual:
        _refuse_doubtful_duration(path, table, columns, asked)
        if not _needs_duration(columns, asked):
            # It is taken for the length of the recording or of the illness.
            del columns["duration"]
    return columns


def _usual_columns(path: Path, table: pd.DataFrame, asked: dict[str, str]) -> Columns:
    """Return the columns of usual names that hold times in a recording, for roles without a key.

    Raise `InputError` if a column could hold either such times or times of day.
    """
    usual: Columns = {}
    for name in table:
        role = role_of(name)
        if not role or role in asked or name in asked.values():
            continue
        cells = table[name][table[name] != ""]
        seconds = seconds_in(cells)
        if name == "tmax" and "tmin" not in table:  # The highest temperature.
            continue
        if name == "onset" and "start" in table and are_whole(seconds):  # Of the symptoms, in days.
            continue
        if _seem_dates_or_times_of_day(name, set(cells), seconds):
            if role in ("start", "end"):
                _refuse_doubtful_times_of_day(path, table, name, role, cells)
            continue
        # A column that is called exactly start or end is trusted even without a number in it. Empty
        # cells then mean the whole file, and other text becomes a fault of its row.
        if name in ("start", "end") or seconds.notna().any():
            usual.setdefault(role, []).append(name)
    return usual


def _role_of_offset(
    path: Path, table: pd.DataFrame, name: str, columns: Columns, asked: dict[str, str]
) -> str | None:
    """Return whether the offset in the column `name` is the clips' `start` or their `end`.

    Return None if the keys leave no role for it. Raise `InputError` if it is unclear.
    """
    if asked.get("start") == NO_COLUMN:
        return None
    if "start" in columns:
        # Only the end is left for the offset, and the user's keys may have settled that.
        names_a_duration = asked.get("duration", NO_COLUMN) != NO_COLUMN
        if "end" in asked or names_a_duration:
            return None
        if _offset_is_end(table, name, columns):
            return "end"
    # NeMo writes an offset and a duration. No other time may have a column or a key.
    elif {*columns, *asked} == {"duration"}:
        return "start"
    raise InputError(
        f"{path}: {name} could be where a clip starts or where it ends. Say which columns to use, "
        f"with data.start= and data.end=. Either may be {NO_COLUMN}."
    )


def _offset_is_end(table: pd.DataFrame, name: str, columns: Columns) -> bool:
    """Return whether the offset in the column `name`, beside a start, is clearly the end."""
    if columns["start"] == ["onset"]:  # Onset and offset are a usual pair of names.
        return True
    if "duration" not in columns:  # The offset completes the start.
        return True
    # A duration would complete the start too, so the two must give the same end.
    start = seconds_in(table[columns["start"][0]])
    duration = seconds_in(table[columns["duration"][0]])
    return _agree(start + duration, seconds_in(table[name]))


def _needs_duration(columns: Columns, asked: dict[str, str]) -> bool:
    """Return whether the clips have a start, and neither a column nor a key for their end."""
    return "start" in columns and "end" not in columns and "end" not in asked


def _refuse_doubtful_duration(
    path: Path, table: pd.DataFrame, columns: Columns, asked: dict[str, str]
) -> None:
    """Raise `InputError` if it is unclear whether a duration that no key names is the clips'."""
    name = columns["duration"][0]
    is_clinical = _seems_clinical(table, name)
    # Counted back from the end, it could give the start. That is done only if the user asks.
    lacks_start = "end" in columns and "start" not in columns and "start" not in asked
    if lacks_start and not is_clinical:
        raise _doubt(path, f"{name} has an end beside it, but no start", "duration", name)
    if _needs_duration(columns, asked) and is_clinical:
        raise _doubt(path, f"{name} could be the clip's or the illness's", "duration", name)


def _seems_clinical(table: pd.DataFrame, name: str) -> bool:
    """Return whether a column has one whole number for each patient, as of days of coughing.

    The numbers must also differ between patients, and the column's name must state no unit.
    """
    seconds = seconds_in(table[name])
    # Without a column of patients, each file counts as one.
    patients = table.get("patient", table["path"])
    one_each = seconds.groupby(patients).nunique().max() <= 1
    return unit_of(name) is None and are_whole(seconds) and seconds.nunique() > 1 and one_each


def _refuse_doubtful_times_of_day(
    path: Path, table: pd.DataFrame, name: str, role: str, cells: pd.Series
) -> None:
    """Raise `InputError` if a column that seems to hold dates or times of day may be a bound.

    `role` is `start` or `end`, and `cells` are the column's filled cells.
    """
    # Cells such as 9:30 can also be minutes and seconds. That is worth a question if the headers
    # suggest clips: if they give both bounds, or this one is the manifest's own `start` or `end`.
    # A lone column such as `start_time` is taken for the time of recording.
    has_both_bounds = {"start", "end"} <= set(map(role_of, table))
    headers_suggest_clips = has_both_bounds or name in ("start", "end")
    if headers_suggest_clips and all(map(_HOURS_OR_MINUTES.fullmatch, set(cells))):
        raise _doubt(path, f"{name} could be minutes and seconds, or the time of day", role, name)
    # The time at which a file was recorded would be the same in all of its rows.
    if cells.groupby(table["path"]).nunique().max() > 1:
        cause = f"{name} seems to hold times of day, but varies within a file"
        raise _doubt(path, cause, role, name)


def _seem_dates_or_times_of_day(name: str, texts: set[str], seconds: pd.Series) -> bool:
    if not texts:
        return False
    return all(map(_DATE_OR_TIME_OF_DAY.fullmatch, texts)) or _may_be_of_day(name, texts, seconds)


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
