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
    names = set(table)
    return bool(names & {_EVENT_COLUMNS[0], *_REPEAT_COLUMNS}) or names >= {
        _EVENT_COLUMNS[1],
        RECORD_ID,
    }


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
    repeats = table[[name for name in _REPEAT_COLUMNS if name in table]].ne("")
    has_file = table["path"] != ""
    # Values beside a repeated or a later recording describe that, and not the patient.
    of_patient = ~has_file | (
        ~repeats.any(axis=1) if len(repeats.columns) else ~table[record].duplicated()
    )
    rows = table[has_file].copy()
    faults = []
    notes = defaultdict[str, list[str]](list)
    columns = [name for name in table if name not in (record, *_OF_THE_CLIP)]
    for column in sorted(columns, key=lambda name: name != visit):  # The others need the visit.
        decisive = column in ("patient", "label", "site")
        given = table[(table[column] != "") & (table[record] != "") & (of_patient | decisive)]
        by_visit = visit in table and column not in (visit, "patient", "site")
        if visit and by_visit:
            of_event = _filled_within_visit(rows, given, column, [record, *event], visit)
        else:
            of_event = _filled(rows, given, column, [record, *event])
        if visit and column in ("label", visit):
            rows[column] = of_event
            for row, name in rows[record][
                (of_event == "") & rows[record].isin(given[record])
            ].items():
                faults.append((row, f"record {name} has no one {column} for this visit"))
            continue
        if visit and by_visit and _is_asked_again(table[table[column] != ""], record, event, visit):
            rows[column] = of_event
            continue
        rows[column] = _filled(rows.assign(**{column: of_event}), given, column, [record])
        crossed = rows[record][rows[column] != of_event]
        if column == "label" or by_visit:
            notes[f"Took the {column} from another event for"] += list(crossed.unique())
        for row, name in rows[record][
            (rows[column] == "") & rows[record].isin(given[record])
        ].items():
            if decisive:
                places = given[column][given[record] == name].drop_duplicates().items()
                choices = " or ".join(f"{value} (row {place})" for place, value in places)
                faults.append((row, f"the {column} of record {name} could be {choices}"))
            else:
                notes[f"Left {column} empty, as the rows disagree, for"].append(name)
    notes["Left out, for having no file:"] = list(set(table[record]) - set(rows[record]))
    warnings = [
        naming(f"{text} {pluralize(len(set(names)), 'record')}.", sorted(set(names)))
        for text, names in notes.items()
        if names
    ]
    return rows, faults, warnings


def _is_asked_again(answered: pd.DataFrame, record: str, event: list[str], visit: str) -> bool:
    """Return whether the rows that hold a column's values are of several events or visits."""
    several_events = bool(event) and answered[event[0]].nunique() > 1
    return several_events or bool((answered.groupby(record)[visit].nunique() > 1).any())


def _filled_within_visit(
    rows: pd.DataFrame, given: pd.DataFrame, column: str, keys: list[str], visit: str
) -> pd.Series:
    """As `_filled`, from rows of the same visit, and then from those that name no visit."""
    own = _filled(rows, given, column, list(dict.fromkeys([*keys, visit])))
    return _filled(rows.assign(**{column: own}), given[given[visit] == ""], column, keys)


def _filled(rows: pd.DataFrame, given: pd.DataFrame, column: str, keys: list[str]) -> pd.Series:
    """Return a column with its gaps filled from the `given` rows of equal `keys`, if they agree."""
    values = given.drop_duplicates([*keys, column]).drop_duplicates(keys, keep=False)
    agreed = rows[keys].join(values.set_index(keys)[column], on=keys)[column]
    return rows[column].mask(rows[column] == "", agreed.fillna(""))
