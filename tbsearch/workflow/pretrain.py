"""`tbsearch pretrain`: weights for every architecture of a space, made once for later searches.

An architecture is all that must be equal for weights to fit: the model, its features and their
scaling.
"""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

from tbsearch.base.progress import Listener
from tbsearch.data.cache import open_cache
from tbsearch.errors import InputError, SearchError
from tbsearch.features.sample_rate import common_rate
from tbsearch.protocol.overlap import Source
from tbsearch.results.cohort import write_skipped
from tbsearch.results.folder import RunFolder
from tbsearch.search.execution.logs import redirect_logs
from tbsearch.search.execution.machines import Machines
from tbsearch.search.execution.object_store import ObjectReference
from tbsearch.search.execution.runtime import connect_workers, ray_session
from tbsearch.search.execution.storage import CheckpointStore
from tbsearch.search.execution.tune_runner import TuneRunner
from tbsearch.search.job_queues import JobList
from tbsearch.search.training.jobs import StepResult
from tbsearch.search.training.pretrained_weights import write_pretrained_weights
from tbsearch.search.training.pretraining import Corpus, CorpusPretrainer
from tbsearch.spaces.configuration import Configuration, configure
from tbsearch.workflow.inputs import require_weights
from tbsearch.workflow.pretrainers import architectures, check_pretraining_task, load_corpus
from tbsearch.workflow.run_config import (
    new_config,
    new_folder,
    open_store,
    refuse_changed_data,
    write_config,
)

_ONLY_FOLD = 0
"""A `CorpusPretrainer` works by fold. This job has no test set, so one fold has all the clips."""


def run_pretraining(space: str | Path, keys: dict[str, Any], listener: Listener) -> Path:
    """Pre-train every architecture of a space, and return the folder with the weights."""
    configuration = configure(space, keys, demo=False)
    folder = new_folder(configuration)
    with connect_workers(configuration, listener) as machines:
        job = Pretraining(configuration, folder, listener)
        with folder.locked():
            folder.refuse_if_used()  # Another job may have taken it while the input was being read.
            config = new_config("pretrain", configuration, job.dataset, inputs={})
            with folder.emptied_on_error():
                store = open_store(configuration, folder, config)
                write_skipped(folder, job.dataset)
                write_config(folder, config)
            return job.finish(store, machines)


def resume_pretraining(
    configuration: Configuration, moved: bool, folder: RunFolder, listener: Listener
) -> Path:
    """Finish a pre-training.

    `moved` says that a key gave a new path for its data. The data is then checked to be unchanged,
    even if the pre-training has finished.
    """
    if folder.finished and not moved:
        return folder.path
    with connect_workers(configuration, listener) as machines:
        job = Pretraining(configuration, folder, listener)
        refuse_changed_data(folder, job.dataset)
        if folder.finished:
            return folder.path
        store = open_store(configuration, folder, folder.read_config())
        return job.finish(store, machines)


class Pretraining:
    """One `tbsearch pretrain` job. Creating it reads and checks the input."""

    def __init__(self, configuration: Configuration, folder: RunFolder, listener: Listener) -> None:
        self.configuration = configuration
        self.folder = folder
        self.listener = listener
        settings = configuration.settings
        space = configuration.space
        manifest = settings.data.manifest or settings.pretrain.data
        if manifest is None:
            raise InputError("tbsearch pretrain needs data=MANIFEST")
        check_pretraining_task(settings.pretrain, list(space.branches))
        published = require_weights(configuration)
        cache = open_cache(settings.cache)
        self.dataset = load_corpus(manifest, settings.pretrain, cache, settings.data)
        for warning in self.dataset.warnings:
            listener.warn(warning)
        # This is the rate that `features.sample_rate=auto` stands for.
        rate = common_rate([clip.sample_rate for clip in self.dataset.clips])
        # A blueprint has the layer sizes of a network that starts from published weights.
        self.candidates = [
            published.with_blueprint(candidate) for candidate in architectures(space, {rate})
        ]
        self.corpus = Corpus([self.dataset])
        no_test_clips: list[list[Source]] = [[]]
        self.pretrainer = CorpusPretrainer(
            self.corpus,
            no_test_clips,
            settings,
            published,
            cache,
            folder.scratch,
            put=ObjectReference,
        )

    def finish(self, store: CheckpointStore, machines: Machines) -> Path:
        """Train the architectures that still lack weights, write all, and return their folder."""
        settings = self.configuration.settings
        pretrainer = self.pretrainer
        folder = self.folder
        clips = "SYNTHETIC clips" if self.dataset.synthetic else "clips"
        self.listener.note(
            f"Pre-training {len(self.candidates)} architectures ({settings.pretrain.task}) on "
            f"{len(self.dataset.clips):,} {clips}, into {folder.path}"
        )
        untrained = [
            candidate for candidate in self.candidates if not pretrainer.has(_ONLY_FOLD, candidate)
        ]
        if untrained:
            with redirect_logs(folder.logs / "ray.log"), ray_session():
                runner = TuneRunner(self.configuration, store, machines)
                makers = [
                    partial(pretrainer.make_job, _ONLY_FOLD, candidate) for candidate in untrained
                ]
                runner.run(JobList(makers, self._report))
        weights = (
            (candidate, pretrainer.weights(_ONLY_FOLD, candidate)) for candidate in self.candidates
        )
        # The corpus's digests are stored too, so that a search can refuse weights that were
        # trained on its test patients.
        write_pretrained_weights(folder.path, weights, self.corpus.sources, self.dataset.synthetic)
        store.destroy()
        shutil.rmtree(folder.scratch, ignore_errors=True)
        return folder.path

    def _report(self, name: str, report: StepResult) -> None:
        """Show a job's progress, and keep its weights once it sends them."""
        if report.epoch is None:  # Only a failed job reports no epoch.
            raise SearchError(f"Pre-training failed:\n{report.error}")
        if report.weights:
            self.pretrainer.keep(name, report.weights)
        pretrain = self.configuration.settings.pretrain
        metric = "accuracy" if pretrain.task == "cough" else "error"
        # A job's name is a digest, whose start is enough to tell jobs apart. Scores are maximised,
        # so the masked task's score is its error with a minus sign.
        self.listener.note(
            f"{name[:8]} epoch {report.epoch.number}/{pretrain.epochs}: "
            f"held-out {metric} {abs(report.epoch.score):.3f}"
        )
