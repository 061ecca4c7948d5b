"""Imports the TB cough recordings of CIDRZ, a research centre in Zambia.

Each file is matched to its patient by the barcode in its name.
"""

import re
from pathlib import Path

import pandas as pd

from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.recordings import sound_digest
from tbsearch.data.audio.stream import stream
from tbsearch.data.importers.download import Download
from tbsearch.data.tables.table import read_table
from tbsearch.errors import pluralize, refuse_faults

_CLINICAL = ("hiv_status", "sex", "age", "coughdur", "fever", "ngtsweats", "haemoptysis")
"""The clinical columns are chosen by name, so that no laboratory result becomes an input."""
_BARCODE = re.compile(r"\d\d-399-\d{4}")
"""A patient's id, such as 01-399-0001."""
_DEVICE = re.compile(r"\b(phone \w|(?:audio )?recorder)\b")
"""A device in the words of a folder's name, such as "phone a" or "audio recorder"."""
_REMEDY = "Give corrections=FILE, a table of file and barcode; an empty barcode leaves a file out"


def cidrz(download: Download) -> pd.DataFrame:
    """Return the manifest's rows, and name each file whose patient is in doubt."""
    people = download.table("GHAI_Final_Data*.csv", ["barcode", "ground_truth_tb"], key="barcode")
    people = people.filter(["ground_truth_tb", "facility_code", *_CLINICAL])
    files = pd.DataFrame(map(_described, download.audio), dtype=object)
    # This column marks the files whose barcode the user has given in the table of corrections.
    files["corrected"] = False
    if download.options.corrections:
        files = _corrected(files, download, people.index)
    files = download.keep(files, ~_copies(files["path"]), "a copy of another file")
    known = files["patient"].isin(people.index)
    _warn_of(download, "Left out, for a barcode that the table lacks", files[~known])
    files = download.keep(files, known, "no known barcode")
    rows = files.join(people.rename(columns={"facility_code": "site"}), on="patient")

    # Several devices recorded the same coughs. So if one device's file has another patient's
    # barcode, those coughs can be in two folds.
    # Each key ends the sentence "Kept, though ...", and its value marks the files in that doubt.
    doubts = {
        "of one patient and device": rows.duplicated(["patient", "device"], keep=False),
        "with digits run into the barcode": rows["name"].str.contains(r"\d{3}-399-|-399-\d{5}"),
    }
    if "site" in rows:
        # The table gives a site as a code, and a folder gives it as a place name. A site's place is
        # taken to be the one in which most of its patients' files lie.
        usual_place = rows.groupby("site")["place"].transform(lambda places: places.mode()[0])
        doubts["in the folder of another site than the patient's"] = rows["place"] != usual_place
    for doubt, applies in doubts.items():
        _warn_of(download, f"Kept, though {doubt}", rows[applies & ~rows["corrected"]])
    rows = rows.drop(columns=["name", "place", "corrected"])
    return download.labelled(rows, "ground_truth_tb", {"pos": 1, "neg": 0})


def _described(file: Path) -> dict[str, str]:
    """Return what a file's name and its folder's name, such as "Audio-Recorder-Chawama", say.

    `place` is the folder's first word that is no part of the device. `name` is how messages show
    the file. A folder that names no known device is itself taken for the device.
    """
    # The folder's name becomes lower-case words, with one space between them.
    folder = " ".join(re.findall(r"[^\W_]+", file.parent.name.casefold()))
    device = _DEVICE.search(folder)
    barcode = _BARCODE.search(file.name)
    other_words = _DEVICE.sub("", folder).split()
    return {
        "path": str(file),
        "patient": barcode[0] if barcode else "",
        "device": device[0] if device else folder,
        "place": other_words[0] if device and other_words else "",
        "name": f"{file.parent.name}/{file.name}",
    }


def _corrected(files: pd.DataFrame, download: Download, barcodes: pd.Index) -> pd.DataFrame:
    """Return `files` with the barcodes from the user's table of corrections.

    That table names each file by the end of its path: its name, with or without folders. An empty
    barcode leaves the file out. `barcodes` are those that the dataset has.
    """
    source = download.options.corrections
    assert source
    table = read_table(source, ["file", "barcode"])
    faults = []
    paths = files["path"].map(lambda path: Path(path).as_posix().casefold())
    for row, name, barcode in table[["file", "barcode"]].itertuples():
        ending = "/" + name.replace("\\", "/").casefold()
        matches = files.index[paths.str.endswith(ending)]
        if len(matches) == 0:
            faults.append(f"row {row}: {name} is no file")
        elif len(matches) > 1:
            choices = " or ".join(files["name"][matches])
            faults.append(f"row {row}: {name} could be {choices}")
        elif barcode and barcode not in barcodes:
            faults.append(f"row {row}: the dataset has no barcode {barcode}")
        elif files["corrected"][matches[0]]:
            faults.append(f"row {row}: {name} is corrected twice")
        else:
            files.loc[matches, ["patient", "corrected"]] = (barcode, True)
    refuse_faults(source, faults)
    dropped = files["corrected"] & (files["patient"] == "")
    return download.keep(files, ~dropped, "the corrections give no barcode")


def _warn_of(download: Download, what: str, files: pd.DataFrame) -> None:
    """Add a warning that lists these files, if there are any."""
    if len(files):
        names = "".join(f"\n  {name}" for name in files["name"])
        download.warnings.append(f"{what}: {pluralize(len(files), 'file')}. {_REMEDY}.{names}")


def _copies(paths: pd.Series) -> pd.Series:
    """Return whether each file is a second download, as "a (1).wav" can be of "a.wav".

    It is one if the paths are equal without the number in brackets, and the samples are equal too.
    """
    # Shorter paths come first, so that the file without `(1)` counts as the original.
    paths = paths[paths.str.len().sort_values(kind="stable").index]
    names = paths.str.replace(r" ?\(\d+\)(\.\w+)$", r"\1", regex=True)
    # Only files that share a name are decoded.
    sounds = paths[names.duplicated(keep=False)].map(_sound)
    table = pd.DataFrame({"name": names, "sound": sounds}, index=paths.index)
    return table.duplicated().sort_index()


def _sound(path: str) -> str:
    """Return a digest of a file's samples or, if it cannot be decoded, its unique path."""
    try:
        return sound_digest(block.samples for block in stream(path))
    except AudioError:
        return path
