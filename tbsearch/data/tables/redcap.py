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
    If `visit` names a column, neither that nor the label is taken from another event.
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
    rows, faults, notes = table[has_file].copy(), [], defaultdict[str, list[str]](list)
    for column in (name for name in table if name not in (record, *_OF_THE_CLIP)):
        decisive = column in ("patient", "label", "site")
        given = table[(table[column] != "") & (table[record] != "") & (of_patient | decisive)]
        of_event = _filled(rows, given, column, [record, *event])
        if visit and column in ("label", visit):
            rows[column] = of_event
            for row, name in rows[record][
                (of_event == "") & rows[record].isin(given[record])
            ].items():
                faults.append((row, f"record {name} has no one {column} in this event"))
            continue
        rows[column] = _filled(rows.assign(**{column: of_event}), given, column, [record])
        if column == "label" and len(crossed := rows[record][rows[column] != of_event]):
            notes["Took the label from another event for"] += list(crossed.unique())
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


def _filled(rows: pd.DataFrame, given: pd.DataFrame, column: str, keys: list[str]) -> pd.Series:
    """Return a column with its gaps filled from the `given` rows of equal `keys`, if they agree."""
    values = given.drop_duplicates([*keys, column]).drop_duplicates(keys, keep=False)
    agreed = rows[keys].join(values.set_index(keys)[column], on=keys)[column]
    return rows[column].mask(rows[column] == "", agreed.fillna(""))
