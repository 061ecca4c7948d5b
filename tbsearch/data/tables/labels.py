"""Which cells mean positive and negative, and labels that are kept in a table of their own."""

import re
from pathlib import Path

import pandas as pd

from tbsearch.config.settings import DataSettings
from tbsearch.data.tables.ids import number_key, patient_key
from tbsearch.data.tables.manifest_columns import level_column, read_label_columns
from tbsearch.data.tables.table import parse_number
from tbsearch.errors import InputError, naming, pluralize, refuse_faults

_LABELS = {
    **dict.fromkeys(["1", "yes", "true", "pos", "positive", "tb"], 1),
    **dict.fromkeys(["0", "no", "false", "neg", "negative", "ntb"], 0),
}
"""The labels that are understood without `data.positive` and `data.negative`."""


def label_key(text: str) -> str:
    """Return a label in the form in which it is compared.

    1.0 becomes 1. Words are put in lower case. Spaces around commas are dropped, because they are
    lost when `data.positive` or `data.negative` is split into a list.
    """
    number = parse_number(text)
    if number is not None:
        return f"{number:g}"
    return re.sub(r"\s*,\s*", ",", text.casefold())


def label_values(
    source: object, cells: pd.Series, options: DataSettings, all_used: bool
) -> dict[str, int]:
    """Return 0 or 1 for the `label_key` of each label that means negative or positive.

    `cells` are the rows' labels, and `source` is their file, for messages. If `all_used`, it is an
    error for `data.positive` or `data.negative` to name a label that no row has.
    """
    if not (options.positive or options.negative):
        return _LABELS
    if not (options.positive and options.negative):
        raise InputError("Give both data.positive and data.negative, or neither")
    present = set(map(label_key, cells.unique()))
    values: dict[str, int] = {}
    for label, side in enumerate(("negative", "positive")):
        for text in _rejoined(getattr(options, side), present):
            if all_used and label_key(text) not in present:
                # No spelling is suggested, since the nearest one is often the other class, as with
                # "detected" and "not detected".
                listed = "; ".join(sorted(set(cells) - {""}))
                raise InputError(
                    f"data.{side}: no row of {source} has the label {text}. Its labels are: "
                    f"{listed:.500}."
                )
            if values.setdefault(label_key(text), label) != label:
                raise InputError(f"{text} is in both data.positive and data.negative")
    return values


def kinds_of_negative(cells: pd.Series, values: dict[str, int]) -> pd.Series:
    """Return each negative row's label in its first spelling, and "" for the other rows.

    `values` is what `label_values` returns.
    """
    keys = cells.map(label_key)
    spelling = cells.groupby(keys).transform("first")
    return spelling.where(keys.map(values) == 0, "")


def unknown_label(text: str) -> str:
    """Return the message for a label that is none of the usual ones."""
    return (
        f"label {text!r} is not one of 0/1, no/yes, false/true, neg/pos, NTB/TB; "
        "name your own with data.positive and data.negative"
    )


def joined_labels(
    cells: pd.DataFrame, options: DataSettings
) -> tuple[pd.Series, list[tuple[int, str]], list[str]]:
    """Return each row's label from `data.labels`, with faults as (row, message), and warnings.

    Ids match whatever their case and leading zeros, and so do visits if both tables have them. The
    label is empty for a patient who has none.
    """
    assert options.labels
    table = read_label_columns(options)
    key_of = patient_key if options.ids == "literal" else number_key
    table = table[(table["label"] != "") & (table["patient"] != "")]
    # Rows are joined by `key`, which stands for the patient and any visit. Labels are compared by
    # `value`. `keys` has the key of each row of the manifest.
    table = table.assign(key=table["patient"].map(key_of), value=table["label"].map(label_key))
    keys = cells["patient"].map(key_of)
    warnings = []
    visit = level_column(cells, options.levels.get("visit", ""))
    if "visit" in table and visit in cells:
        table["key"] += " " + table["visit"].map(key_of)
        keys = keys + " " + cells[visit].map(key_of)
    elif visit in cells:
        warnings.append(
            f"{options.labels.name} has no column {visit}, so a patient's label is given to all "
            "of their visits."
        )
    by_key = _one_row_per_key(options.labels, table)
    labels = keys.map(by_key["label"]).astype(object).fillna("")

    # The manifest may have labels too. They must agree with the table's, and they fill its gaps.
    # If it has none, the table's labels are compared with themselves, which changes nothing.
    in_manifest = cells.get("label", labels)
    in_both = (in_manifest != "") & (labels != "")
    differs = in_both & (in_manifest.map(label_key) != labels.map(label_key))
    faults = [
        (row, f"label is {in_manifest[row]}, but {labels[row]} in {options.labels.name}")
        for row in cells.index[differs]
    ]
    labels = labels.mask(labels == "", in_manifest)

    without_label = cells["patient"][labels == ""]
    without_audio = by_key["patient"][~by_key.index.isin(keys)]
    unmatched = {
        f"no label in {options.labels.name}": without_label,
        f"a label in {options.labels.name}, but no audio": without_audio,
    }
    when = " at some visit" if "visit" in table else ""
    for what, people in unmatched.items():
        if names := sorted(set(people)):
            warning = f"Found {pluralize(len(names), 'patient')} with {what}{when}."
            warnings.append(naming(warning, names))
    return labels, faults, warnings


def _one_row_per_key(source: Path, table: pd.DataFrame) -> pd.DataFrame:
    """Return the first row of each `key` in a table of labels. Raise if a key has two labels.

    `table` must have the columns `key` and `value` that `joined_labels` adds.
    """
    distinct = table.drop_duplicates(["key", "value"])
    # `reset_index` keeps the row numbers, as the column `index`.
    first = distinct.drop_duplicates("key").reset_index().set_index("key")
    if "visit" in table:
        remark = ", at the same visit"
    else:
        remark = "; if those are two visits, both tables need the column that data.visit names"
    contradicting = distinct[distinct["key"].duplicated()]
    faults = [
        f"row {row.Index}: patient {row.patient} has the label {row.label} here, but "
        f"{first['label'][row.key]} in row {first['index'][row.key]}{remark}"
        for row in contradicting.itertuples()
    ]
    refuse_faults(source, faults)
    return first


def _rejoined(parts: tuple[str, ...], present: set[str]) -> list[str]:
    """Return the labels that a key such as `data.positive` lists.

    The key's value was split at commas, but a label may hold a comma itself. So neighbouring parts
    are joined if together they are a label that is `present`, unless each part is one too.
    """
    labels = []
    start = 0
    while start < len(parts):
        # The next label is the longest run of parts that may be joined, or else this part alone.
        stop = start + 1
        for end in range(start + 2, len(parts) + 1):
            each_is_a_label = all(label_key(part) in present for part in parts[start:end])
            if label_key(",".join(parts[start:end])) in present and not each_is_a_label:
                stop = end
        labels.append(",".join(parts[start:stop]))
        start = stop
    return labels
