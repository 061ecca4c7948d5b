"""Which cells mean positive and negative, and labels that are kept in a table of their own."""

import re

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


def label_key(text: str) -> str:
    """Return a label in the form in which it is compared."""
    number = parse_number(text)
    return re.sub(r"\s*,\s*", ",", text.casefold()) if number is None else f"{number:g}"


def label_values(
    source: object, cells: pd.Series, options: DataSettings, all_used: bool
) -> dict[str, int]:
    """Return 0 or 1 for each `label_key`. If `all_used`, a label that no row has is an error."""
    if not (options.positive or options.negative):
        return _LABELS
    if not (options.positive and options.negative):
        raise InputError("Give both data.positive and data.negative, or neither")
    present = set(map(label_key, cells.unique()))
    values = dict[str, int]()
    for label, side in enumerate(("negative", "positive")):
        for text in _rejoined(getattr(options, side), present):
            if all_used and label_key(text) not in present:
                # The nearest spelling is often the other class: "detected" and "not detected".
                listed = "; ".join(sorted(set(cells) - {""}))
                raise InputError(
                    f"data.{side}: no row of {source} has the label {text}. Its labels are: "
                    f"{listed:.500}."
                )
            if values.setdefault(label_key(text), label) != label:
                raise InputError(f"{text} is in both data.positive and data.negative")
    return values


def kinds_of_negative(cells: pd.Series, values: dict[str, int]) -> pd.Series:
    """Return each negative row's label in its first spelling, and "" for the other rows."""
    keys = cells.map(label_key)
    spelling = cells.groupby(keys).transform("first")
    return spelling.where(keys.map(values) == 0, "")


def unknown_label(text: str) -> str:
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
    key = patient_key if options.ids == "literal" else number_key
    table = table[(table["label"] != "") & (table["patient"] != "")]
    table = table.assign(key=table["patient"].map(key), value=table["label"].map(label_key))
    keys = cells["patient"].map(key)
    warnings = []
    visit = level_column(cells, options.levels.get("visit", ""))
    if "visit" in table and visit in cells:
        table["key"] += " " + table["visit"].map(key)
        keys = keys + " " + cells[visit].map(key)
    elif visit in cells:
        warnings.append(
            f"{options.labels.name} has no column {visit}, so a patient's label is given to all "
            "of their visits."
        )
    distinct = table.drop_duplicates(["key", "value"])
    first = distinct.drop_duplicates("key").reset_index().set_index("key")
    remedy = ", at the same visit"
    if "visit" not in table:
        remedy = "; if those are two visits, both tables need the column that data.visit names"
    refuse_faults(
        options.labels,
        [
            f"row {row.Index}: patient {row.patient} has the label {row.label} here, but "
            f"{first['label'][row.key]} in row {first['index'][row.key]}{remedy}"
            for row in distinct[distinct["key"].duplicated()].itertuples()
        ],
    )
    labels = keys.map(first["label"]).astype(object).fillna("")
    own = cells.get("label", labels)
    differs = (own != "") & (labels != "") & (own.map(label_key) != labels.map(label_key))
    faults = [
        (row, f"label is {own[row]}, but {labels[row]} in {options.labels.name}")
        for row in cells.index[differs]
    ]
    labels = labels.mask(labels == "", own)
    lacking = {
        f"no label in {options.labels.name}": cells["patient"][labels == ""],
        f"a label in {options.labels.name}, but no audio": first["patient"][
            ~first.index.isin(keys)
        ],
    }
    for what, people in lacking.items():
        if names := sorted(set(people)):
            when = " at some visit" if "visit" in table else ""
            found = f"Found {pluralize(len(names), 'patient')} with {what}{when}."
            warnings.append(naming(found, names))
    return labels, faults, warnings


def _rejoined(parts: tuple[str, ...], present: set[str]) -> list[str]:
    """Join again the parts of a label that was split at its own comma, as the cells show it."""
    labels = []
    start = 0
    while start < len(parts):
        stop = start + 1
        for end in range(start + 2, len(parts) + 1):
            each_is_a_label = all(label_key(part) in present for part in parts[start:end])
            if label_key(",".join(parts[start:end])) in present and not each_is_a_label:
                stop = end
        labels.append(",".join(parts[start:stop]))
        start = stop
    return labels
