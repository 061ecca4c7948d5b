"""The main job: search, promote a winner per fold, then test.

To promote is to make a fold's saved model of its best trials. The winners are then sealed: written
to `winners.json`, after which their test patients may be scored. An extension gives a run that
has begun more trials or time, or tries its failed trials again.
"""

import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from tbsearch.base.files import digest, write_atomically
from tbsearch.base.progress import Listener
from tbsearch.errors import InputError, pluralize
from tbsearch.protocol.selector import Selector
from tbsearch.reporting.page import load_in_background, write_report
from tbsearch.results.cohort import write_cohort
from tbsearch.results.config import JobKind, RunConfig
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.result import Result, load
from tbsearch.results.status import ProgressRecord
from tbsearch.results.tracking import mirror_to_mlflow
from tbsearch.search.budget import Budget
from tbsearch.search.execution.logs import redirect_logs
from tbsearch.search.execution.machines import Machines
from tbsearch.search.execution.object_store import ObjectReference
from tbsearch.search.execution.runtime import connect_workers, ray_session
from tbsearch.search.execution.storage import CheckpointStore
from tbsearch.search.execution.tune_runner import TuneRunner
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.job_queues import SideBySide
from tbsearch.search.progress_reporter import ProgressReporter
from tbsearch.search.pruning import AshaPruner, early_rung_warning, rungs_of
from tbsearch.search.training.feature_store import FeatureStore
from tbsearch.search.training.job_factory import JobFactory
from tbsearch.search.trial_queue import TrialQueue
from tbsearch.spaces.configuration import Configuration, configure
from tbsearch.workflow.budget_check import check_budget
from tbsearch.workflow.earlier import keep_result, replace_outcomes, set_aside_outdated
from tbsearch.workflow.evaluation import evaluate
from tbsearch.workflow.extension import (
    FAILED_TRIALS,
    extension_entry,
    extension_warnings,
    reopen_failed,
)
from tbsearch.workflow.inputs import RunInputs, load_inputs
from tbsearch.workflow.pretrainers import make_pretrainer
from tbsearch.workflow.promotion import Promotion, restore_earlier_winners
from tbsearch.workflow.proposers import make_proposers
from tbsearch.workflow.run_config import (
    new_config,
    new_folder,
    open_store,
    refuse_changed_inputs,
    write_config,
)
from trainables.learners.interface import UNCONVERGED


def run_search(space: str | Path, keys: dict[str, Any], listener: Listener) -> Result:
    """Run a new search from start to finish, and return its result."""
    began = time.monotonic()
    configuration = configure(space, keys)
    folder = new_folder(configuration)
    with connect_workers(configuration, listener) as machines:
        configuration = configuration.within_reach(machines.has_gpu)
        inputs = load_inputs(configuration, listener)
        search = SearchRun(inputs, folder, listener, began)
        with folder.locked():
            search.begin("run")  # The kind of job, as `config.yaml` records it.
            return search.finish(machines)


def resume_search(
    configuration: Configuration,
    extension: dict[str, list[Any]],
    moved: bool,
    folder: RunFolder,
    listener: Listener,
) -> Result:
    """Finish or extend a search. For a finished one, only catch up on MLflow and the report.

    `extension` has the old and the new value of each key that extends the search, and is empty if
    none does. `moved` says that a key gave a new path for one of the run's inputs. The inputs are
    then checked to be unchanged, even if the search has finished.
    """
    began = time.monotonic()
    settings = configuration.settings
    has_work = bool(extension) or not folder.finished
    if has_work or moved:
        with connect_workers(configuration, listener) as machines:
            inputs = load_inputs(configuration, listener, folder)
            search = SearchRun(inputs, folder, listener, began)
            if has_work:
                search.resume(extension)
                return search.finish(machines)
            refuse_changed_inputs(folder, search.digests)
    listener.note(f"{folder.path} had finished, so these are its earlier results.")
    with mirror_to_mlflow(folder, settings, listener):
        if settings.report.enabled and not folder.report.exists():
            write_report(load(folder.path))
        return load(folder.path)


