"""The manifest: one row per cough or recording."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tbsearch.base.files import write_atomically
from tbsearch.config.settings import DataSettings
from tbsearch.data.levels import (
    ADDED_COLUMNS,
    COLUMN_OF_LEVEL,
    NEGATIVE,
    VISIT,
    levels_of,
    visit_ids,
)
from tbsearch.data.tables.ids import damaged, lookalikes, number_key, patient_key
from tbsearch.data.tables.labels import (
    joined_labels,
    kinds_of_negative,
    label_key,
    label_values,
    unknown_label,
)
from tbsearch.data.tables.manifest_columns import level_column, read_columns
from tbsearch.data.tables.paths import locate
from tbsearch.data.tables.redcap import is_redcap, one_row_per_file
from tbsearch.data.tables.table import HIDDEN, parse_number, require_column
from tbsearch.errors import InputError, pluralize

STRUCTURAL_COLUMNS = ("path", "start", "end", "patient", "label", "events", *ADDED_COLUMNS)
"""The columns that locate and label the audio. Every other column describes the visit."""
UNLABELLED = -1


class Fault(NamedTuple):
    """A problem with one row of a manifest."""

    row: int
    cause: str
    also_invalidates: tuple[int, ...] = ()
    """Other rows that cannot be trusted because of it."""


@dataclass(frozen=True)
class Manifest:
    """A parsed manifest, whose audio has not been opened yet."""

    source: Path
    rows: pd.DataFrame
    """The rows, by row number. Paths are absolute, `label` is a number, `end` may be infinite."""
    cells: pd.DataFrame
    """The same rows with labels and times as they were written."""
    faults: list[Fault]
    """The problems found so far, which are reported together with those in the audio."""
    left_out: dict[int, str] = field(default_factory=dict)
    """The label of each row that is neither `data.positive` nor `data.negative`."""
    warnings: list[str] = field(default_factory=list)
    options: DataSettings = field(default_factory=DataSettings)
    """How it was read, and how its audio is to be."""
    remedies: list[str] = field(default_factory=list)
    """Keys that may mend its faults, as sentences."""


@dataclass(frozen=True)
class Cells:
    """A manifest's text under the standard column names, with a row for each clip."""

    source: Path
    table: pd.DataFrame
    label_faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def with_labels(self, options: DataSettings) -> "Cells":
        """Return the cells with the labels of `data.labels`, if that is given."""
        if not options.labels:
            return self
        labels, faults, warnings = joined_labels(self.table, options)
        label_faults = self.label_faults + [Fault(*fault) for fault in faults]
        return Cells(
            self.source, self.table.assign(label=labels), label_faults, self.warnings + warnings
        )

    def manifest(
        self, labelled: bool | None, label_per_patient: bool, options: DataSettings
    ) -> Manifest:
        parsed = manifest_of(self.source, self.table.copy(), labelled, label_per_patient, options)
        faults = [] if labelled is False else self.label_faults
        warnings = self.warnings + parsed.warnings
        return replace(parsed, faults=faults + parsed.faults, warnings=warnings)


def read_manifest(
    path: Path,
    labelled: bool | None = True,
    label_per_patient: bool = True,
    options: DataSettings | None = None,
) -> Manifest:
    """Read a manifest, and collect the faults of its rows.

    Labels are required if `labelled` is True, ignored if False, and read where given if None.
    """
    options = options or DataSettings()
    return read_cells(path, bool(labelled), options).manifest(labelled, label_per_patient, options)


def read_cells(path: Path, needs_labels: bool, options: DataSettings) -> Cells:
    """Read a manifest's table, with the labels of `data.labels` if that is given."""
    required = ["path", "patient", "label"] if needs_labels else ["path"]
    own = options
    if options.labels:
        required = ["path", "patient"]
        own = options.model_copy(update={"label": None})
    table = read_columns(path, required, own)
    warnings = []
    faults: list[tuple[int, str]] = []
    if hidden := table.attrs.get(HIDDEN):
        warnings.append(
            f"Left out before all else: {pluralize(hidden, 'hidden row')} of {path.name}."
        )
    if options.strict and "patient" in table and is_redcap(table) and any(table["path"]):
        visit = options.levels.get("visit")
        table, faults, of_records = one_row_per_file(table, visit and level_column(table, visit))
        warnings += of_records
    return Cells(path, table, [Fault(*fault) for fault in faults], warnings).with_labels(options)


