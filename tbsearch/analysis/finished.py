"""Opens a finished run together with its data, and renews its report."""

from pathlib import Path
from typing import Any

from tbsearch.base.outputs import written_together
from tbsearch.base.progress import Listener
from tbsearch.config.options import parse
from tbsearch.config.settings import Names, Prevalence, Section
from tbsearch.errors import InputError
from tbsearch.reporting.page import run_report, write_report
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result, load
from tbsearch.results.tracking import mirror_to_mlflow
from tbsearch.spaces.configuration import Configuration
from tbsearch.workflow.extension import apply_resume_keys, names_input
from tbsearch.workflow.inputs import RunInputs, load_inputs
from tbsearch.workflow.run_config import (
    read_configuration,
    refuse_changed_inputs,
)


class _ReportOptions(Section):
    """The keys of `tbsearch report` that add figures to a finished run."""

    subgroups: Names = ()
    prevalence: Prevalence = None


def open_finished(path: Path, keys: dict[str, Any]) -> tuple[Result, Configuration]:
    """Return a finished run's result and configuration.

    `keys` may change only what decides no result, such as where the data and the machines now are.
    """
    result = load(path.absolute())
    # The folder is an `earlier/N`, the run as it was before its budget was raised, and was written
    # by a release that kept only the results there.
    if result.folder.shares_records:
        raise InputError(
            f"{result.path} was set aside in format 3 or before, without its settings and trials. "
            "It can be loaded, applied, exported and compared, but not analysed again."
        )
    configuration, extension = apply_resume_keys(read_configuration(result.folder), keys)
    # `extension` has the keys that would raise the search's budget, which only `resume` may do.
    if extension:
        raise InputError(f"{', '.join(extension)} cannot be set here: it is that of the run")
    return result, configuration


def reload_inputs(folder: RunFolder, configuration: Configuration) -> RunInputs:
    """Load a run's inputs again. Raise `InputError` if they have changed since it began."""
    inputs = load_inputs(configuration, Listener(), folder)
    # Some digests, such as that of the pre-training data, are made only by a search. Those keep
    # their stored values, and so count as unchanged.
    refuse_changed_inputs(folder, folder.read_config().inputs | inputs.digests)
    return inputs


def report(path: Path, keys: dict[str, Any], listener: Listener) -> Path:
    """Write the report again, after adding any figures by subgroup or for another prevalence."""
    report_keys = {key: value for key, value in keys.items() if key in _ReportOptions.model_fields}
    run_keys = {key: value for key, value in keys.items() if key not in report_keys}
    added = parse(_ReportOptions, report_keys)
    result, configuration = open_finished(path, run_keys)
    folder = result.folder
    # These replace the run's own `subgroups` and `prevalence`, whose figures it already has.
    settings = configuration.settings.model_copy(update=dict(added))
    # A new path to an input is loaded only to check that its content is still the run's. The check
    # is left out with `subgroups`, since their columns may have been added to the manifest.
    if names_input(keys) and not added.subgroups:
        reload_inputs(folder, configuration)
    with folder.locked(), mirror_to_mlflow(folder, settings, listener):
        if not (added.subgroups or added.prevalence):
            return write_report(result)
        # A run on the synthetic cohort names no manifest, but records the one that was generated.
        manifest = settings.data.manifest or Path(folder.read_config().data.manifest)
        summary = configuration.task.with_added_figures(result, manifest, settings)
        # The page is made from the new summary before that is stored, so that all files change
        # together.
        page = run_report(Result(folder.path, summary.to_dict()))
        with written_together(folder.results, folder.exports, folder.report) as drafts:
            summary.write(drafts[folder.results])
            page.write(drafts[folder.report], drafts[folder.exports])
        return folder.report
