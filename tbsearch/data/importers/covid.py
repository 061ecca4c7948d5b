"""Importers for the COVID-19 datasets.

Only Coswara identifies its participants; in the others each file counts as one patient.
"""

import pandas as pd

from tbsearch.data.importers.download import Download

_COSWARA = {"positive_mild": 1, "positive_moderate": 1, "positive_asymp": 1, "healthy": 0}
"""The label of each `covid_status`. People with any other status are left out."""
_COUGHS = ("cough-heavy", "cough-shallow")
_OTHER_SOUNDS = (
    *("breathing-deep", "breathing-shallow", "counting-fast", "counting-normal"),
    *("vowel-a", "vowel-e", "vowel-o"),
)
"""The names, without extension, of the nine recordings in each Coswara participant's folder."""


def coswara(download: Download) -> pd.DataFrame:
    """Return manifest rows for Coswara's two kinds of cough, or for all nine kinds of sound."""
    people = download.table("combined_data.csv", ["id", "covid_status"], key="id")
    # Coswara's headers `a`, `g` and `l_c` stand for age, gender and country.
    people = people.filter(["covid_status", "a", "g", "l_c"])
    files = pd.DataFrame(
        [(str(file), file.parent.name, file.stem.casefold()) for file in download.audio],
        columns=["path", "patient", "sound"],
        dtype=object,
    )
    files = files[files["sound"].isin([*_COUGHS, *_OTHER_SOUNDS])]
    if download.options.sounds != "all":
        is_cough = files["sound"].isin(_COUGHS)
        files = download.keep(files, is_cough, "not a cough; sounds=all keeps it")
        # If only coughs are kept, a third column says whether each is heavy or shallow.
        files.insert(2, "cough_type", files["sound"].str.removeprefix("cough-"))
    people = people.rename(columns={"a": "age", "g": "sex", "l_c": "country"})
    rows = files.join(people, on="patient")
    return download.labelled(rows, "covid_status", _COSWARA)


def coughvid(download: Download) -> pd.DataFrame:
    """Return manifest rows for COUGHVID's COVID-19 and healthy recordings."""
    rows = download.table("metadata_compiled.csv", ["uuid", "status"])
    rows = rows.assign(path=rows["uuid"].map(download.find), patient=rows["uuid"])
    rows = rows.filter(["path", "patient", "status", "cough_detected", "age", "gender"])
    rows = rows.rename(columns={"gender": "sex"})
    return download.labelled(rows, "status", {"covid-19": 1, "healthy": 0})


def covid19_cough(download: Download) -> pd.DataFrame:
    """Return manifest rows for the dataset covid19-cough, whose `metadata.json` lists the files."""
    rows = download.table("metadata.json", ["filename", "covid19"])
    # The patient's id is the file's name without its extension.
    patients = rows["filename"].str.replace(r"\.\w+$", "", regex=True)
    rows = rows.assign(path=rows["filename"].map(download.find), patient=patients)
    # `source` is the channel through which a recording was collected.
    rows = rows.rename(columns={"source": "site"}).filter(["path", "patient", "covid19", "site"])
    return download.labelled(rows, "covid19", {"true": 1, "1": 1, "false": 0, "0": 0})
