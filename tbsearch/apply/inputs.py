"""The audio and the models that a command is given."""

import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from tbsearch.apply.encoders import with_checked_encoders
from tbsearch.base.files import files_under
from tbsearch.base.progress import Listener
from tbsearch.config.settings import FINAL, DataSettings, FoldChoice, FoldName
from tbsearch.data.audio.listing import is_audio, not_audio_warnings
from tbsearch.data.tables.manifest import Cells, Manifest, read_cells
from tbsearch.data.tables.manifest_columns import inherit_column_names
from tbsearch.errors import InputError
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel
from tbsearch.tasks.registry import task_of_model
from trainables.catalogue import extend_import_path, import_class


def read_audio_or_manifest(
    options: DataSettings, labelled: bool | None, earlier: DataSettings | None = None
) -> Manifest:
    """Read a manifest, or make one from an audio file or a folder with one file per patient.

    `earlier` is how a run read its own manifest.
    """
    if earlier and is_table(options):
        options = inherit_column_names(options, earlier)
    cells = read_audio_or_cells(options)
    if not (is_table(options) or options.labels):
        labelled = False  # The files' names are then taken as they are.
    return cells.manifest(labelled, labelled is not False, options)


def is_table(options: DataSettings) -> bool:
    return bool(options.manifest and not (options.manifest.is_dir() or is_audio(options.manifest)))


def read_audio_or_cells(options: DataSettings) -> Cells:
    path = options.manifest
    if path is None:
        raise InputError("data= is missing: a manifest, an audio file or a folder of them")
    if path.is_dir():
        folder, present = path, files_under(path)
        if not (files := list(filter(is_audio, present))):
            raise InputError(f"{path} holds no audio file")
    elif is_audio(path):
        folder, present, files = path.parent, [path], [path]
    else:
        return read_cells(path, False, options)
    names = [file.relative_to(folder) for file in files]
    stems = [name.with_suffix("").as_posix() for name in names]
    patients = stems if len(set(stems)) == len(stems) else [name.as_posix() for name in names]
    cells = pd.DataFrame({"path": list(map(str, files)), "patient": patients}, dtype=object)
    listed = Cells(path, cells.set_axis(cells.index + 1), [], not_audio_warnings(present, files))
    return listed.with_labels(options)


def load_winners(
    path: Path, fold: FoldChoice, command: str | None = None, encoder: Path | None = None
) -> tuple[RunFolder, dict[FoldName, SavedModel]]:
    """Load the models that `fold` names. They must suit `command`, if it is given.

    Without `fold`, that is the final model or, if the run has none, every fold's winner. `encoder`
    is where their encoder's weights now are.
    """
    is_in_a_run = (path / "model.json").is_file() or (
        path.parent.name == "models" and RunFolder(path.parents[1]).config.is_file()
    )
    if is_in_a_run and re.fullmatch(rf"fold_\d+|{FINAL}", path.name):
        fold = FINAL if path.name == FINAL else int(path.name.removeprefix("fold_"))
        path = path.resolve().parents[1]
    folder = RunFolder(path).last_finished
    extend_import_path([*folder.read_config().import_paths, str(Path.cwd())])
    models = {name: SavedModel.load(folder.model(name)) for name in _chosen(folder, fold)}
    for model in models.values():
        if command not in (None, (task := task_of_model(model)).command):
            raise InputError(
                f"model={path} {task.wording.purpose}. It is for tbsearch {task.command}."
            )
    for name in {
        member.params["model.name"] for model in models.values() for member in model.members
    }:
        try:
            import_class(name)
        except (ImportError, AttributeError) as error:
            raise InputError(f"The model {name} of {path} cannot be imported: {error}") from None
    return folder, {n: with_checked_encoders(model, encoder) for n, model in models.items()}


def note_earlier_result(given: Path, used: RunFolder, listener: Listener) -> None:
    """Say so if an earlier result stands in for a run whose extension is unfinished."""
    if used.is_earlier and not given.resolve().is_relative_to(used.path.resolve()):
        listener.note(f"The extension of {given} is unfinished, so {used.path} is used.")


def training_clips(run: Result, folds: Collection[FoldName]) -> pd.DataFrame:
    """Return the rows of a run's cohort that these models were trained or chosen on."""
    cohort = run.cohort
    if FINAL in folds:
        return cohort
    splits = run.splits
    trained = splits["outer_fold"].isin(list(folds)) & (splits["role"] == "dev")
    return cohort[cohort["patient"].isin(splits.loc[trained, "patient"])]


def _chosen(folder: RunFolder, fold: FoldChoice) -> list[FoldName]:
    sealed = folder.read_all_winners()
    outer = [name for name in sealed if name != FINAL]
    if fold is None:
        return [FINAL] if FINAL in sealed else list(outer)
    if fold == "all":
        return list(outer)
    if fold in sealed:
        return [fold]
    if fold == FINAL:
        raise InputError(f"fold=final: {folder.path} was run without protocol.final=true")
    raise InputError(f"fold={fold}: {folder.path} has the folds 0 to {len(outer) - 1}")
