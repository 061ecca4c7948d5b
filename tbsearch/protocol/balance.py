"""Checks that `protocol.balance` can be done.

That key weights the training rows so that every site, or every device, has the same share of
positives. A model then gains nothing by recognising one. `level` is `site` or `device`.
"""

import inspect
from collections.abc import Iterable

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import visit_ids
from tbsearch.errors import InputError
from tbsearch.protocol.splits import require_level
from trainables.catalogue import import_class, is_network


def check_balance(dataset: Dataset, level: str, models: Iterable[str]) -> None:
    """Raise `InputError` unless every model takes weights, and no visit is left without weight.

    A site or device with one class gets no weight. Each of its visits must then also have an exam
    at a site or on a device that has both classes.
    """
    require_level(dataset, level, f"protocol.balance={level}")
    exams = dataset.exams
    one_class = _with_one_class(dataset, level)
    has_no_weight = exams[level].isin(one_class.index)
    visit_has_no_weight = has_no_weight.groupby(visit_ids(exams)).transform("all")
    if visit_has_no_weight.any():
        # Only the sites or devices that recorded such a visit are named.
        at_fault = sorted(set(exams[level][visit_has_no_weight]))
        lines = [
            f"protocol.balance={level} needs both classes at every {level} of {dataset.source}:",
            *(f"  {description}" for description in one_class[at_fault]),
            f"No weights can part such a {level} from its label. Remove its rows, or merge "
            f"it with a {level} that records in the same way.",
        ]
        raise InputError("\n".join(lines))
    for name in sorted(models):
        if not _takes_weights(name):
            raise InputError(
                f"protocol.balance={level} weights the training rows, but {name} takes no "
                "sample_weight. Leave it out with model.name=."
            )


def balance_warnings(dataset: Dataset, level: str) -> list[str]:
    """Return a warning if some sites or devices have one class, and so are not learnt from."""
    one_class = _with_one_class(dataset, level)
    if one_class.empty:
        return []
    # The format `.300` cuts a long list off after 300 characters.
    return [
        f"Under protocol.balance={level}, {' and '.join(one_class):.300}. Those clips get no "
        f"weight in training or thresholds. They are still tested: read the AUC within {level}s."
    ]


def _takes_weights(model: str) -> bool:
    """Return whether a model can weight its rows. Every network can, through its loss."""
    if is_network(model):
        return True
    return "sample_weight" in inspect.signature(import_class(model).fit).parameters


def _with_one_class(dataset: Dataset, level: str) -> pd.Series:
    """Return, by name, a description of each site or device whose exams all have one label."""
    descriptions = {}
    for name, exams in dataset.exams.groupby(level):
        if exams["label"].nunique() == 1:
            label = "positive" if exams["label"].iloc[0] else "negative"
            patients = exams["patient"].nunique()
            descriptions[name] = f"{level} {name} has only {label} patients ({patients:,})"
    return pd.Series(descriptions, dtype=object)
