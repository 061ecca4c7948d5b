"""Keeps a run's result usable while the run is extended, and for good under `earlier/`.

To extend a run is to let it search further. Its outcomes are the files that depend on its winners,
such as the results and the models. Its records are the others, such as the journal. `pending` is a
subfolder for the new outcomes. The Nth extension takes these steps:

1. `keep_result` copies the result to a draft of `earlier/N`.
2. The extension is recorded in `config.yaml`. A failure before this changes nothing.
3. `set_aside_outdated` completes `earlier/N`, which commands now read, and makes `pending`.
4. The search writes its outcomes to `pending`. The old ones stay where they were.
5. `replace_outcomes` puts the new ones in their place.

Each step is safe to repeat after a stop.
"""

import os
import shutil
from pathlib import Path

from tbsearch.base.files import hidden_beside, naming_file_in_errors
from tbsearch.base.outputs import remove
from tbsearch.results.folder import RunFolder


def keep_result(folder: RunFolder) -> None:
    """Copy a run with sealed winners, as it is before its next extension."""
    # The coming extension is not recorded yet, so its number is one more than the count.
    draft = folder.earlier_draft(len(folder.read_config().extensions) + 1)
    remove(draft)  # A stopped attempt may have left one.
    with naming_file_in_errors(draft):
        draft.mkdir(parents=True)
        for path in [*folder.records, *folder.outcomes]:
            if path == folder.journal:
                # Only the journal is appended to, so a hard link to it would go on growing.
                shutil.copy2(path, draft / path.name)
            else:
                _copy(path, draft / path.name)


def set_aside_outdated(folder: RunFolder) -> None:
    """Complete `earlier/N` for the latest extension and make `pending`, unless that is done."""
    if not folder.outdated:
        return
    extension = len(folder.read_config().extensions)
    draft = folder.earlier_draft(extension)
    for path in folder.outcomes:
        # A run of format 3 or earlier moved its outcomes one by one, so its draft may lack some.
        if not (draft / path.name).exists():
            _copy(path, draft / path.name)
    folder.pending.mkdir(exist_ok=True)
    # Now that `pending` exists, `folder.outcomes` are the paths in it. This clears what a stopped
    # attempt left there, and does not touch the old outcomes.
    for path in folder.outcomes:
        remove(path)
    draft.rename(folder.earlier(extension))


def replace_outcomes(folder: RunFolder) -> None:
    """Put a finished extension's outcomes in place of the earlier ones."""
    if not folder.pending.exists():
        return
    for path in folder.outcomes:  # These paths are in `pending`.
        remove(folder.path / path.name)
        _copy(path, folder.path / path.name)
    # Renaming is atomic, so a stop cannot leave a half-deleted `pending` to be copied again.
    discarded = folder.pending.rename(hidden_beside(folder.pending))
    remove(discarded)


def _copy(source: Path, target: Path) -> None:
    """Copy a file or a folder, if it exists. Use hard links where possible, to save room."""
    if source.is_dir():
        target.mkdir()
        for path in source.iterdir():
            _copy(path, target / path.name)
    elif source.exists():
        try:
            os.link(source, target)
        except OSError:
            shutil.copy2(source, target)
