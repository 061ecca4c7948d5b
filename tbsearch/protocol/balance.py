"""Checks that `protocol.balance=site` can be done."""

import inspect
from collections.abc import Iterable

from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.table import require_column
from tbsearch.errors import InputError
from trainables.catalogue import import_class, is_network


def check_balance(dataset: Dataset, models: Iterable[str]) -> None:
    """Raise `InputError` unless every site has both classes and every model takes weights."""
    require_column(dataset.source, dataset.rows, "site", "protocol.balance=site")
    counts = dataset.patients.groupby("site")["label"].agg(["size", "mean"])
    if faults := [
        f"  site {site} has only {'positive' if share else 'negative'} patients ({size:,.0f})"
        for site, size, share in counts[counts["mean"].isin((0, 1))].itertuples()
    ]:
        raise InputError(
            "\n".join(
                [
                    f"protocol.balance=site needs both classes at every site of {dataset.source}:",
                    *faults,
                    "No weights can part such a site from its label. Remove its rows, or merge it "
                    "with a site that records in the same way.",
                ]
            )
        )
    for name in sorted(models):
        if not (
            is_network(name)
            or "sample_weight" in inspect.signature(import_class(name).fit).parameters
        ):
            raise InputError(
                f"protocol.balance=site weights the training rows, but {name} takes no "
                "sample_weight. Leave it out with model.name=."
            )
