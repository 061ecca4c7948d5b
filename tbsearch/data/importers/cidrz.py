"""The CIDRZ recordings, which are matched to patients by the barcode in each file's name."""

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
_DEVICE = re.compile(r"\b(phone \w|(?:audio )?recorder)\b")
_REMEDY = "Give corrections=FILE, a table of file and barcode; an empty barcode leaves a file out"


def cidrz(download: Download) -> pd.DataFrame:
    """Return the manifest's rows, and name each file whose patient is in doubt."""
    people = download.table("GHAI_Final_Data*.csv", ["barcode", "ground_truth_tb"], key="barcode")
    people = people.filter(["ground_truth_tb", "facility_code", *_CLINICAL])
    files = pd.DataFrame(map(_described, download.audio), dtype=object)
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
    doubts = {
        "of one patient and device": rows.duplicated(["patient", "device"], keep=False),
        "with digits run into the barcode": rows["name"].str.contains(r"\d{3}-399-|-399-\d{5}"),
    }
    if "site" in rows:
        usual_place = rows.groupby("site")["place"].transform(lambda places: places.mode()[0])
        doubts["in the folder of another site than the patient's"] = rows["place"] != usual_place
    for doubt, applies in doubts.items():
        _warn_of(download, f"Kept, though {doubt}", rows[applies & ~rows["corrected"]])
    rows = rows.drop(columns=["name", "place", "corrected"])
    return download.labelled(rows, "ground_truth_tb", {"pos": 1, "neg": 0})


def _described(file: Path) -> dict[str, str]:
    """Read a file's name, and that of its folder, as in "Audio-Recorder-Chawama"."""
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
    """Apply the table of corrections. It may name a file with its folder."""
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
    """Return whether each file repeats the sound of one that has the same name but for `(1)`."""
    # Shorter paths come first, so that the file without `(1)` counts as the original.
    paths = paths[paths.str.len().sort_values(kind="stable").index]
    names = paths.str.replace(r" ?\(\d+\)(\.\w+)$", r"\1", regex=True)
    sounds = paths[names.duplicated(keep=False)].map(_sound)
    table = pd.DataFrame({"name": names, "sound": sounds}, index=paths.index)
    return table.duplicated().sort_index()


def _sound(path: str) -> str:
    """Return a digest of a file's samples, or its path if it cannot be decoded."""
    try:
        return sound_digest(block.samples for block in stream(path))
    except AudioError:
        return path
