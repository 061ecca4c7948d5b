"""Writes and reads the folds as the table `splits.csv`, which `folds.file` can give to a run."""

from pathlib import Path

import pandas as pd

from tbsearch.base.progress import Listener
from tbsearch.config.settings import FoldSettings
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.table import parse_number, read_table
from tbsearch.errors import InputError, pluralize, refuse_faults
from tbsearch.protocol.newcomers import left_out_by, with_newcomers
from tbsearch.protocol.splits import (
    ALWAYS_TRAINS,
    Fold,
    Unseen,
    one_class_parts,
    recorded_at,
    require_level,
)

COLUMNS = ["outer_fold", "patient", "role", "inner_fold"]
UNSEEN_COLUMNS = {"device": "test_device", "site": "test_site"}
"""The optional columns that hold `Fold.unseen`: the device or the site that a fold tests."""
_FOLD_NUMBER_LIMIT = 100_000
"""A number from this one up is refused as the number of a fold."""


def splits_table(splits: list[Fold]) -> pd.DataFrame:
    """Return the table of `splits.csv`, with a row for each outer fold and patient."""
    rows: list[tuple[int, str, str, int | None]] = []
    for number, fold in enumerate(splits):
        rows += [(number, patient, "test", None) for patient in fold.test]
        rows += [
            (number, patient, "dev", None if inner == ALWAYS_TRAINS else inner)
            for patient, inner in fold.development.items()
        ]
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"inner_fold": "Int64"})
    for number, fold in enumerate(splits):
        if fold.unseen:
            column = UNSEEN_COLUMNS[fold.unseen.level]
            table.loc[table["outer_fold"] == number, column] = fold.unseen.name
    return table


def given_splits(
    path: Path, dataset: Dataset, folds: FoldSettings, seed: int, listener: Listener
) -> list[Fold]:
    """Return the folds of a splits file, with any patients whom it lacks dealt in."""
    splits = _read(path, dataset)
    placed: set[str] = set()
    for fold in splits:
        placed.update(fold.test, fold.development.index)
    newcomers = [patient for patient in dataset.patients.index if patient not in placed]
    splits = with_newcomers(splits, newcomers, dataset, seed)
    refuse_faults(path, one_class_parts(splits, dataset))
    if folds.kind == "device":
        require_level(dataset, "device", "folds.kind=device")
        if not left_out_by(splits, dataset, "device"):
            raise InputError(
                f"folds.kind=device: the folds of {path} do not each leave a device out. Give the "
                "splits.csv of a run that had folds.kind=device, or no folds.file."
            )
    if newcomers:
        listener.note(
            f"{path.name} lacks {pluralize(len(newcomers), 'patient')}, now dealt into its folds. "
            f"The other {len(placed):,} stay where they were."
        )
    return splits


def _read(path: Path, dataset: Dataset) -> list[Fold]:
    """Read and check a splits file. A patient may be missing from some outer folds."""
    table = read_table(path, COLUMNS)
    folds = _inner_folds_by_outer(path, table, dataset)
    if not folds:
        refuse_faults(path, ["none of its patients is in the manifest"])
    numbers = sorted(folds)
    if numbers != list(range(len(folds))):
        refuse_faults(path, [f"outer folds must count from 0 without gaps, but they are {numbers}"])
    splits = [_as_fold(folds[number]) for number in numbers]
    for level, column in UNSEEN_COLUMNS.items():
        if column in table:
            require_level(dataset, level, f"The column {column} of {path}")
            return _with_unseen(path, splits, table, level, dataset)
    return splits


def _inner_folds_by_outer(
    path: Path, table: pd.DataFrame, dataset: Dataset
) -> dict[int, dict[str, int | None]]:
    """Check each row. Return, by outer fold, each patient's inner fold: None if they are tested."""
    faults = []
    patients = dataset.patients
    folds: dict[int, dict[str, int | None]] = {}
    for row, outer_text, patient, role, inner_text in table[COLUMNS].itertuples():
        outer = _fold_number(outer_text)
        role = role.casefold()
        # All three spellings mean that the patient has no inner fold.
        inner = ALWAYS_TRAINS if inner_text in ("", "-1", "NA") else _fold_number(inner_text)
        if outer is None:
            faults.append(f"row {row}: outer_fold {outer_text!r} is not a whole number from 0")
        elif inner is None:
            faults.append(f"row {row}: inner_fold {inner_text!r} is not a whole number from 0")
        elif role not in ("test", "dev"):
            faults.append(f"row {row}: role {role!r} is not test or dev")
        elif patient not in patients.index:
            # A patient whom `data.on_error=skip` dropped is left out of the folds without a fault.
            was_skipped = patient in set(dataset.skipped.get("patient", ()))
            if not was_skipped:
                faults.append(f"row {row}: patient {patient!r} is not in the manifest")
        elif patient in folds.get(outer, {}):
            faults.append(f"row {row}: patient {patient} appears twice in outer fold {outer}")
        else:
            inner_folds = folds.setdefault(outer, {})
            inner_folds[patient] = None if role == "test" else inner
    refuse_faults(path, faults)
    return folds


def _as_fold(inner_folds: dict[str, int | None]) -> Fold:
    """Return an outer fold from each patient's inner fold, which is None if they are tested."""
    test = []
    development = {}
    for patient, inner in sorted(inner_folds.items()):
        if inner is None:
            test.append(patient)
        else:
            development[patient] = inner
    return Fold(test, pd.Series(development, dtype=int))


def _with_unseen(
    path: Path, splits: list[Fold], table: pd.DataFrame, level: str, dataset: Dataset
) -> list[Fold]:
    """Return the folds, each with the site or device that the table says it tests."""
    column = UNSEEN_COLUMNS[level]
    recorded = recorded_at(dataset, level)
    faults = []
    folds = []
    for number, names in table[column].groupby(table["outer_fold"].map(_fold_number)):
        name = names.iloc[0]
        if names.nunique() > 1 or name not in recorded:
            # The message points to the first row that differs, or else to the fold's first row.
            row = names.index[(names != name).argmax()]
            faults.append(
                f"row {row}: outer fold {number} needs one {column}, which the manifest has"
            )
        elif number < len(splits):  # `splits` lacks a last fold of only skipped patients.
            fold = splits[number]
            faults += [
                f"outer fold {number} tests patient {patient} on {level} {name}, but they have no "
                "clip from it"
                for patient in fold.test
                if not recorded[name][patient]
            ]
            # A development patient with clips only from the tested site or device has none to train
            # on, and is dropped from the fold.
            has_another = recorded.drop(columns=name).any(axis=1)[fold.development.index]
            folds.append(Fold(fold.test, fold.development[has_another], Unseen(level, name)))
    refuse_faults(path, faults)
    return folds


def _fold_number(text: str) -> int | None:
    """Return the number of a fold in a cell, or None if the cell does not hold one."""
    number = parse_number(text)
    if number is not None and number.is_integer() and 0 <= number < _FOLD_NUMBER_LIMIT:
        return int(number)
    return None
