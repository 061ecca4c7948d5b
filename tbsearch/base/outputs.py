"""A command's outputs: none is overwritten, and they appear together or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tbsearch.base.files import hidden_beside
from tbsearch.errors import InputError


def refuse_overwriting(**outputs: Path | None) -> None:
    """Raise `InputError` if an output exists, cannot be written, or is the same as another.

    Call it before the work that would fill these files and folders. Each is passed under the name
    of the command's key that gave it, and is None if the user did not ask for that output.
    """
    paths = {key: path for key, path in outputs.items() if path}
    distinct_paths = {path.resolve() for path in paths.values()}
    if len(distinct_paths) < len(paths):
        raise InputError(f"{' and '.join(paths)} must differ")
    for key, path in paths.items():
        if path.exists():
            raise InputError(f"{key}={path} already exists and is never overwritten")
        # Missing folders will be made, so the nearest one that exists must be writable.
        parent = next(folder for folder in path.absolute().parents if folder.exists())
        if not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise InputError(f"{key}={path} cannot be written: {parent} is not a writable folder")


@contextmanager
def written_together(*outputs: Path | None) -> Iterator[dict[Path, Path]]:
    """Yield a map from each output to its draft: the hidden path that the block is to write.

    An output may be a file or a folder, and None is ignored. If the block succeeds, the drafts
    replace the outputs, and an output whose draft was not written is removed. If anything fails,
    every output stays as it was.
    """
    paths = [path for path in outputs if path]
    outermost = [path for path in paths if not _folder_of(path, paths)]
    drafts = {path: hidden_beside(path) for path in outermost}
    # An output that lies in another output's folder is drafted inside that folder's draft.
    for path in paths:
        if folder := _folder_of(path, outermost):
            drafts[path] = drafts[folder] / path.resolve().relative_to(folder.resolve())
    try:
        yield drafts
        _put_in_place({path: drafts[path] for path in outermost})
    except OSError as error:
        # The error should name the output that the user asked for, and not its hidden draft.
        name = str(error.filename)
        for path in outermost:
            name = name.replace(str(drafts[path]), str(path))
        if name == str(error.filename):  # The error is not about a draft.
            raise
        raise OSError(error.errno, error.strerror, name) from None
    finally:
        for path in outermost:
            with suppress(OSError):
                remove(drafts[path])


def remove(path: Path) -> None:
    """Remove a file or a whole folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _folder_of(path: Path, others: list[Path]) -> Path | None:
    """Return the one of `others` that `path` lies in, if any."""
    return next((other for other in others if other.resolve() in path.resolve().parents), None)


def _put_in_place(drafts: dict[Path, Path]) -> None:
    """Move existing outputs aside and the drafts into their places. On a failure, undo it all."""
    backups = {path: hidden_beside(path) for path in drafts if path.exists()}
    moves = list(backups.items())
    moves += [(draft, path) for path, draft in drafts.items() if draft.exists()]
    with ExitStack() as undo:
        for source, target in moves:
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()  # Every move has succeeded, so none is undone.
    for backup in backups.values():
        remove(backup)
