"""Splits as a table: `splits.csv`."""

from pathlib import Path

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.table import parse_number, read_table
from tbsearch.errors import refuse_faults
from tbsearch.protocol.splits import ALWAYS_TRAINS, Fold, one_class_parts

COLUMNS = ["outer_fold", "patient", "role", "inner_fold"]


def splits_table(splits: list[Fold]) -> pd.DataFrame:
    """Return the table of `splits.csv`, with a row for each outer fold and patient."""
    rows: list[tuple[int, str, str, int | None]] = []
    for number, fold in enumerate(splits):
        rows += [(number, patient, "test", None) for patient in fold.test]
        rows += [
            (number, patient, "dev", None if inner == ALWAYS_TRAINS else inner)
            for patient, inner in fold.development.items()
        ]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"inner_fold": "Int64"})


def read_splits(path: Path, dataset: Dataset) -> list[Fold]:
    """Read and check a splits file. A patient may be missing from some outer folds, not all."""
    faults, patients = [], dataset.patients
    folds: dict[int, dict[str, int | None]] = {}
    for row, outer_text, patient, role, inner_text in read_table(path, COLUMNS)[
        COLUMNS
    ].itertuples():
        outer, role = _fold_number(outer_text), role.casefold()
        inner = ALWAYS_TRAINS if inner_text in ("", "-1", "NA") else _fold_number(inner_text)
        if outer is None or inner is None:
            name, text = ("outer_fold", outer_text) if outer is None else ("inner_fold", inner_text)
            faults.append(f"row {row}: {name} {text!r} is not a whole number from 0")
        elif role not in ("test", "dev"):
            faults.append(f"row {row}: role {role!r} is not test or dev")
        elif patient not in patients.index:
            if patient in set(dataset.skipped.get("patient", ())):
                continue
            faults.append(f"row {row}: patient {patient!r} is not in the manifest")
        elif patient in folds.setdefault(outer, {}):
            faults.append(f"row {row}: patient {patient} appears twice in outer fold {outer}")
        else:
            folds[outer][patient] = None if role == "test" else inner
    refuse_faults(path, faults)
    placed = {patient for members in folds.values() for patient in members}
    faults += [
        f"patient {p} of the manifest is in no fold" for p in patients.index if p not in placed
    ]
    if sorted(folds) != list(range(len(folds))):
        faults.append(f"outer folds must count from 0 without gaps, but they are {sorted(folds)}")
    refuse_faults(path, faults)
    splits = [
        Fold(
            sorted(patient for patient, inner in members.items() if inner is None),
            pd.Series({p: k for p, k in sorted(members.items()) if k is not None}, dtype=int),
        )
        for _, members in sorted(folds.items())
    ]
    refuse_faults(path, one_class_parts(splits, dataset))
    return splits


def _fold_number(text: str) -> int | None:
    number = parse_number(text)
    return int(number) if number is not None and number.is_integer() and 0 <= number < 1e5 else None
