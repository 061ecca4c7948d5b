"""Opens a finished run together with its data, and renews its report."""

from pathlib import Path
from typing import Any

from tbsearch.data.manifest import read_manifest
from tbsearch.errors import InputError
from tbsearch.files import write_json
from tbsearch.options import parse
from tbsearch.progress import Watcher
from tbsearch.protocol.groups import by_group, read_subgroups
from tbsearch.protocol.summary import Bootstrap
from tbsearch.reporting.page import write_report
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result, load
from tbsearch.results.tracking import mirrored
from tbsearch.search.configuration import Configuration
from tbsearch.settings import Names, Section
from tbsearch.workflow.extension import changed
from tbsearch.workflow.record import read_configuration, refuse_changed_data, refuse_changed_inputs
from tbsearch.workflow.study import Study, load_study


class _ReportOptions(Section):
    subgroups: Names = ()


def open_finished(path: Path, keys: dict[str, Any]) -> tuple[Result, Configuration]:
    """`keys` may say where the data and the machines now are."""
    result = load(path.absolute())
    configuration, extension = changed(read_configuration(result.folder), keys)
    if extension:
        raise InputError(f"{', '.join(extension)} cannot be set here: it is that of the run")
    return result, configuration


def reload_study(folder: RunFolder, configuration: Configuration) -> Study:
    study = load_study(configuration, Watcher(), folder.splits)
    refuse_changed_data(folder, study.dataset)
    refuse_changed_inputs(folder, folder.read_config()["inputs"] | study.inputs)
    return study


def report(path: Path, keys: dict[str, Any], watcher: Watcher) -> Path:
    """Write the report again, after adding results by subgroup if they are asked for."""
    columns = parse(_ReportOptions, {"subgroups": keys.get("subgroups", ())}).subgroups
    result, configuration = open_finished(path, {k: v for k, v in keys.items() if k != "subgroups"})
    with result.folder.owned(), mirrored(result.folder, configuration.settings, watcher):
        if columns:
            _add_subgroups(result, configuration, columns)
        return write_report(result.path)


def _add_subgroups(result: Result, configuration: Configuration, columns: tuple[str, ...]) -> None:
    """From the manifest's cells alone: the audio may be gone, and a column may be new."""
    if result.summary["task"] == "detection":
        raise InputError("subgroups concerns patients' scores, and detection scores frames")
    settings, predictions = configuration.settings, result.predictions
    path = settings.data.manifest or Path(result.folder.read_config()["data"]["manifest"])
    manifest = read_manifest(path, options=settings.data)
    if absent := sorted(set(predictions["patient"]) - set(manifest.rows["patient"])):
        raise InputError(f"{path} lacks {len(absent)} patients of the run, such as {absent[0]}")
    bootstrap = Bootstrap(predictions, settings.protocol.bootstrap, settings.seed)
    added = {
        name: by_group(predictions, groups, bootstrap)
        for name, groups in read_subgroups(manifest, columns).items()
    }
    subgroups = result.summary.get("subgroups", {}) | added
    write_json(result.folder.results, result.summary | {"subgroups": subgroups})
