"""The main job: search, promote a winner per fold, then test."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from tbsearch.files import write_atomically
from tbsearch.progress import Watcher
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.splits_file import splits_table
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.result import Result, load
from tbsearch.results.tracking import mirrored
from tbsearch.search.configuration import Configuration, configure
from tbsearch.search.experiment import Runner
from tbsearch.search.fold_search import FoldSearch
from tbsearch.search.job_factory import JobFactory
from tbsearch.search.rungs import Rungs
from tbsearch.search.runtime import chatter_to, ray_session
from tbsearch.search.search_plan import SearchPlan
from tbsearch.search.supply import Supply
from tbsearch.search.tally import Tally
from tbsearch.workflow.evaluation import evaluate
from tbsearch.workflow.pretrainers import make_pretrainer
from tbsearch.workflow.promotion import promote
from tbsearch.workflow.proposers import make_proposers
from tbsearch.workflow.record import new_folder, refuse_changed_data, write_config
from tbsearch.workflow.study import load_study


def run_search(space: str | Path, keys: dict[str, Any], watcher: Watcher) -> Result:
    configuration = configure(space, keys)
    folder = new_folder(configuration)
    search = Search(configuration, folder, watcher)
    with folder.owned():
        folder.refuse_if_used()
        write_atomically(folder.splits, splits_table(search.study.splits).to_csv(index=False))
        write_config(folder, "run", configuration, search.study.dataset, search.inputs)
        return search.finish()


def resume_search(configuration: Configuration, folder: RunFolder, watcher: Watcher) -> Result:
    if folder.results.exists():
        with mirrored(folder, configuration.settings, watcher):
            return load(folder.path)
    search = Search(configuration, folder, watcher)
    refuse_changed_data(folder, search.study.dataset, search.inputs)
    return search.finish()


class Search:
    def __init__(self, configuration: Configuration, folder: RunFolder, watcher: Watcher) -> None:
        """Reads and checks all input, and writes nothing to the run folder."""
        self.folder, self.watcher = folder, watcher
        self.study = load_study(
            configuration, watcher, folder.splits if folder.splits.exists() else None
        )
        self.proposers = make_proposers(self.study)
        self.pretrainer = make_pretrainer(self.study, folder.scratch, watcher)
        self.inputs = {"splits": self.study.splits_digest}
        if self.pretrainer:
            self.inputs["pre-training data"] = self.pretrainer.fingerprint

    def finish(self) -> Result:
        study, folder = self.study, self.folder
        for warning in study.warnings:
            self.watcher.warn(warning)
        self.watcher.note(
            f"{study.configuration.name}: {self.proposers.method} in each of "
            f"{len(study.splits)} outer folds, into {folder.path}"
        )
        with mirrored(folder, study.settings, self.watcher), chatter_to(folder.logs / "ray.log"):
            journal = Journal(folder.journal)
            if not folder.winners.exists():
                known = [Candidate.from_params(params) for params in self.proposers.known]
                study.extractor.prefetch(list({r: None for c in known for r in c.requests()}))
                with ray_session():
                    self._search_and_promote(journal)
            shutil.rmtree(folder.scratch, ignore_errors=True)
            evaluate(study, folder, journal)
        return load(folder.path)

    def _search_and_promote(self, journal: Journal) -> None:
        study, scratch, settings = self.study, self.folder.scratch, self.study.settings
        folds = [
            FoldSearch(n, proposer, Rungs(settings.search), journal, scratch, settings.sfs.rule)
            for n, proposer in enumerate(self.proposers.by_fold)
        ]
        supply = Supply(study.extractor, len(study.dataset.clips), study.developments)
        jobs = JobFactory(settings, supply, study.published, self.pretrainer, scratch)
        models = {b.fixed("model.name") for b in study.configuration.space.branches}
        models |= {params["model.name"] for params in self.proposers.known}
        runner = Runner(settings, models, study.configuration.import_paths)
        tally = Tally(folds, self.watcher)
        tally.update()
        try:
            runner.run(SearchPlan(folds, jobs, runner.parallel, tally.update))
            tally.update(force=True)
        except BaseException:
            with suppress(OSError):
                self._write_trials(journal)
            raise
        self._write_trials(journal)
        promote(study, self.folder, journal, jobs, runner)

    def _write_trials(self, journal: Journal) -> None:
        table = journal.table().query("status != 'running'")
        table = table.assign(synthetic=True) if self.study.dataset.synthetic else table
        write_atomically(self.folder.trials, table.to_csv(index=False))
        if failures := [f"{t.name} {t.params}\n{t.error}\n" for t in journal.trials if t.error]:
            write_atomically(self.folder.logs / "failures.log", "\n".join(failures))
