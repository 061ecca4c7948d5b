"""The manifest: one row per cough or recording.

It is read in two steps. `read_cells` gives its text under standard column names, as `Cells`.
`Cells.manifest` parses and checks that text, and gives a `Manifest`.

`options` are the `data.*` keys. `options.strict` is false only for runs of format 1, which must go
on reading their files without the later checks and conversions.
"""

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
"""The `label` of a row that has none, or whose label is unknown or ignored."""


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
    """The rows, by row number. Paths are absolute, `label` is 0, 1 or `UNLABELLED`, and times are
    in seconds. An infinite `end` means the end of the file."""
    cells: pd.DataFrame
    """The rows with labels and times still as text, including the rows that are `left_out`."""
    faults: list[Fault]
    """The problems found so far, which are reported together with those in the audio."""
    left_out: dict[int, str] = field(default_factory=dict)
    """By row number, each label that is neither `data.positive` nor `data.negative`. Such rows are
    not in `rows`."""
    warnings: list[str] = field(default_factory=list)
    options: DataSettings = field(default_factory=DataSettings)
    """The keys with which it was read, and with which its audio will be read."""
    remedies: list[str] = field(default_factory=list)
    """Sentences of advice that are shown below its faults, each naming a key that may mend them."""


@dataclass(frozen=True)
class Cells:
    """A manifest's text under the standard column names, with a row for each clip."""

    source: Path
    table: pd.DataFrame
    label_faults: list[Fault] = field(default_factory=list)
    """The faults found in filling in a REDCap export and in joining `data.labels`. They are dropped
    if labels are ignored."""
    warnings: list[str] = field(default_factory=list)

    def with_labels(self, options: DataSettings) -> "Cells":
        """Return the cells with the labels of `data.labels`, if that is given."""
        if not options.labels:
            return self
        labels, faults, warnings = joined_labels(self.table, options)
        label_faults = self.label_faults + [Fault(*fault) for fault in faults]
        table = self.table.assign(label=labels)
        return Cells(self.source, table, label_faults, self.warnings + warnings)

    def manifest(
        self, labelled: bool | None, label_per_patient: bool, options: DataSettings
    ) -> Manifest:
        """Parse the cells. The arguments are as for `read_manifest`."""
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

    With `label_per_patient`, all rows of a patient, or of a visit, must have the same label. That
    holds for a diagnosis, but not for detection, where a label says whether a recording has a
    cough.
    """
    options = options or DataSettings()
    cells = read_cells(path, needs_labels=bool(labelled), options=options)
    return cells.manifest(labelled, label_per_patient, options)


def read_cells(path: Path, needs_labels: bool, options: DataSettings) -> Cells:
    """Read a manifest's table, with the labels of `data.labels` if that is given."""
    if options.labels:
        # `data.label` then names a column of the table of labels, and not of the manifest.
        without_label = options.model_copy(update={"label": None})
        table = read_columns(path, ["path", "patient"], without_label)
    else:
        required = ["path", "patient", "label"] if needs_labels else ["path"]
        table = read_columns(path, required, options)
    warnings = []
    faults: list[tuple[int, str]] = []
    if hidden := table.attrs.get(HIDDEN):
        warnings.append(
            f"Left out before all else: {pluralize(hidden, 'hidden row')} of {path.name}."
        )
    # REDCap, a tool for collecting study data, exports a patient's label and files on separate
    # rows. They can be joined only if there is a column of patients, and some row has a file.
    can_be_joined = "patient" in table and any(table["path"])
    if options.strict and is_redcap(table) and can_be_joined:
        visit = options.levels.get("visit")
        visit_column = level_column(table, visit) if visit else None
        table, faults, redcap_warnings = one_row_per_file(table, visit_column)
        warnings += redcap_warnings
    cells = Cells(path, table, [Fault(*fault) for fault in faults], warnings)
    return cells.with_labels(options)


