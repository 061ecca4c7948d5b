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
_DECISIVE = ("patient", "label", "site")
"""The columns that may be filled from any row of a record, and in which a disagreement is a fault.
Other columns are filled only from rows that describe the patient."""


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
    filler = _Filler(table, visit)
    columns = [name for name in table if name not in (filler.record, *_OF_THE_CLIP)]
    # The visit's column comes first, since the others are filled within each visit.
    for column in sorted(columns, key=lambda name: name != visit):
        filler.fill(column)
    return filler.rows, filler.faults, filler.warnings()


class _Filler:
    """Fills in the rows that name a file, a column at a time, and collects faults and warnings.

    A column's *sources* are the rows of the export from which its values may be copied.
    """

    def __init__(self, table: pd.DataFrame, visit: str | None) -> None:
        self.table = table
        self.visit = visit
        """The name of the column of visits, if the study has them."""
        self.record = RECORD_ID if RECORD_ID in table else "patient"
        """The name of the column of records."""
        self.event = [name for name in _EVENT_COLUMNS if name in table]
        """The names of any columns of events."""
        self.describes_patient = _describes_patient(table, self.record)
        self.rows = table[table["path"] != ""].copy()
        self.faults: list[tuple[int, str]] = []
        self.records_by_note: defaultdict[str, list[str]] = defaultdict(list)
        """The start of each warning, with the records that it concerns."""

    def fill(self, column: str) -> None:
        """Fill a column's gaps from the same event and then, where allowed, from other events."""
        sources = self._sources(column)
        self._fill_from_same_event(column, sources)
        if self.visit and column in ("label", self.visit):
            # Neither a visit's label nor its name is ever taken from another event.
            for row, name in _unresolved(self.rows, sources, column, self.record).items():
                self.faults.append((row, f"record {name} has no one {column} for this visit"))
        elif not self._may_change_between_visits(column):
            self._fill_from_other_events(column, sources)
            self._report_disagreements(column, sources)

    def warnings(self) -> list[str]:
        """Return the warnings about the filled columns, and about records that have no file."""
        without_file = set(self.table[self.record]) - set(self.rows[self.record])
        notes = {**self.records_by_note, "Left out, for having no file:": list(without_file)}
        warnings = []
        for note, records in notes.items():
            if names := sorted(set(records)):
                warnings.append(naming(f"{note} {pluralize(len(names), 'record')}.", names))
        return warnings

    def _sources(self, column: str) -> pd.DataFrame:
        is_source = (self.table[column] != "") & (self.table[self.record] != "")
        if column not in _DECISIVE:
            is_source &= self.describes_patient
        return self.table[is_source]

    def _belongs_to_visit(self, column: str) -> bool:
        """Return whether the study has visits, and each has its own value of this column."""
        # The patient and the site are filled across visits.
        return self.visit in self.table and column not in (self.visit, "patient", "site")

    def _may_change_between_visits(self, column: str) -> bool:
        """Return whether a column belongs to the visit, and its question was asked repeatedly."""
        if not self.visit or not self._belongs_to_visit(column):
            return False
        answered = self.table[self.table[column] != ""]
        return _is_asked_again(answered, self.record, self.event, self.visit)

    def _fill_from_same_event(self, column: str, sources: pd.DataFrame) -> None:
        keys = [self.record, *self.event]
        if self.visit and self._belongs_to_visit(column):
            self.rows[column] = _filled_within_visit(self.rows, sources, column, keys, self.visit)
        else:
            self.rows[column] = _filled(self.rows, sources, column, keys)

    def _fill_from_other_events(self, column: str, sources: pd.DataFrame) -> None:
        filled = _filled(self.rows, sources, column, [self.record])
        # The user is told of a borrowed value if it could have changed between the events.
        if column == "label" or self._belongs_to_visit(column):
            borrowers = self.rows[self.record][filled != self.rows[column]].unique()
            self.records_by_note[f"Took the {column} from another event for"] += list(borrowers)
        self.rows[column] = filled

    def _report_disagreements(self, column: str, sources: pd.DataFrame) -> None:
        """Add a fault or a note for each row that stayed empty because its sources disagree."""
        for row, name in _unresolved(self.rows, sources, column, self.record).items():
            if column in _DECISIVE:
                values = sources[column][sources[self.record] == name].drop_duplicates()
                choices = " or ".join(f"{value} (row {place})" for place, value in values.items())
                self.faults.append((row, f"the {column} of record {name} could be {choices}"))
            else:
                self.records_by_note[f"Left {column} empty, as the rows disagree, for"].append(name)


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
