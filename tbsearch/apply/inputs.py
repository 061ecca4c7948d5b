"""The audio and the models that a command is given."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

from tbsearch.apply.encoders import with_checked_encoders
from tbsearch.base.files import files_under
from tbsearch.base.progress import Listener
from tbsearch.config.settings import FINAL, DataSettings, FoldChoice, FoldName, SiteChoice
from tbsearch.data.audio.listing import is_audio, not_audio_warnings
from tbsearch.data.tables.manifest import Cells, Manifest, read_cells
from tbsearch.data.tables.manifest_columns import inherit_column_names
from tbsearch.errors import InputError
from tbsearch.results.folder import FINAL_FOR_KNOWN_SITES, RunFolder
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel
from tbsearch.tasks.registry import task_of_model
from trainables.catalogue import extend_import_path, import_class


def read_audio_or_manifest(
    options: DataSettings, labelled: bool | None, earlier: DataSettings | None = None
) -> Manifest:
    """Read a manifest, or make one from an audio file or a folder with one file per patient.

    `labelled` has three values. With True, every row must have a label. With False, labels are
    ignored, as `segment` wants. With None, a row may have a label or lack one, as `predict` and
    `adapt` want.

    `earlier` holds the `data.*` keys of the run whose model is applied. The column names that were
    given to that run are recognised in this manifest too.
    """
    if earlier and is_table(options):
        options = inherit_column_names(options, earlier)
    cells = read_audio_or_cells(options)
    if not (is_table(options) or options.labels):
        # Bare audio files have no labels to read. Saying so also turns off the checks for ids that
        # a spreadsheet has altered, which would refuse 1.wav and 01.wav as one id spelt two ways.
        labelled = False
    # Whenever labels are read, all the rows of one visit must agree on theirs.
    return cells.manifest(labelled, label_per_patient=labelled is not False, options=options)


def is_table(options: DataSettings) -> bool:
    """Return whether `data=` names a manifest, and not an audio file or a folder."""
    path = options.manifest
    if path is None:
        return False
    return not (path.is_dir() or is_audio(path))


def read_audio_or_cells(options: DataSettings) -> Cells:
    """Read a manifest's cells, or make cells with a row and a patient for each audio file."""
    path = options.manifest
    if path is None:
        raise InputError("data= is missing: a manifest, an audio file or a folder of them")
    if path.is_dir():
        folder = path
        present = files_under(path)
        files = [file for file in present if is_audio(file)]
        if not files:
            raise InputError(f"{path} holds no audio file")
    elif is_audio(path):
        folder = path.parent
        present = [path]
        files = [path]
    else:
        return read_cells(path, needs_labels=False, options=options)
    names = [file.relative_to(folder) for file in files]
    stems = [name.with_suffix("").as_posix() for name in names]
    # A patient's id is the file's name. It keeps its suffix if files such as a.wav and a.mp3 would
    # otherwise become one patient.
    stems_are_unique = len(set(stems)) == len(stems)
    patients = stems if stems_are_unique else [name.as_posix() for name in names]
    cells = pd.DataFrame({"path": list(map(str, files)), "patient": patients}, dtype=object)
    # Messages name a row by its index, and users count from 1.
    numbered_from_one = cells.set_axis(cells.index + 1)
    listed = Cells(path, numbered_from_one, warnings=not_audio_warnings(present, files))
    return listed.with_labels(options)


def model_folders(
    path: Path, fold: FoldChoice, site: SiteChoice = None
) -> tuple[RunFolder, dict[FoldName, Path]]:
    """Return the run that describes the models at `path`, and the folders of those to use.

    `path` is a run's folder, a folder that `adapt` wrote, or one model's folder inside either.
    Without `fold`, the final model is used or, if there is none, every fold's winner. A run that
    was split by site has two final models, and `site` chooses the one for `new` or `known` sites.
    """
    if _is_one_model(path):
        path, fold, site = _as_choice_in_run(path, fold, site)
    # `models_root` holds the models' files, and `run` the settings and results of their search.
    # These are one folder, unless the models were adapted to a clinic.
    models_root = RunFolder(path)
    if models_root.adaptation.is_file():
        # `adapt` keeps a copy of the run's records, and may have adapted only some of its winners.
        run = models_root.study
        names = [name for name in run.read_all_winners() if models_root.model(name).exists()]
    else:
        # While a run is being extended with more trials, its last finished state is used.
        models_root = models_root.last_finished
        run = models_root
        names = list(run.read_all_winners())
    folders = {name: models_root.model(name) for name in _chosen_folds(names, fold, path)}
    is_final_alone = list(folders) == [FINAL]
    has_choice_of_site = is_final_alone and models_root.model_for_known_sites.exists()
    if site and not has_choice_of_site:
        raise InputError(
            f"site={site} is for the final model of a run whose inner folds left sites out, under "
            f"folds.kind=site. For a new site, see tbsearch adapt."
        )
    if site == "known":
        return run, {FINAL: models_root.model_for_known_sites}
    return run, folders


