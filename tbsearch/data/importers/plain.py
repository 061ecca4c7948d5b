"""Imports the marked coughs of Sharan (2023), and any folders arranged as class/patient/file."""

import pandas as pd

from tbsearch.data.audio.listing import not_audio_warnings
from tbsearch.data.importers.download import Download
from tbsearch.errors import InputError

_VISIT = (
    r"visit|session|day|week|month|baseline|follow|take|cough|phone|device|\d{4}-?[01]\d-?[0-3]\d$"
)
"""Matches the start of the name of a folder that divides one patient's files, as by visit or date.
"""


def sharan(download: Download) -> pd.DataFrame:
    """Return manifest rows for Sharan's set. The column `part` holds the paper's own split."""
    # The sheet has a row for each recording, which counts as one patient. Two columns of 1 and 0
    # say whether it has a cough, and whether it is in the test set.
    rows = download.table("Datasheet.xlsx", ["id"])
    cough_column = _column_that_starts_with("cough", rows)
    test_column = _column_that_starts_with("test", rows)
    if cough_column is None:
        raise InputError(f"Datasheet.xlsx has no column Cough; it has {', '.join(rows)}")
    label_files = {file.stem.casefold(): str(file) for file in download.matching("*.txt")}
    table = pd.DataFrame(
        {
            "path": rows["id"].map(download.find),
            "patient": rows["id"],
            "cough": rows[cough_column],
            "events": [label_files.get(name.casefold(), "") for name in rows["id"]],
            "part": rows[test_column].map({"1": "test", "0": "train"}) if test_column else "train",
        }
    )
    unmarked = (table["cough"] == "1") & (table["events"] == "")
    table = download.keep(table, ~unmarked, "the file of labels is missing")
    return download.labelled(table, "cough", {"1": 1, "0": 0})


def _column_that_starts_with(word: str, table: pd.DataFrame) -> str | None:
    return next((name for name in table if name.startswith(word)), None)


def folders(download: Download) -> pd.DataFrame:
    """Return manifest rows for folders such as class/patient/file, or those of the key `layout`.

    A *level* here is one depth of folder. Each becomes a column, and `class` becomes `label`.
    """
    download.warnings += not_audio_warnings(download.files, download.audio)
    root = download.folder.absolute()
    layout = download.options.layout
    folders_of_file = {str(file): file.parent.relative_to(root).parts for file in download.audio}
    levels = _levels_of_layout(layout)
    for file, parts in folders_of_file.items():
        if len(parts) < len(levels):
            raise InputError(
                f"{file} is not in a folder {'/'.join(levels)}. Without patients, coughs of one "
                "person would be trained on and tested on; if each file is one person, give it a "
                "folder."
            )
    # The default layout has two levels. A third may show that the second is not the patient.
    if not layout:
        deeper = {parts[:3] for parts in folders_of_file.values() if len(parts) > 2}
        download.warnings += _about_deeper_folders(deeper)
    rows = pd.DataFrame(
        [parts[: len(levels)] for parts in folders_of_file.values()], columns=levels
    )
    rows = rows.assign(path=list(folders_of_file)).rename(columns={"class": "label"})
    if "site" in rows and rows.groupby("patient")["site"].nunique().max() > 1:
        rows["patient"] = rows["site"] + "/" + rows["patient"]
        download.warnings.append(
            "Patients' names repeat from site to site, so each is taken for another person, under "
            "the id site/patient. If one person went to two sites, give them one id."
        )
    return rows


def _levels_of_layout(layout: str | None) -> list[str]:
    """Return what each depth of folder stands for, from the top down."""
    levels = (layout or "class/patient").strip("/").removesuffix("/file").split("/")
    has_repeats = len(set(levels)) < len(levels)
    has_required = "class" in levels and "patient" in levels
    # `folders` makes the columns `path` and `label` itself.
    has_reserved = "path" in levels or "label" in levels
    if has_repeats or not has_required or has_reserved:
        raise InputError(f"layout={layout}: name each level once, as in class/site/patient")
    return levels


def _about_deeper_folders(deeper: set[tuple[str, ...]]) -> list[str]:
    """Return a warning if a third level seems to hold visits. Raise if it could hold patients.

    `deeper` has the first three folders of each file that lies at least three deep.
    """
    if not deeper:
        return []
    example = "/".join(min(deeper))
    levels = pd.DataFrame(deeper, columns=["class", "second", "third"])
    choices = "Say which: layout=class/site/patient, or layout=class/patient."
    # A patient has one class, so a second folder that occurs in several is more likely a site.
    in_both_classes = levels.groupby("second")["class"].nunique().max() > 1
    looks_like_visit = levels["third"].str.match(_VISIT, case=False)
    if in_both_classes or looks_like_visit.mean() < 0.5:
        raise InputError(
            f"In {example}, the patient could be the second folder or the third. {choices}"
        )
    return [
        f"In {example}, the second folder is taken for the patient, and not the third. {choices}"
    ]
