"""Imports two TB datasets, CODA TB and TBscreen.

Only listed columns are kept, so that no laboratory result can become a model's input.
"""

import pandas as pd

from tbsearch.data.importers.download import Download
from tbsearch.data.tables.table import read_table

_CODA_CLINICAL = (
    *("sex", "age", "height", "weight", "reported_cough_dur", "tb_prior", "tb_prior_pul"),
    *("tb_prior_extrapul", "tb_prior_unknown", "hemoptysis", "heart_rate", "temperature"),
    *("weight_loss", "smoke_lweek", "fever", "night_sweats"),
)
_CODA_EXTRAS = "*additional_variables*.csv"
"""The name of an optional table with each participant's country and HIV status."""


def coda(download: Download) -> pd.DataFrame:
    """Return manifest rows for CODA's solicited coughs."""
    return _coda(download, "*Solicited_Meta_Info*.csv")


def coda_longitudinal(download: Download) -> pd.DataFrame:
    """Return manifest rows for CODA's longitudinal coughs."""
    # The wildcard also accepts the spelling "Longitudnal".
    return _coda(download, "*Longitud*nal_Meta_Info*.csv")


def tbscreen(download: Download) -> pd.DataFrame:
    """Return manifest rows for the TBscreen coughs that may be used."""
    parts = []
    for file in download.matching("*_coughs.csv"):
        rows = read_table(file, ["path", "subject", "label"]).rename(columns={"subject": "patient"})
        if "permission_sound" in rows:
            permitted = rows["permission_sound"].str.casefold() == "yes"
            rows = download.keep(rows, permitted, "no permission to use the sound")
        paths = [download.find(name, under=file.parent) for name in rows["path"]]
        rows = rows.filter(["patient", "label", "device", "age"])
        # The table's name begins with the kind of cough, passive or forced. That goes into `sound`,
        # for the key `data.sound`, and also into the descriptive column `cough_type`.
        kind = file.stem.split("_")[0].casefold()
        parts.append(rows.assign(path=paths, cough_type=kind, sound=kind))
    return download.labelled(pd.concat(parts, ignore_index=True), "label", {"tb": 1, "ntb": 0})


def _coda(download: Download, listing: str) -> pd.DataFrame:
    """Return manifest rows for the coughs in the table whose name matches the glob `listing`."""
    coughs = download.table(listing, ["participant", "filename"])
    people = download.table(
        "*Clinical_Meta_Info*.csv", ["participant", "tb_status"], key="participant"
    )
    people = people.filter(["tb_status", *_CODA_CLINICAL])
    if download.matching(_CODA_EXTRAS, required=False):
        extras = download.table(_CODA_EXTRAS, ["participant"], key="participant")
        extras = extras.filter(["country", "hivstatus"])
        people = people.join(extras.rename(columns={"country": "site", "hivstatus": "hiv_status"}))
    rows = pd.DataFrame(
        {"path": coughs["filename"].map(download.find), "patient": coughs["participant"]}
    )
    return download.labelled(rows.join(people, on="patient"), "tb_status", {"1": 1, "0": 0})
