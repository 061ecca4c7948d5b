"""A downloaded folder, searched whatever the depth and letter case of its files."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal

import pandas as pd

from tbsearch.base.files import files_under
from tbsearch.config.settings import Section
from tbsearch.data.audio.listing import AUDIO_SUFFIXES, is_audio
from tbsearch.data.tables.table import read_table
from tbsearch.errors import InputError, refuse_faults


# The keys of `tbsearch import`.
class ImportOptions(Section):
    out: Path | None = None
    """Where to write the manifest."""
    layout: str | None = None
    """For `folders`: what each depth of folder stands for, as in class/site/patient."""
    corrections: Path | None = None
    """For `cidrz`: a table of files and their right barcodes."""
    sounds: Literal["coughs", "all"] | None = None
    """For `coswara`: whether to keep only the coughs, which is the default, or all sounds."""


class Download:
    """The files of a downloaded dataset, and a count of the rows that its importer left out."""

    def __init__(self, folder: Path, options: ImportOptions) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
        self.options = options
        self.folder = folder
        self.files = files_under(folder.absolute())
        self.audio = list(filter(is_audio, self.files))
        self.left_out: Counter[str] = Counter()
        """The number of rows left out, by reason."""
        self.warnings: list[str] = []
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        """The audio files by name without extension, in the order of `AUDIO_SUFFIXES`."""
        order = {suffix: rank for rank, suffix in enumerate(AUDIO_SUFFIXES)}
        for file in sorted(self.audio, key=lambda file: order.get(file.suffix.lower(), len(order))):
            self._by_stem[file.stem.casefold()].append(file)

    def matching(self, pattern: str, required: bool = True) -> list[Path]:
        """Return the files whose name matches a glob. Raise if `required` and none does."""
        files = [file for file in self.files if fnmatch(file.name.casefold(), pattern.casefold())]
        if required and not files:
            raise InputError(f"{self.folder} has no file {pattern}, at any depth")
        return files

    def table(self, pattern: str, columns: Sequence[str], key: str | None = None) -> pd.DataFrame:
        """Return the rows of every file that matches a glob, indexed by the column `key` if given.

        Raise `InputError` if a file lacks one of the `columns`, or if two rows that differ have the
        same key. Rows with an empty key are dropped.
        """
        files = self.matching(pattern)
        # The index is each row's file and its number there.
        table = pd.concat({file: read_table(file, columns) for file in files})
        table = table.fillna("").drop_duplicates()
        if key is None:
            return table.reset_index(drop=True)
        table = table[table[key] != ""]
        repeated = table.loc[table[key].duplicated(), key]
        for file in files:
            faults = [
                f"row {row}: {key} {name} has two rows"
                for (source, row), name in repeated.items()
                if source == file
            ]
            refuse_faults(file, faults)
        return table.set_index(key)

    def find(self, name: str, under: Path | None = None) -> str:
        """Return the path of the audio file of this name, with any extension, or "" if none.

        If `name` includes a folder, the file must be in a folder of that name. With `under`, it
        must lie somewhere below that folder. Among several extensions, the one in `name` is
        preferred, and then the earliest in `AUDIO_SUFFIXES`.
        """
        wanted = Path(name.replace("\\", "/"))
        stem = wanted.stem if self._has_extension(wanted) else wanted.name
        files = self._by_stem.get(stem.casefold(), [])
        if under is not None:
            files = [file for file in files if file.is_relative_to(under)]
        if folder := wanted.parent.name.casefold():  # Names may repeat from patient to patient.
            files = [file for file in files if file.parent.name.casefold() == folder]
        folders = {file.parent for file in files}
        if len(folders) > 1:
            choices = " or ".join(sorted(map(str, folders)))
            raise InputError(f"{name} could be in {choices}. Keep one.")
        for file in files:
            if file.name == wanted.name:
                return str(file)
        return str(files[0]) if files else ""

    def _has_extension(self, wanted: Path) -> bool:
        """Return whether what follows a name's last dot is an extension, and not part of a stem."""
        if wanted.suffix.lower() in AUDIO_SUFFIXES:
            return True
        # An unusual ending is an extension if some audio file has exactly this name.
        same_stem = self._by_stem.get(wanted.stem.casefold(), [])
        return any(file.name == wanted.name for file in same_stem)

    def keep(self, table: pd.DataFrame, kept: pd.Series, otherwise: str) -> pd.DataFrame:
        """Return the `kept` rows, and count the rest as left out for the reason `otherwise`."""
        self.left_out[otherwise] += int((~kept).sum())
        return table[kept]

    def labelled(self, table: pd.DataFrame, column: str, labels: Mapping[str, int]) -> pd.DataFrame:
        """Return the table with a column `label` in place of `column`.

        `labels` maps the cells, in lower case, to 0 or 1. Rows with other cells are left out and
        counted.
        """
        values = table[column].fillna("").str.casefold()
        for other in sorted(set(values) - set(labels)):
            self.left_out[f"{column} is {other or 'empty'}"] += int((values == other).sum())
        known = values.isin(labels)
        numbers = values[known].map(labels).astype(int)
        return table[known].drop(columns=column).assign(label=numbers)
