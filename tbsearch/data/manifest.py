"""The manifest: one row per cough or recording."""

import math
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tbsearch.data.table import parse_number, read_table

_LABELS = {
    **dict.fromkeys(["1", "1.0", "1,0", "yes", "true", "pos", "positive", "tb"], 1),
    **dict.fromkeys(["0", "0.0", "0,0", "no", "false", "neg", "negative", "ntb"], 0),
}
STRUCTURAL_COLUMNS = ("path", "start", "end", "patient", "label", "events")
"""Every other column describes the patient."""


@dataclass(frozen=True)
class Manifest:
    path: Path
    rows: pd.DataFrame
    """Indexed by row number. `path` is absolute, `label` is 0 or 1, and `end` may be infinite."""
    faults: list[tuple[int, str]]
    """What is wrong, by row number. They are reported together with faults in the audio."""


def read_manifest(path: Path, labelled: bool = True, label_per_patient: bool = True) -> Manifest:
    """Pre-training data may lack labels, or give one patient both."""
    rows = read_table(path, ["path", "patient", "label"] if labelled else ["path"])
    faults: list[tuple[int, str]] = []
    if "patient" not in rows:
        rows["patient"] = rows["path"]
    for column in [name for name in ("path", "patient", "site") if name in rows]:
        faults += [(row, f"{column} is empty") for row in rows.index[rows[column] == ""]]
    folder = path.absolute().parent
    located = {text: _locate(folder, text) for text in set(rows["path"])}
    rows["path"] = [located[text] for text in rows["path"]]
    rows["label"] = _labels(rows["label"], faults) if labelled else 0
    rows["start"] = _times(rows, "start", 0.0, faults)
    rows["end"] = _times(rows, "end", math.inf, faults)
    for row, start, end in rows.loc[rows["end"] <= rows["start"], ["start", "end"]].itertuples():
        faults.append((row, f"end ({end:g} s) is not after start ({start:g} s)"))
    faults += _lookalikes(rows["patient"])
    if label_per_patient:
        faults += conflicts(rows[rows["label"] >= 0], "label")
    return Manifest(path, rows, faults)


def patient_key(patient: str) -> str:
    """What stays of an id when case and spacing are ignored."""
    return "".join(patient.casefold().split())


def conflicts(rows: pd.DataFrame, column: str) -> list[tuple[int, str]]:
    """The first row at which each patient's `column` differs from their earlier rows."""
    first: dict[str, tuple[int, object]] = {}
    faults = []
    distinct = rows[["patient", column]].drop_duplicates()
    for row, patient, value in distinct.itertuples():
        earlier, known = first.setdefault(patient, (row, value))
        if patient and known != value:
            cause = f"patient {patient} has {column} {value} here but {known} in row {earlier}"
            faults.append((row, cause))
    return faults


def _locate(folder: Path, text: str) -> str:
    """The file meant, allowing for Windows separators and the way macOS stores accents."""
    if not text:
        return ""
    slashed = text.replace("\\", "/")
    spellings = dict.fromkeys([slashed, text, unicodedata.normalize("NFD", slashed)])
    paths = [folder / spelling for spelling in spellings]
    return str(next((path for path in paths if len(paths) > 1 and path.exists()), paths[0]))


def _labels(cells: pd.Series, faults: list[tuple[int, str]]) -> list[int]:
    labels = [_LABELS.get(text.casefold(), -1) for text in cells]
    faults += [
        (row, f"label {text!r} is not one of 0/1, no/yes, false/true, neg/pos, NTB/TB")
        for (row, text), label in zip(cells.items(), labels, strict=True)
        if label < 0
    ]
    return labels


def _times(
    rows: pd.DataFrame, column: str, default: float, faults: list[tuple[int, str]]
) -> list[float] | float:
    if column not in rows:
        return default
    times = []
    for row, text in rows[column].items():
        seconds = parse_number(text) if text else default
        if seconds is None or seconds < 0:
            faults.append((row, f"{column} {text!r} is not a time in seconds from 0"))
            seconds = default
        times.append(seconds)
    return times


def _lookalikes(patients: pd.Series) -> list[tuple[int, str]]:
    """One person under two spellings could be trained on and tested on."""
    first: dict[str, tuple[int, str]] = {}
    faults = []
    for row, patient in patients.drop_duplicates().items():
        earlier, spelling = first.setdefault(patient_key(patient), (row, patient))
        if spelling != patient:
            cause = f"patient {patient!r} differs only in case or spacing from {spelling!r}"
            faults.append((row, f"{cause} in row {earlier}"))
    return faults