def search_and_promote(searches: Mapping[str, "SearchRun"], machines: Machines) -> None:
    """Run searches of one space side by side, and seal their winners.

    A run has one search, and an audit has several. The key of each in `searches` is the prefix for
    the names of its jobs. A search whose winners are already sealed is passed over.
    """
    unsealed = {
        prefix: search for prefix, search in searches.items() if not search.folder.winners.exists()
    }
    if not unsealed:
        return
    for search in unsealed.values():
        requests = search.inputs.requests(search.proposers.known)
        search.inputs.extractor.prefetch(requests)
    # One runner serves all the searches, with the first one's settings and checkpoint store.
    first = next(iter(unsealed.values()))
    with ray_session():
        runner = TuneRunner(first.inputs.configuration, first.store, machines)
        with ExitStack() as stack:
            queues = {
                prefix: stack.enter_context(search.trial_queue(runner.parallel))
                for prefix, search in unsealed.items()
            }
            runner.run(SideBySide(queues))
        promotions = {
            prefix: Promotion(search.inputs, search.folder, search.journal, search.jobs)
            for prefix, search in unsealed.items()
        }
        missing_models = {
            prefix: promotion.missing_models() for prefix, promotion in promotions.items()
        }
        runner.run(SideBySide(missing_models))
        for promotion in promotions.values():
            promotion.seal()


