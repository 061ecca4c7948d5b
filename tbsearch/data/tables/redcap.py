"""REDCap exports, which spread one patient over several rows."""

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


def is_redcap(table: pd.DataFrame) -> bool:
    """Return whether a table has the columns of a REDCap export with events or repeats."""
    names = set(table)
    if names & {"redcap_event_name", *_REPEAT_COLUMNS}:
        return True
    return "event_name" in names and RECORD_ID in names


def one_row_per_file(
    table: pd.DataFrame, visit: str | None = None
) -> tuple[pd.DataFrame, list[tuple[int, str]], list[str]]:
    """Return the rows that name a file, filled in from their record's other rows.

    A value comes from the same event if it can, and else from any, provided that those agree.
    If `visit` names a column, only what is asked once in the study is taken from another visit.
    Also return the faults as (row, message), and warnings.
    """
    record = RECORD_ID if RECORD_ID in table else "patient"
    event = [name for name in _EVENT_COLUMNS if name in table]
    describes_patient = _describes_patient(table, record)
    rows = table[table["path"] != ""].copy()
    faults = []
    records_by_note: defaultdict[str, list[str]] = defaultdict(list)
    columns = [name for name in table if name not in (record, *_OF_THE_CLIP)]
    # The visit's column comes first, since the others are filled within each visit.
    for column in sorted(columns, key=lambda name: name != visit):
        # These columns may be taken from any row, and a disagreement in them is a fault.
        is_decisive = column in ("patient", "label", "site")
        has_value = table[column] != ""
        sources = table[has_value & (table[record] != "") & (describes_patient | is_decisive)]
        belongs_to_visit = visit in table and column not in (visit, "patient", "site")

        # First take values from the same event.
        if visit and belongs_to_visit:
            of_event = _filled_within_visit(rows, sources, column, [record, *event], visit)
        else:
            of_event = _filled(rows, sources, column, [record, *event])
        if visit and column in ("label", visit):
            rows[column] = of_event
            for row, name in _unresolved(rows, sources, column, record).items():
                faults.append((row, f"record {name} has no one {column} for this visit"))
            continue
        if visit and belongs_to_visit and _is_asked_again(table[has_value], record, event, visit):
            rows[column] = of_event
            continue

        # Then take values from the record's other events.
        rows[column] = _filled(rows.assign(**{column: of_event}), sources, column, [record])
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
        is_repeat = table[record].duplicated()
    return (table["path"] == "") | ~is_repeat


def _unresolved(rows: pd.DataFrame, sources: pd.DataFrame, column: str, record: str) -> pd.Series:
    """Return the record of each row whose `column` stayed empty, though its record has values."""
    return rows[record][(rows[column] == "") & rows[record].isin(sources[record])]


def _is_asked_again(answered: pd.DataFrame, record: str, event: list[str], visit: str) -> bool:
    """Return whether the rows that hold a column's values are of several events or visits."""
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
    """Return a column with its gaps filled from the `sources` of equal `keys`, if they agree."""
    distinct = sources.drop_duplicates([*keys, column])
    unanimous = distinct.drop_duplicates(keys, keep=False)
    agreed = rows[keys].join(unanimous.set_index(keys)[column], on=keys)[column]
    return rows[column].mask(rows[column] == "", agreed.fillna(""))
