"""`tbsearch audit`: repeats a whole search on altered labels or splits.

The user's `repeats` is how often each of an audit's conditions is searched. A `Repeat` is one of
those searches.
"""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import PositiveInt

from tbsearch.analysis import variations
from tbsearch.analysis.finished import open_finished, reload_inputs
from tbsearch.analysis.variations import Repeat
from tbsearch.base.files import digest
from tbsearch.base.progress import Listener
from tbsearch.config.options import parse
from tbsearch.config.settings import Section, Settings
from tbsearch.errors import InputError, suggest
from tbsearch.reporting.page import write_report
from tbsearch.results.analyses import Audit, AuditSearch
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result, load
from tbsearch.results.tracking import mirror_to_mlflow
from tbsearch.search.execution.capacity import Room
from tbsearch.search.execution.logs import redirect_logs
from tbsearch.search.execution.machines import Machines
from tbsearch.search.execution.runtime import connect_workers, ray_session
from tbsearch.workflow.inputs import RunInputs
from tbsearch.workflow.search import SearchRun, search_and_promote

KINDS: dict[str, tuple[Callable[[RunInputs, int], list[Repeat]], int]] = {
    "permutation": (variations.permutation, 99),
    "identity": (variations.identity, 5),
    "splits": (variations.splits, 10),
    "learning-curve": (variations.learning_curve, 3),
}
"""For each audit, the function that lists its searches and the default number of repeats."""
_FEWEST_AT_ONCE = 20
"""The fewest searches that run side by side, if that many are left."""
_TRIALS_PER_WORKER = 8
"""More searches run side by side if it takes more to give each worker this many trials."""
_ROUNDING_ERROR = 1e-12
"""An AUC that is lower than the run's by no more than this counts as equal to it."""


class _AuditOptions(Section):
    """The key of `tbsearch audit`: how many times each condition is searched."""

    repeats: PositiveInt


def audit(kind: str, path: Path, keys: dict[str, Any], listener: Listener) -> Audit:
    """Run or finish an audit. Searches that `audit.json` already records are not run again."""
    if kind not in KINDS:
        raise InputError(f"Unknown audit {kind}. {suggest(kind, KINDS)}")
    run_keys = {key: value for key, value in keys.items() if key != "repeats"}
    result, configuration = open_finished(path, run_keys)
    folder = result.folder
    settings = configuration.settings
    task = configuration.task
    if settings.sfs.start:
        raise InputError("This run starts from another's winners, which an audit cannot repeat")
    # A detector labels frames, so it allows no audit that shuffles the labels of patients.
    if kind not in task.audits:
        raise InputError(f"The {kind} audit is for patients' labels, and {task.name} has none")

    with folder.locked(), connect_workers(configuration, listener) as machines:
        file = folder.audits / kind / "audit.json"
        record = Audit.read(file) if file.exists() else _new_audit(kind, result)
        count = parse(_AuditOptions, {"repeats": keys.get("repeats", record.count)}).repeats
        if record.repeats and count < record.count:
            raise InputError(f"repeats={count}: this audit has {record.count}, and can only grow")
        inputs = reload_inputs(folder, configuration)
        list_repeats, _ = KINDS[kind]
        repeats = list_repeats(inputs, count)
        done = {(row.condition, row.number) for row in record.repeats}
        record = record.model_copy(update={"count": count, "planned": len(repeats)})
        listener.note(f"{kind} audit: {len(repeats)} whole searches, {len(done)} of them done")
        with mirror_to_mlflow(folder, settings, listener), ray_session():
            pending = [
                repeat for repeat in repeats if (repeat.condition, repeat.number) not in done
            ]
            batch_size = _at_once(inputs)
            for start in range(0, len(pending), batch_size):
                batch = pending[start : start + batch_size]
                results = _results(batch, result, file.parent, machines)
                for repeat, repeat_result in zip(batch, results, strict=True):
                    row = _row(kind, repeat, repeat_result)
                    record.repeats.append(row)
                    # The record is written after every search, so that a stopped audit can go on.
                    _with_p_value(record).write(file)
                    progress = f"{len(record.repeats)}/{len(repeats)}"
                    listener.note(f"{progress} {repeat.condition}: AUC {row.auc:.3f}")
            if settings.report.enabled:
                write_report(result)
    return _with_p_value(record)


def _new_audit(kind: str, result: Result) -> Audit:
    """Return the record of an audit that has not begun. The caller fills in `planned`."""
    _, default_count = KINDS[kind]
    observed = _auc(kind, result)
    return Audit(
        kind=kind,
        synthetic=result.synthetic,
        count=default_count,
        observed=observed,
        repeats=[],
        planned=0,
    )