def load_winners(
    path: Path,
    fold: FoldChoice,
    command: str | None = None,
    encoder: Path | None = None,
    site: SiteChoice = None,
) -> tuple[RunFolder, dict[FoldName, SavedModel]]:
    """Return the run that `model_folders` finds, and its chosen models by fold.

    If `command` is given, the models must suit it: `predict` needs classifiers, and `segment`
    detectors. `encoder` is the path of their encoder's weights, if those have moved since training.
    """
    run, folders = model_folders(path, fold, site)
    # A user's own model class is looked for where the run found it, and in the current folder.
    extend_import_path([*run.read_config().import_paths, str(Path.cwd())])
    models = {name: SavedModel.load(folder) for name, folder in folders.items()}
    for model in models.values():
        task = task_of_model(model)
        if command is not None and command != task.command:
            raise InputError(
                f"model={path} {task.wording.purpose}. It is for tbsearch {task.command}."
            )
    _refuse_unimportable(models.values(), path)
    return run, {name: with_checked_encoders(model, encoder) for name, model in models.items()}


def _refuse_unimportable(models: Iterable[SavedModel], path: Path) -> None:
    """Raise `InputError` if the class of a member of these models cannot be imported."""
    names = {member.params["model.name"] for model in models for member in model.members}
    for name in names:
        try:
            import_class(name)
        except (ImportError, AttributeError) as error:
            raise InputError(f"The model {name} of {path} cannot be imported: {error}") from None


def note_choice_of_model(path: Path, run: RunFolder, site: SiteChoice, listener: Listener) -> None:
    """Say which model is used, if the `path` that the user gave could mean either of two.

    `run` is what `model_folders` returned for that path.
    """
    # The user named a run that is being extended, and got its state from before the extension.
    if run.is_earlier and not path.resolve().is_relative_to(run.path.resolve()):
        listener.note(f"The extension of {path} is unfinished, so {run.path} is used.")
    # The run has a final model for new sites and one for its own, and the user chose neither.
    if run.model_for_known_sites.exists() and not (site or _is_one_model(path)):
        listener.note(
            "This model's threshold is for a site or device that its study never had. For one of "
            "the study's own, add site=known."
        )


def training_clips(run: Result, folds: Collection[FoldName]) -> pd.DataFrame:
    """Return the rows of a run's cohort that the winners of `folds` were trained or chosen on."""
    cohort = run.cohort
    if FINAL in folds:
        return cohort  # The final model was searched on every patient.
    splits = run.splits
    trained = splits["outer_fold"].isin(list(folds)) & (splits["role"] == "dev")
    return cohort[cohort["patient"].isin(splits.loc[trained, "patient"])]


def _is_one_model(path: Path) -> bool:
    """Return whether a path is that of one winner, and not of a run.

    Inside a run, the winner's folder need not exist: it is gone while an extension replaces it.
    """
    name_matches = re.fullmatch(rf"fold_\d+|{FINAL}|{FINAL_FOR_KNOWN_SITES}", path.name)
    is_in_a_run = path.parent.name == "models" and RunFolder(path.parents[1]).config.is_file()
    return bool(name_matches) and (is_in_a_run or (path / "model.json").is_file())


def _as_choice_in_run(
    model: Path, fold: FoldChoice, site: SiteChoice
) -> tuple[Path, FoldChoice, SiteChoice]:
    """Return the run, `fold` and `site` that mean the same as one model's folder.

    RUN/models/fold_2 is RUN with fold=2, and RUN/models/final_known is RUN with fold=final and
    site=known. Raise `InputError` if the user's `fold` or `site` asks for another model.
    """
    named_fold: FoldName = FINAL
    if model.name.startswith("fold_"):
        named_fold = int(model.name.removeprefix("fold_"))
    if fold not in (None, named_fold):
        raise InputError(f"fold={fold} chooses among a run's models, but {model} is just one")
    if site:
        raise InputError(f"site={site} chooses among a run's models, but {model} is just one")
    named_site: SiteChoice = "known" if model.name == FINAL_FOR_KNOWN_SITES else None
    return model.resolve().parents[1], named_fold, named_site


def _chosen_folds(names: list[FoldName], fold: FoldChoice, path: Path) -> list[FoldName]:
    """Return those of a run's winners, by their `names`, that the key `fold` selects."""
    outer: list[FoldName] = [name for name in names if name != FINAL]
    if fold is None:
        return [FINAL] if FINAL in names else outer
    if fold == "all" and outer:
        return outer
    if fold in names:
        return [fold]
    # The fold does not exist. What follows only chooses the message that says why.
    if RunFolder(path).adaptation.is_file():
        raise InputError(f"fold={fold}: {path} was adapted from {', '.join(map(str, names))} only")
    if fold == FINAL:
        raise InputError(f"fold=final: {path} was run without protocol.final=true")
    raise InputError(f"fold={fold}: {path} has the folds 0 to {len(outer) - 1}")
