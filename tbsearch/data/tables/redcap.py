"""REDCap exports, which spread one patient over several rows.

REDCap is a tool for collecting study data. A *record* is one participant, and an *event* is a
planned occasion, such as enrolment. An export has a row for each record and event, and a further
row for each *repeat* of a form that can be filled in several times.
"""

from collections import defaultdict

import pandas as pd

from tbsearch.errors import naming, pluralize

RECORD_ID = "record_id"
_EVENT_COLUMNS = ("redcap_event_name", "event_name")
_REPEAT_COLUMNS = (
    "redcap_repeat_instrument",
    "redcap_repeat_instance",
    "repeat_instrument",
    "repeat_instance",
)
_OF_THE_CLIP = ("path", "start", "end", "events", *_EVENT_COLUMNS, *_REPEAT_COLUMNS)
"""The columns that are never filled in from another row. `events` is the manifest's column of files
that mark coughs, and has nothing to do with REDCap's events."""


def is_redcap(table: pd.DataFrame) -> bool:
    """Return whether a table has the columns of a REDCap export with events or repeats."""
    names = set(table)
    if names & {"redcap_event_name", *_REPEAT_COLUMNS}:
        return True
    # Other tables may have a column `event_name` too, so it is no proof alone.
    return "event_name" in names and RECORD_ID in names


def one_row_per_file(
    table: pd.DataFrame, visit: str | None = None
) -> tuple[pd.DataFrame, list[tuple[int, str]], list[str]]:
    """Return the rows that name a file, filled in from their record's other rows.

    A value comes from the same event if it can, and else from any, provided that those agree.
    If `visit` names a column, only what is asked once in the study is taken from another visit.
    Also return the faults as (row, message), and warnings.
    """
    # `record` is the name of a column. `event` is a list of the names of any columns of events.
    record = RECORD_ID if RECORD_ID in table else "patient"
    event = [name for name in _EVENT_COLUMNS if name in table]
    describes_patient = _describes_patient(table, record)
    rows = table[table["path"] != ""].copy()
    faults = []
    # The start of each warning, with the records that it concerns.
    records_by_note: defaultdict[str, list[str]] = defaultdict(list)
    columns = [name for name in table if name not in (record, *_OF_THE_CLIP)]
    # The visit's column comes first, since the others are filled within each visit.
    for column in sorted(columns, key=lambda name: name != visit):
        # A decisive column may be filled from any row of the record, and a disagreement in it is a
        # fault. Another column is filled only from rows that describe the patient.
        is_decisive = column in ("patient", "label", "site")
        has_value = table[column] != ""
        # The sources are the rows from which this column's values may be copied.
        sources = table[has_value & (table[record] != "") & (describes_patient | is_decisive)]
        # In a study with visits, the patient and the site are still filled across visits.
        belongs_to_visit = visit in table and column not in (visit, "patient", "site")

        # First take values from the same event.
        if visit and belongs_to_visit:
            of_event = _filled_within_visit(rows, sources, column, [record, *event], visit)
        else:
            of_event = _filled(rows, sources, column, [record, *event])
        # In a study with visits, neither a label nor a visit's name is taken from another event.
        if visit and column in ("label", visit):
            rows[column] = of_event
            for row, name in _unresolved(rows, sources, column, record).items():
                faults.append((row, f"record {name} has no one {column} for this visit"))
            continue
        # Nor is an answer that may change, which shows in the question being asked more than once.
        if visit and belongs_to_visit and _is_asked_again(table[has_value], record, event, visit):
            rows[column] = of_event
            continue

        # Then take values from the record's other events.
        rows[column] = _filled(rows.assign(**{column: of_event}), sources, column, [record])
        # The user is told of a borrowed value if it could have changed between the events.
        if column == "label" or belongs_to_visit:
            borrowers = rows[record][rows[column] != of_event].unique()
            records_by_note[f"Took the {column} from another event for"] += list(borrowers)
        for row, name in _unresolved(rows, sources, column, record).items():
            if is_decisive:
                values = sources[column][sources[record] == name].drop_duplicates()
                choices = " or ".join(f"{value} (row {place})" for place, value in values.items())
                faults.append((row, f"the {column} of record {name} could be {choices}"))
            else:
                records_by_note[f"Left {column} empty, as the rows disagree, for"].append(name)

    records_by_note["Left out, for having no file:"] = list(set(table[record]) - set(rows[record]))
    warnings = []
    for note, records in records_by_note.items():
        if names := sorted(set(records)):
            warnings.append(naming(f"{note} {pluralize(len(names), 'record')}.", names))
    return rows, faults, warnings


def _describes_patient(table: pd.DataFrame, record: str) -> pd.Series:
    """Return which rows have values that may be copied to their record's other rows.

    Values beside a repeated or a later recording describe that recording, and not the patient.
    """
    repeat_columns = [name for name in _REPEAT_COLUMNS if name in table]
    if repeat_columns:
        is_repeat = table[repeat_columns].ne("").any(axis=1)
    else:
        # Without REDCap's columns of repeats, each row after a record's first counts as one.
        is_repeat = table[record].duplicated()
    return (table["path"] == "") | ~is_repeat


def _unresolved(rows: pd.DataFrame, sources: pd.DataFrame, column: str, record: str) -> pd.Series:
    """Return the record of each row whose `column` stayed empty, though its record has values."""
    return rows[record][(rows[column] == "") & rows[record].isin(sources[record])]


def _is_asked_again(answered: pd.DataFrame, record: str, event: list[str], visit: str) -> bool:
    """Return whether a question was asked at several events, or at several visits of one record.

    `answered` has the rows in which the question's column is filled.
    """
    several_events = bool(event) and answered[event[0]].nunique() > 1
    return several_events or bool((answered.groupby(record)[visit].nunique() > 1).any())


def _filled_within_visit(
    rows: pd.DataFrame, sources: pd.DataFrame, column: str, keys: list[str], visit: str
) -> pd.Series:
    """As `_filled`, from rows of the same visit, and then from those that name no visit."""
    keys_with_visit = keys if visit in keys else [*keys, visit]
    of_visit = _filled(rows, sources, column, keys_with_visit)
    without_visit = sources[sources[visit] == ""]
    return _filled(rows.assign(**{column: of_visit}), without_visit, column, keys)


def _filled(rows: pd.DataFrame, sources: pd.DataFrame, column: str, keys: list[str]) -> pd.Series:
    """Return a column with its gaps filled from the `sources` of equal `keys`, if they agree.

    `keys` are the names of the columns in which a source must equal the row that it fills.
    """
    distinct = sources.drop_duplicates([*keys, column])
    # Keys that still occur twice have two different values, and are dropped altogether.
    unanimous = distinct.drop_duplicates(keys, keep=False)
    agreed = rows[keys].join(unanimous.set_index(keys)[column], on=keys)[column]
    return rows[column].mask(rows[column] == "", agreed.fillna(""))