def _at_once(inputs: RunInputs) -> int:
    """Return how many searches to run side by side: enough to keep every worker busy.

    A search with a time limit runs alone, since it must have the whole cluster as the run did.
    """
    settings = inputs.settings
    sampling = inputs.sampling
    if settings.search.time:
        return 1
    workers = Room(settings).parallel(inputs.configuration.models)
    # The trials of one search: in each outer fold, the space's fixed list and then the sampled.
    trials = len(inputs.splits) * (len(sampling.portfolio) + sampling.trials)
    return max(_FEWEST_AT_ONCE, _TRIALS_PER_WORKER * workers // trials)


def _results(
    repeats: list[Repeat], run: Result, parent: Path, machines: Machines
) -> Iterator[Result]:
    """Run searches side by side, and yield each one's result, in the order of `repeats`.

    `run` is the audited run. Each search has a folder under `parent`, which is deleted when the
    next result is asked for. So a result must be read before then.
    """
    # A folder's name is a short digest of its search, so that a stopped audit finds it again.
    folders = [
        RunFolder(parent / digest(repeat.condition, repeat.number)[:12]) for repeat in repeats
    ]
    searches: dict[RunFolder, SearchRun] = {}
    for repeat, folder in zip(repeats, folders, strict=True):
        if repeat.make is None:
            continue
        # A folder whose deletion was cut short may have results, but no `config.yaml`.
        is_finished = folder.config.exists() and folder.finished
        if not is_finished:
            searches[folder] = _open_search(repeat.make(), folder)
    with redirect_logs(run.folder.logs / "ray.log"):
        # The searches share one Tune experiment, so each one's id goes before the names of its
        # jobs.
        by_prefix = {f"{folder.read_config().id}-": search for folder, search in searches.items()}
        # This chooses each search's winners, and `conclude` then tests them.
        search_and_promote(by_prefix, machines)
    for repeat, folder in zip(repeats, folders, strict=True):
        if folder in searches:
            searches[folder].conclude()
        yield load(folder.path) if repeat.make else run
        # Only figures are kept: a model from shuffled labels must never be used.
        shutil.rmtree(folder.path, ignore_errors=True)


def _open_search(inputs: RunInputs, folder: RunFolder) -> SearchRun:
    """Begin or resume one of the audit's searches, without what only a real run needs.

    Its folder is not locked, since it lies inside the run folder that the audit has locked.
    """
    settings = inputs.settings.model_dump()
    settings["mlflow"]["enabled"] = False
    settings["report"]["enabled"] = False
    settings["protocol"]["final"] = False
    settings["protocol"]["bootstrap"] = 100  # No interval of a repeat is used.
    configuration = replace(inputs.configuration, settings=Settings(**settings))
    # A search that was stopped before it wrote its `config.yaml` begins again from nothing.
    if not folder.config.exists():
        shutil.rmtree(folder.path, ignore_errors=True)
    # No figures by subgroup are needed, and the new `Listener` below shows no progress.
    repeat_inputs = replace(inputs, configuration=configuration, subgroups=pd.DataFrame())
    search = SearchRun(repeat_inputs, folder, Listener())
    if folder.config.exists():
        search.resume({})
    else:
        search.begin("repeat")
    return search


def _row(kind: str, repeat: Repeat, result: Result) -> AuditSearch:
    """Return what `audit.json` keeps of one finished search."""
    splits = result.splits
    return AuditSearch(
        condition=repeat.condition,
        number=repeat.number,
        valid_as_performance="INVALID" not in repeat.condition,
        auc=_auc(kind, result),
        dev_auc=result.record.dev_auc.mean,
        development_patients=(splits["role"] == "dev").sum() / splits["outer_fold"].nunique(),
    )


def _auc(kind: str, result: Result) -> float:
    """Return the test AUC per patient or, for the identity audit, per cough.

    Two of that audit's conditions split a patient's coughs between training and test, so only
    coughs can be scored there. The other two are measured alike, to be comparable.
    """
    metrics = result.record.cough_metrics if kind == "identity" else result.record.metrics
    return metrics["auc"].mean


def _with_p_value(record: Audit) -> Audit:
    """Return a copy of the record, which has a p-value if it is a finished permutation audit."""
    p_value = None
    if record.kind == "permutation" and record.finished:
        as_good = sum(row.auc >= record.observed - _ROUNDING_ERROR for row in record.repeats)
        # The run's true labels count as one more permutation, so the p-value is never 0.
        p_value = (1 + as_good) / (1 + len(record.repeats))
    return record.model_copy(update={"p_value": p_value})