def manifest_of(
    path: Path,
    cells: pd.DataFrame,
    labelled: bool | None,
    label_per_patient: bool,
    options: DataSettings,
) -> Manifest:
    """Build a manifest from text cells whose paths are relative to the folder of `path`.

    `cells` is changed in place. `labelled` and `label_per_patient` are as for `read_manifest`.
    """
    warnings = _fill_in_patients_and_paths(path, cells)
    rows = cells.assign(label=UNLABELLED)
    level_columns = _level_columns(path, cells, options)
    for level, name in level_columns.items():
        rows[COLUMN_OF_LEVEL[level]] = cells[name]
    # These columns sort the rows into groups, so each cell must be filled and spelt consistently.
    group_columns = set(level_columns.values())
    if "site" in cells:
        group_columns.add("site")

    faults: list[Fault] = []
    left_out: dict[int, str] = {}
    if labelled is not False and "label" in cells:
        rows, left_out, faults = _with_labels(path, rows, cells, bool(labelled), options)

    for column in ("path", "patient", *sorted(group_columns)):
        faults += [Fault(row, f"{column} is empty") for row in rows.index[rows[column] == ""]]
    rows["start"] = _times(rows, "start", 0.0, faults)
    rows["end"] = _times(rows, "end", math.inf, faults)
    for row, start, end in rows.loc[rows["end"] <= rows["start"], ["start", "end"]].itertuples():
        faults.append(Fault(row, f"end ({end:g} s) is not after start ({start:g} s)"))

    # Literal ids are taken as written: 007 and 7 are then two ids, and none is checked for damage
    # by a spreadsheet. Differences only of case or spacing are faults either way. Ids are also
    # literal if labels are ignored, as for bare audio files, whose ids come from their names.
    literal = options.ids == "literal" or not options.strict or labelled is False
    for column in sorted(group_columns):
        faults += _faults_of_groups(lookalikes(rows[column], literal), rows[column])
    patient_faults, remedies = _patient_faults(rows, literal, label_per_patient)
    faults += patient_faults

    repeats = rows.index[rows.duplicated(["path", "start", "end", "patient"])]
    if len(repeats):
        warnings.append(
            f"{pluralize(len(repeats), 'row')} of {path.name}, from row {repeats[0]} on, "
            "only repeat the audio of an earlier row. Different coughs need a start and an end."
        )
    return Manifest(path, rows, cells, faults, left_out, warnings, options, remedies)


def _fill_in_patients_and_paths(path: Path, cells: pd.DataFrame) -> list[str]:
    """Give `cells` a column `patient` and absolute paths, in place. Return the warnings."""
    warnings = []
    if "patient" not in cells:
        warnings.append(
            f"{path.name} has no column patient, so each file counts as one person. If people have "
            "several files, that is a leak: name their column with data.patient=NAME."
        )
        cells["patient"] = cells["path"]
    for column in cells.columns.intersection(["path", "events"]):
        located, drive_warnings = locate(path.absolute().parent, set(cells[column]))
        warnings += [warning for warning in drive_warnings if warning not in warnings]
        cells[column] = [located[text] for text in cells[column]]
    return warnings


def _with_labels(
    path: Path, rows: pd.DataFrame, cells: pd.DataFrame, required: bool, options: DataSettings
) -> tuple[pd.DataFrame, dict[int, str], list[Fault]]:
    """Return the rows with numbers as labels, the labels of the rows left out, and the faults.

    A row with an unknown label is left out if the user has named the labels, and is otherwise a
    fault. An empty label counts as unknown only if labels are `required`.
    """
    texts = cells["label"]
    # The first argument is the file that the labels came from, for messages.
    values = label_values(options.labels or path, texts, options, all_used=required)
    rows["label"] = [values.get(label_key(text), UNLABELLED) for text in texts]
    is_unknown = rows["label"] == UNLABELLED
    if not required:
        is_unknown &= texts != ""
    unknown = texts[is_unknown]

    # The user has named the labels, with `data.positive` and `data.negative`.
    if options.positive:
        rows = rows.drop(unknown.index)
        # If several labels mean negative, a further column keeps which of them each row has.
        if list(values.values()).count(0) > 1:
            rows[NEGATIVE] = kinds_of_negative(texts[rows.index], values)
        return rows, unknown.to_dict(), []

    faults = []
    for row, text in unknown.items():
        if options.labels and not text:
            cause = f"patient {cells['patient'][row]} has no label in {options.labels}"
            if VISIT in rows:
                cause += f" for the visit {rows[VISIT][row]}"
        else:
            cause = unknown_label(text)
        faults.append(Fault(row, cause))
    return rows, {}, faults


