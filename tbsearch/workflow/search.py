"""The main job: search, promote a winner per fold, then test."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from tbsearch.errors import InputError, counted
from tbsearch.files import digest, write_atomically
from tbsearch.progress import Watcher
from tbsearch.protocol.candidate import Candidate
from tbsearch.reporting.page import write_report
from tbsearch.results.cohort import write_cohort
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.result import Result, load
from tbsearch.results.status import read_pace
from tbsearch.results.tracking import mirrored
from tbsearch.search.budget import Budget
from tbsearch.search.chatter import chatter_to
from tbsearch.search.configuration import Configuration, configure
from tbsearch.search.experiment import Runner
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.job_factory import JobFactory
from tbsearch.search.rungs import Rungs
from tbsearch.search.runtime import machines, ray_session
from tbsearch.search.search_plan import SearchPlan
from tbsearch.search.supply import Supply
from tbsearch.search.tally import Tally
from tbsearch.workflow.evaluation import evaluate
from tbsearch.workflow.extension import extension_entry, extension_warnings, set_aside_outdated
from tbsearch.workflow.pretrainers import make_pretrainer
from tbsearch.workflow.promotion import promote, restore_earlier_winners
from tbsearch.workflow.proposers import make_proposers
from tbsearch.workflow.record import (
    new_config,
    new_folder,
    open_store,
    refuse_changed_data,
    refuse_changed_inputs,
    write_config,
)
from tbsearch.workflow.study import Study, load_study


def run_search(space: str | Path, keys: dict[str, Any], watcher: Watcher) -> Result:
    configuration = configure(space, keys)
    folder = new_folder(configuration)
    with machines(configuration, watcher):
        search = Search(load_study(configuration, watcher), folder, watcher)
        with folder.owned():
            search.begin("run")
            return search.finish()


def resume_search(
    configuration: Configuration,
    extension: dict[str, list[Any]],
    folder: RunFolder,
    watcher: Watcher,
) -> Result:
    if folder.finished and not extension:
        with mirrored(folder, configuration.settings, watcher):
            if configuration.settings.report.enabled and not folder.report.exists():
                write_report(folder.path)
            return load(folder.path)
    with machines(configuration, watcher):
        search = Search(load_study(configuration, watcher, folder.splits), folder, watcher)
        search.take_up(extension)
        return search.finish()


class Search:
    def __init__(self, study: Study, folder: RunFolder, watcher: Watcher) -> None:
        """Checks the rest of the input, and writes nothing to the run folder."""
        self.study, self.folder, self.watcher = study, folder, watcher
        self.budget = Budget(study.settings.search.time, read_pace(folder)["seconds_used"])
        self.proposers = make_proposers(study)
        self.pretrainer = make_pretrainer(study, folder.scratch, watcher)
        self.journal = Journal(folder.journal)
        self.inputs = study.inputs
        if study.settings.sfs.start:
            self.inputs["winners of sfs.start"] = digest(self.proposers.known)
        if self.pretrainer:
            self.inputs["pre-training data"] = self.pretrainer.fingerprint

    def begin(self, job: str) -> None:
        study, folder = self.study, self.folder
        folder.refuse_if_used()
        config = new_config(job, study.configuration, study.dataset, self.inputs)
        config |= self._plan()
        with folder.emptied_on_error():
            self.store = open_store(study.configuration, folder, config)
            write_cohort(folder, study.dataset, study.splits)
            write_config(folder, config)

    def take_up(self, extension: dict[str, list[Any]]) -> None:
        study, folder = self.study, self.folder
        refuse_changed_data(folder, study.dataset)
        refuse_changed_inputs(folder, self.inputs)
        set_aside_outdated(folder)
        config = folder.read_config() | study.configuration.written()
        if extension:
            if (trials := self._plan()["trials"]) < config["trials"]:
                raise InputError(
                    f"{folder.path} has {config['trials']} trials a fold, not {trials}"
                )
            if self.budget.spent and folder.winners.exists():
                raise InputError(f"{folder.path} has used its search.time. Give it more of that.")
            if not self._cut_short():
                raise InputError(f"{folder.path} has tried all that {', '.join(extension)} allows")
            config["extensions"].append(extension_entry(folder, extension))
        self.store = open_store(study.configuration, folder, config)
        write_config(folder, config | self._plan())
        set_aside_outdated(folder)
        restore_earlier_winners(folder)

    def finish(self) -> Result:
        study, folder = self.study, self.folder
        for warning in study.warnings:
            self.watcher.warn(warning)
        self.watcher.note(
            f"{study.configuration.name}: {self.proposers.method} in each of "
            f"{len(study.splits)} outer folds, into {folder.path}"
        )
        with mirrored(folder, study.settings, self.watcher), chatter_to(folder.logs / "ray.log"):
            if not folder.winners.exists():
                known = [Candidate.from_params(params) for params in self.proposers.known]
                study.extractor.prefetch(list({r: None for c in known for r in c.requests()}))
                with ray_session():
                    self._search_and_promote()
            self.store.destroy()
            shutil.rmtree(folder.scratch, ignore_errors=True)
            evaluate(study, folder, self.journal, self._caveats())
            if study.settings.report.enabled:
                write_report(folder.path)
        return load(folder.path)

    def _search_and_promote(self) -> None:
        study, scratch, settings = self.study, self.folder.scratch, self.study.settings
        folds = [
            FoldSearch(n, each, Rungs(settings.search), self.journal, scratch, settings.sfs.rule)
            for n, each in enumerate(self.proposers.by_fold)
        ]
        supply = Supply(study.extractor, len(study.dataset.clips), study.developments)
        jobs = JobFactory(settings, supply, study.published, self.pretrainer)
        runner = Runner(study.configuration, self.store)
        tally = Tally(folds, self.budget, self.folder, self.watcher)
        tally.update()
        try:
            runner.run(SearchPlan(folds, jobs, runner.parallel, self.budget, tally.update))
            tally.update(force=True)
        except BaseException:
            with suppress(OSError):
                self._write_trials()
            raise
        self._write_trials()
        promote(study, self.folder, self.journal, jobs, runner)

    def _plan(self) -> dict[str, Any]:
        return {"sampler": self.study.sampling.sampler, "trials": self.proposers.by_fold[0].budget}

    def _cut_short(self) -> bool:
        ended = sum(trial.status != "running" for trial in self.journal.trials)
        return ended < sum(proposer.budget for proposer in self.proposers.by_fold)

    def _caveats(self) -> list[str]:
        caveats = extension_warnings(self.folder)
        if failed := sum(trial.status == "failed" for trial in self.journal.trials):
            caveats.append(f"{counted(failed, 'trial')} failed; logs/failures.log says why.")
        if self.budget.seconds and self._cut_short():
            caveats.append(
                f"search.time ({self.budget.seconds:g} s) ended the search before all of its "
                "trials had run. The winners are the best of those that had."
            )
        return caveats

    def _write_trials(self) -> None:
        journal = self.journal
        table = journal.table().query("status != 'running'")
        table = table.assign(synthetic=True) if self.study.dataset.synthetic else table
        write_atomically(self.folder.trials, table.to_csv(index=False))
        if failures := [f"{t.name} {t.params}\n{t.error}\n" for t in journal.trials if t.error]:
            write_atomically(self.folder.logs / "failures.log", "\n".join(failures))
