"""Runs the importer for one kind of dataset."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from tbsearch.base.outputs import refuse_overwriting
from tbsearch.base.progress import Listener
from tbsearch.config.settings import LEVELS
from tbsearch.data.importers import cidrz, covid, plain, tb
from tbsearch.data.importers.download import Download, ImportOptions
from tbsearch.data.tables.manifest import write_manifest
from tbsearch.errors import InputError, pluralize, suggest

IMPORTERS: dict[str, Callable[[Download], pd.DataFrame]] = {
    "coda": tb.coda,
    "coda-longitudinal": tb.coda_longitudinal,
    "tbscreen": tb.tbscreen,
    "cidrz": cidrz.cidrz,
    "coswara": covid.coswara,
    "coughvid": covid.coughvid,
    "covid19-cough": covid.covid19_cough,
    "sharan": plain.sharan,
    "folders": plain.folders,
}
"""The importer of each kind of dataset. It returns rows with `path`, `patient`, `label` and any
other columns. The path is empty if the audio file was not found."""
_KIND_OF_KEY = {"layout": "folders", "corrections": "cidrz", "sounds": "coswara"}
"""The keys that only one importer reads, each with that importer."""


def import_dataset(
    kind: str, folder: Path, options: ImportOptions, listener: Listener
) -> pd.DataFrame:
    """Return the manifest of a downloaded dataset, and write it to `options.out` if given."""
    if kind.casefold() not in IMPORTERS:
        raise InputError(f"Unknown dataset {kind}. {suggest(kind, IMPORTERS)}")
    refuse_overwriting(out=options.out)
    for key, kind_of_key in _KIND_OF_KEY.items():
        if getattr(options, key) and kind.casefold() != kind_of_key:
            raise InputError(f"{key}= is for tbsearch import {kind_of_key}")
    download = Download(folder, options)
    if not download.audio:
        raise InputError(f"{folder} holds no audio file. Unpack any archives in it first.")
    importer = IMPORTERS[kind.casefold()]
    table = importer(download).fillna("").drop_duplicates()
    table = download.keep(table, table["path"] != "", "the audio file is absent")
    reasons = [
        f"{pluralize(count, 'row')} left out: {reason}"
        for reason, count in download.left_out.items()
        if count > 0
    ]
    if table.empty:
        raise InputError(
            "\n".join([f"{folder} has no labelled audio in {kind}'s layout.", *reasons])
        )
    # An empty site, visit, device or kind of sound would be a fault when the manifest is read.
    for column in {"site", *LEVELS} & set(table):
        table[column] = table[column].replace("", "unknown")
    leading = ["path", "patient", "label"]
    others = [column for column in table if column not in leading]
    table = table[leading + others].reset_index(drop=True)
    if options.out:
        write_manifest(options.out, table)
    for reason in reasons + download.warnings:
        listener.warn(reason)
    classes = table.groupby("label")["patient"].nunique().items()
    counts = ", ".join(f"{count:,} with label {label}" for label, count in classes)
    listener.note(f"{len(table):,} files of {table['patient'].nunique():,} patients: {counts}")
    return table