class SearchRun:
    """One search in its run folder. Call `begin` or `resume`, and then `finish`."""

    store: CheckpointStore
    """Where the trials' checkpoints go. `begin` or `resume` opens it."""

    def __init__(
        self, inputs: RunInputs, folder: RunFolder, listener: Listener, began: float | None = None
    ) -> None:
        """Check the rest of the input, without writing to the run folder.

        `began` is the `time.monotonic()` at which the command began, so that reading the input
        counts against `search.time`. So does the time that a resumed run has already used.
        """
        self.inputs = inputs
        self.folder = folder
        self.listener = listener
        seconds_used = ProgressRecord.read(folder).seconds_used
        if began:
            seconds_used += time.monotonic() - began
        self.budget = Budget(inputs.settings.search.time, seconds_used)
        self.proposers = make_proposers(inputs)
        # These notes are about the `budget.*` limits on a model's size, and not about time.
        self.budget_notes = check_budget(inputs, self.proposers.known)
        self.pretrainer = make_pretrainer(inputs, folder.scratch, listener)
        self.journal = Journal(folder.journal)
        # The digests are stored with the run, so that resuming it can refuse a changed input.
        self.digests = inputs.digests
        if inputs.settings.sfs.start:
            self.digests["winners of sfs.start"] = digest(self.proposers.known)
        if self.pretrainer:
            self.digests["pre-training data"] = self.pretrainer.fingerprint

    def begin(self, job: JobKind) -> None:
        """Set up a new run folder with its cohort, splits and configuration."""
        inputs = self.inputs
        folder = self.folder
        folder.refuse_if_used()  # Another run may have taken it while the input was being read.
        config = new_config(job, inputs.configuration, inputs.dataset, self.digests)
        config = config.model_copy(update=self._plan())
        with folder.emptied_on_error():
            self.store = open_store(inputs.configuration, folder, config)
            write_cohort(folder, inputs.dataset, inputs.splits)
            write_config(folder, config)

    def resume(self, extension: dict[str, list[Any]]) -> None:
        """Check that the inputs are unchanged, and record the extension if there is one.

        The order of the steps, which `earlier.py` explains, keeps the last result usable if the
        process stops between any two of them.
        """
        inputs = self.inputs
        folder = self.folder
        if not inputs.settings.data.strict:  # The run began in a release with laxer checks.
            self.listener.note(
                "This run reads its files as it did when it began. To see whether that misread "
                f"any: tbsearch check data={inputs.dataset.source}"
            )
        refuse_changed_inputs(folder, self.digests)
        set_aside_outdated(folder)  # An earlier extension may have stopped before this step.
        config = folder.read_config().model_copy(update=inputs.configuration.config_fields())
        if extension:
            self._refuse_useless_extension(extension, config)
            config.extensions.append(extension_entry(folder, extension))
        self.store = open_store(inputs.configuration, folder, config)
        if extension and folder.winners.exists():
            keep_result(folder)
        write_config(folder, config.model_copy(update=self._plan()))
        set_aside_outdated(folder)
        restore_earlier_winners(folder)
        if FAILED_TRIALS in extension:
            reopen_failed(self.journal)

    def finish(self, machines: Machines) -> Result:
        """Search, promote the winners, test them and write the report."""
        inputs = self.inputs
        folder = self.folder
        for warning in inputs.warnings:
            self.listener.warn(warning)
        and_final = " and on all patients" if inputs.settings.protocol.final else ""
        self.listener.note(
            f"{inputs.configuration.name}: {self.proposers.method} in each of "
            f"{len(inputs.splits)} outer folds{and_final}, into {folder.path}"
        )
        for note in self.budget_notes:
            self.listener.note(note)
        with (
            mirror_to_mlflow(folder, inputs.settings, self.listener),
            redirect_logs(folder.logs / "ray.log"),
        ):
            if inputs.settings.report.enabled:
                load_in_background()  # This imports the report's plotting library meanwhile.
            search_and_promote({"": self}, machines)
            self.conclude()
        return load(folder.path)

    def conclude(self) -> None:
        """Test the sealed winners, and write the report."""
        # Once the winners are saved, the trials' checkpoints and weights are no longer needed.
        self.store.destroy()
        shutil.rmtree(self.folder.scratch, ignore_errors=True)
        summary = evaluate(self.inputs, self.folder, self.journal, self._caveats())
        if self.inputs.settings.report.enabled:
            write_report(Result(self.folder.path, summary.to_dict()))
        replace_outcomes(self.folder)

    @contextmanager
    def trial_queue(self, parallel: int) -> Iterator[TrialQueue]:
        """Yield the queue of every fold's trials, and write `trials.csv` after the block.

        `parallel` is the number of trials that can run at once.
        """
        settings = self.inputs.settings
        selector = Selector.of(self.inputs.settings)
        folds = []
        for number, (proposer, costs) in enumerate(
            zip(self.proposers.by_fold, self.inputs.costs, strict=True)
        ):
            pruner = AshaPruner(settings.search)
            folds.append(
                FoldSearch(number, proposer, pruner, self.journal, self.folder, selector, costs)
            )
        reporter = ProgressReporter(
            folds, settings.protocol.final, self.budget, self.folder, self.listener
        )
        reporter.update()
        try:
            portfolio_size = len(self.inputs.sampling.portfolio)
            yield TrialQueue(
                folds, self.jobs, parallel, portfolio_size, self.budget, reporter.update
            )
            reporter.update(force=True)
        except BaseException:
            # A stopped run still gets its table, but a failure to write that must not hide why
            # the run stopped.
            with suppress(OSError):
                self._write_trials()
            raise
        self._write_trials()

    @cached_property
    def jobs(self) -> JobFactory:
        """The factory of this search's training jobs."""
        inputs = self.inputs
        features = FeatureStore(
            inputs.extractor, len(inputs.dataset.clips), inputs.developments, put=ObjectReference
        )
        return JobFactory(inputs.settings, inputs.task, features, inputs.published, self.pretrainer)

    def _refuse_useless_extension(self, extension: dict[str, list[Any]], config: RunConfig) -> None:
        """Raise `InputError` if an extension would shrink the search or leave nothing to try.

        `config.trials` must still be the number of trials from before the extension.
        """
        folder = self.folder
        trials = self._plan()["trials"]
        if trials < (config.trials or 0):
            raise InputError(f"{folder.path} has {config.trials} trials a fold, not {trials}")
        # With no time left, no trial can start. A run that has no winners yet may still go on to
        # choose them, unless the point was to try its failed trials again.
        if self.budget.spent and (folder.winners.exists() or FAILED_TRIALS in extension):
            raise InputError(f"{folder.path} has used its search.time. Give it more of that.")
        if not (self._cut_short() or FAILED_TRIALS in extension):
            raise InputError(f"{folder.path} has tried all that {', '.join(extension)} allows")

    def _plan(self) -> dict[str, Any]:
        """Return the fields of `RunConfig` that say what each fold will try."""
        inputs = self.inputs
        return {
            "sampler": inputs.sampling.sampler,
            # A proposer's budget counts trials. The field holds one number, the first fold's.
            "trials": self.proposers.by_fold[0].budget,
            "portfolio": len(inputs.sampling.portfolio),
            # The search on all patients is numbered after the outer folds, which count from 0.
            "final_fold": len(inputs.splits) if inputs.settings.protocol.final else None,
        }

    def _cut_short(self) -> bool:
        """Return whether fewer trials have ended than the folds are meant to run."""
        ended = sum(trial.status != "running" for trial in self.journal.trials)
        return ended < sum(proposer.budget for proposer in self.proposers.by_fold)

    def _caveats(self) -> list[str]:
        """Return the warnings about how the search went, for `results.json`."""
        settings = self.inputs.settings
        trials = self.journal.trials
        caveats = extension_warnings(self.folder)
        if failed := sum(trial.status == "failed" for trial in trials):
            caveats.append(f"{pluralize(failed, 'trial')} failed; logs/failures.log says why.")
        if unconverged := [trial for trial in trials if UNCONVERGED in trial.facts]:
            model_names = " and ".join(
                sorted({trial.params["model.name"] for trial in unconverged})
            )
            caveats.append(
                f"The solver of {model_names} stopped before it converged, in "
                f"{pluralize(len(unconverged), 'trial')}. Try train.scale=standard, or a stronger "
                "penalty."
            )
        if rung_warning := early_rung_warning(rungs_of(settings.search), trials):
            caveats.append(rung_warning)
        if self._adaptive_search_biases_estimates():
            method = "Forward search" if settings.sfs.max_features else "TPE"
            caveats.append(
                f"{method} built its candidates "
                "on the development scores, which cross-fitting cannot undo. The expected AUC can "
                "be too high, and thresholds can miss their targets. The test figures hold."
            )
        if self._time_ended_search_early():
            caveats.append(
                f"search.time ({self.budget.seconds:g} s) ended the search before all of its "
                "trials had run. The winners are the best of those that had."
            )
        return caveats

    def _adaptive_search_biases_estimates(self) -> bool:
        """Return whether to warn that the candidates were built on the development scores.

        Cross-fitting repeats the choice among the trials without each inner fold, so that the
        expected AUC and the thresholds are not flattered by that choice. It cannot repeat the
        proposing of trials, which forward search and TPE base on the scores.
        """
        settings = self.inputs.settings
        sampling = self.inputs.sampling
        if not self.inputs.task.cross_fits:
            return False
        if settings.sfs.max_features:
            return True
        if sampling.sampler != "tpe":
            return False
        # TPE reads the scores only after its startup trials. The first fold stands for all.
        trials_before_tpe = len(sampling.portfolio) + settings.search.startup
        if len(self.journal.folds[0]) <= trials_before_tpe:
            return False
        # TPE is warned of only if a threshold is fitted on the cross-fitted scores. That holds for
        # conformal thresholds, and for every rule but the equal error rate.
        return settings.threshold != "eer" or bool(settings.conformal)

    def _time_ended_search_early(self) -> bool:
        """Return whether `search.time` stopped trials that were meant to run.

        The portfolio is the space's fixed list of first trials. Without `search.trials`, the trials
        after it are meant to go on until time is up, so it is enough that every fold got past it.
        """
        portfolio = self.inputs.sampling.portfolio
        if portfolio and self.inputs.settings.search.trials is None:
            fewest_trials = min(len(trials) for trials in self.journal.folds.values())
            if fewest_trials > len(portfolio):
                return False
        return bool(self.budget.seconds) and self._cut_short()

    def _write_trials(self) -> None:
        """Write the tables of the trials that have ended, and the log of those that failed."""
        table = self.journal.table().query("status != 'running'")
        if self.inputs.dataset.synthetic:
            table = table.assign(synthetic=True)
        in_outer_fold = table["outer_fold"] < len(self.inputs.splits)
        write_atomically(self.folder.trials, table[in_outer_fold].to_csv(index=False))
        if self.inputs.settings.protocol.final:
            final = table[~in_outer_fold].drop(columns="outer_fold")
            write_atomically(self.folder.final_trials, final.to_csv(index=False))

        failures = [
            f"{trial.name} {trial.params}\n{trial.error}\n"
            for trial in self.journal.trials
            if trial.error
        ]
        failure_log = self.folder.logs / "failures.log"
        if failures:
            write_atomically(failure_log, "\n".join(failures))
        else:
            # An older log is out of date once its failed trials have been tried again.
            failure_log.unlink(missing_ok=True)