def manifest_of(
    path: Path,
    cells: pd.DataFrame,
    labelled: bool | None,
    label_per_patient: bool,
    options: DataSettings,
) -> Manifest:
    """Build a manifest from text cells whose paths are relative to the folder of `path`."""
    warnings = []
    if "patient" not in cells:
        warnings.append(
            f"{path.name} has no column patient, so each file counts as one person. If people have "
            "several files, that is a leak: name their column with data.patient=NAME."
        )
        cells["patient"] = cells["path"]
    for column in {"path", "events"} & set(cells):
        located, moved = locate(path.absolute().parent, set(cells[column]))
        warnings += [warning for warning in moved if warning not in warnings]
        cells[column] = [located[text] for text in cells[column]]

    rows = cells.assign(label=UNLABELLED)
    faults: list[Fault] = []
    left_out = {}
    names = {"site"} & set(cells)
    for level, name in _level_columns(path, cells, options).items():
        rows[COLUMN_OF_LEVEL[level]] = cells[name]
        names.add(name)
    if labelled is not False and "label" in cells:
        known = label_values(options.labels or path, cells["label"], options, bool(labelled))
        rows["label"] = [known.get(label_key(text), UNLABELLED) for text in cells["label"]]
        unknown = cells["label"][(rows["label"] < 0) & ((cells["label"] != "") | bool(labelled))]
        if options.positive:
            left_out = unknown.to_dict()
            rows = rows.drop(unknown.index)
            if list(known.values()).count(0) > 1:
                rows[NEGATIVE] = kinds_of_negative(cells["label"][rows.index], known)
        else:
            for row, text in unknown.items():
                absent = f"patient {cells['patient'][row]} has no label in {options.labels}"
                if VISIT in rows:
                    absent += f" for the visit {rows[VISIT][row]}"
                faults.append(
                    Fault(row, absent if options.labels and not text else unknown_label(text))
                )

    for column in ("path", "patient", *sorted(names)):
        faults += [Fault(row, f"{column} is empty") for row in rows.index[rows[column] == ""]]
    rows["start"] = _times(rows, "start", 0.0, faults)
    rows["end"] = _times(rows, "end", math.inf, faults)
    for row, start, end in rows.loc[rows["end"] <= rows["start"], ["start", "end"]].itertuples():
        faults.append(Fault(row, f"end ({end:g} s) is not after start ({start:g} s)"))

    literal = options.ids == "literal" or not options.strict or labelled is False
    for column in sorted(names):
        spelt_alike = rows.groupby(column).groups
        for row, cause in lookalikes(rows[column], literal):
            faults.append(Fault(row, cause, tuple(spelt_alike[rows[column][row]])))
    of_patients = lookalikes(rows["patient"], literal) + (
        [] if literal else damaged(rows["patient"])
    )
    remedies = []
    both_labels = visit_conflicts(rows[rows["label"] >= 0], "label") if label_per_patient else []
    if VISIT in rows:
        visits = visit_ids(levels_of(rows))
        rows_of = visits.groupby(visits).groups
        faults += [Fault(row, cause, tuple(rows_of[visits[row]])) for row, cause in both_labels]
    elif both_labels:
        of_patients += both_labels
        remedies.append(
            "If people were seen more than once, name the column that tells their visits apart: "
            "data.visit=NAME. Do not give each visit its own id, or one person will be both "
            "trained on and tested on."
        )
    if of_patients:
        keys = rows["patient"].map(patient_key if literal else number_key)
        people = keys.groupby(keys).groups
        faults += [Fault(row, cause, tuple(people[keys[row]])) for row, cause in of_patients]
    if len(repeats := rows.index[rows.duplicated(["path", "start", "end", "patient"])]):
        warnings.append(
            f"{pluralize(len(repeats), 'row')} of {path.name}, from row {repeats[0]} on, "
            "only repeat the audio of an earlier row. Different coughs need a start and an end."
        )
    return Manifest(path, rows, cells, faults, left_out, warnings, options, remedies)


def _level_columns(path: Path, cells: pd.DataFrame, options: DataSettings) -> dict[str, str]:
    """Return the table's spelling of the columns that `data.visit` and its like name."""
    columns: dict[str, str] = {}
    for level, asked in options.levels.items():
        name = level_column(cells, require_column(path, cells, asked, f"data.{level}"))
        if name in STRUCTURAL_COLUMNS or name in columns.values():
            raise InputError(f"data.{level}={asked}: that column already has another role")
        columns[level] = name
    return columns


def write_manifest(path: Path, table: pd.DataFrame) -> None:
    """Write a manifest as CSV, with its absolute paths made relative to the new file."""
    folder = path.absolute().parent.resolve()

    def relative(file: str) -> str:
        if not file:
            return ""
        # A link to the file itself is kept, but `..` must climb real folders.
        real = Path(file).parent.resolve() / Path(file).name
        if real.drive != folder.drive:  # On Windows, no relative path leads to another drive.
            return real.as_posix()
        return Path(os.path.relpath(real, folder)).as_posix()

    for column in {"path", "events"} & set(table):
        table = table.assign(
            **{column: table[column].map({f: relative(f) for f in set(table[column])})}
        )
    write_atomically(path, table.to_csv(index=False))


def conflicts(rows: pd.DataFrame, column: str) -> list[tuple[int, str]]:
    """Return (row, message) wherever a patient's `column` takes a value unlike their first."""
    return visit_conflicts(rows[["patient", column]], column)


def visit_conflicts(rows: pd.DataFrame, column: str) -> list[tuple[int, str]]:
    """Return (row, message) wherever a visit's `column` takes a value unlike its first."""
    first: dict[tuple[str, str], tuple[int, object]] = {}
    faults = []
    table = rows[["patient", column]].assign(**{VISIT: rows.get(VISIT, "")})
    for row, patient, value, visit in table.drop_duplicates().itertuples():
        earlier, known = first.setdefault((patient, visit), (row, value))
        if patient and known != value:
            cause = f"patient {patient} has {column} {value} here but {known} in row {earlier}"
            faults.append((row, f"{cause}, at the same visit" if visit else cause))
    return faults


def _times(
    rows: pd.DataFrame, column: str, default: float, faults: list[Fault]
) -> list[float] | float:
    if column not in rows:
        return default
    times = []
    for row, text in rows[column].items():
        seconds = parse_number(text) if text else default
        if seconds is None or seconds < 0:
            faults.append(Fault(row, f"{column} {text!r} is not a time in seconds from 0"))
            seconds = default
        times.append(seconds)
    return times