def _patient_faults(
    rows: pd.DataFrame, literal: bool, label_per_patient: bool
) -> tuple[list[Fault], list[str]]:
    """Return the faults of doubtful ids and of contradictory labels, and any remedies.

    `literal` says that ids are taken as written. `label_per_patient` is as for `read_manifest`.
    """
    patient_problems = lookalikes(rows["patient"], literal)
    if not literal:
        patient_problems += damaged(rows["patient"])
    label_conflicts = []
    if label_per_patient:
        label_conflicts = visit_conflicts(rows[rows["label"] != UNLABELLED], "label")

    faults: list[Fault] = []
    remedies = []
    if VISIT in rows:
        # With visits, contradictory labels invalidate only that visit, and not the whole patient.
        faults += _faults_of_groups(label_conflicts, visit_ids(levels_of(rows)))
    elif label_conflicts:
        patient_problems += label_conflicts
        remedies.append(
            "If people were seen more than once, name the column that tells their visits apart: "
            "data.visit=NAME. Do not give each visit its own id, or one person will be both "
            "trained on and tested on."
        )
    if patient_problems:
        # The keys join all spellings of an id, so that the rows of every spelling are invalidated.
        people = rows["patient"].map(patient_key if literal else number_key)
        faults += _faults_of_groups(patient_problems, people)
    return faults, remedies


def _faults_of_groups(causes: list[tuple[int, str]], group_of_row: pd.Series) -> list[Fault]:
    """Return a fault for each (row, message), which invalidates all rows of that row's group."""
    rows_of_group = group_of_row.groupby(group_of_row).groups
    return [Fault(row, cause, tuple(rows_of_group[group_of_row[row]])) for row, cause in causes]


def _level_columns(path: Path, cells: pd.DataFrame, options: DataSettings) -> dict[str, str]:
    """Return the column that each of `data.visit`, `data.device` and `data.sound` names, if given.

    The result's keys are the levels: `visit`, `device` and `sound`.
    """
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
        # Links among the folders are resolved, since `..` leads to a folder's real parent. If the
        # file itself is a link, that link is kept.
        real = Path(file).parent.resolve() / Path(file).name
        if real.drive != folder.drive:  # On Windows, no relative path leads to another drive.
            return real.as_posix()
        return Path(os.path.relpath(real, folder)).as_posix()

    for column in {"path", "events"} & set(table):
        relative_paths = {file: relative(file) for file in set(table[column])}
        table = table.assign(**{column: table[column].map(relative_paths)})
    write_atomically(path, table.to_csv(index=False))


def conflicts(rows: pd.DataFrame, column: str) -> list[tuple[int, str]]:
    """Return (row, message) wherever a patient's `column` takes a value unlike their first."""
    # Without the column of visits, all of a patient's rows count as one visit.
    return visit_conflicts(rows[["patient", column]], column)


def visit_conflicts(rows: pd.DataFrame, column: str) -> list[tuple[int, str]]:
    """Return (row, message) wherever a visit's `column` takes a value unlike its first."""
    # For each (patient, visit), this has the number and the value of its first row.
    first: dict[tuple[str, str], tuple[int, object]] = {}
    faults = []
    table = rows[["patient", column]].assign(**{VISIT: rows.get(VISIT, "")})
    for row, patient, value, visit in table.drop_duplicates().itertuples():
        first_row, first_value = first.setdefault((patient, visit), (row, value))
        # Rows without a patient are not one person's, and have a fault of their own.
        if patient and first_value != value:
            cause = (
                f"patient {patient} has {column} {value} here but {first_value} in row {first_row}"
            )
            faults.append((row, f"{cause}, at the same visit" if visit else cause))
    return faults


def _times(
    rows: pd.DataFrame, column: str, default: float, faults: list[Fault]
) -> list[float] | float:
    """Return a column's times in seconds, with `default` for gaps. Add bad cells to `faults`.

    If there is no such column, return `default` alone, which pandas assigns to every row.
    """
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
