"""Tune's searcher and scheduler. Each only routes a trial to its own fold's study and ASHA."""

import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ray.tune.schedulers import FIFOScheduler, TrialScheduler
from ray.tune.search import Searcher

from tbsearch.errors import SearchError
from tbsearch.search.execution.capacity import Room
from tbsearch.search.execution.trainable import OUT_OF_MEMORY_HINT, Parcel, TrainableSetup
from tbsearch.search.job_queues import JobQueue, QueuedJob
from tbsearch.search.training.jobs import StepResult

MOST_DEATHS, _MOST_LOSSES = 3, 10
"""How often a job may kill its worker, and how often lose one through no fault of its own."""
_SECONDS_TO_WAIT_FOR_AN_ACTOR = 60
_LOST_WORKER = re.compile(
    "node (has died|was terminated|died)|preempted|is unavailable|in its creation task", re.I
)
"""Ray's words for a node that ended or stopped answering, and for a worker that cannot start."""


class FoldSearcher(Searcher):
    """Gives Tune the queue's next job whenever the cluster has room for it."""

    def __init__(self, queue: JobQueue, room: Room, setup: TrainableSetup) -> None:
        super().__init__()
        self.queue, self.room, self.setup = queue, room, setup
        self.failure: Exception | None = None
        """Tune turns an exception from its hooks into text, so the original is kept."""
        self.live: dict[str, tuple[QueuedJob, dict[str, Any]]] = {}
        """The job and the config of each Tune trial that has not ended, by its id."""
        self._again: list[QueuedJob] = []
        self._deaths: Counter[str] = Counter()
        self._losses: Counter[str] = Counter()
        self._cause = ""

    def __reduce__(self) -> tuple[Any, ...]:
        # Tune pickles its searcher, for a restore that the journal makes unnecessary.
        return type(None), ()

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()

    @property
    def has_jobs(self) -> bool:
        return bool(self._again) or not self.queue.exhausted

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        with self._remembering_failure():
            if self.room.is_full([config["resources"] for _, config in self.live.values()]):
                return None
            queued = self._again.pop() if self._again else self.queue.next_job()
            if queued is None:
                # When no trial is left, Tune frees its spare actors and their cores.
                return None if self.has_jobs else Searcher.FINISHED
            config = queued.config | {
                "resources": self.room.needs(queued.job.spec.model.name),
                "job": Parcel.of(queued.job.name, (queued.job, self.setup)),
            }
        self.live[trial_id] = queued, config
        return config

    def record(self, trial_id: str, results: list[StepResult]) -> bool:
        """Pass a trial's latest epochs on to its fold, and return whether the trial goes on."""
        queued, _ = self.live[trial_id]
        with self._remembering_failure():
            for result in results:
                if result.halt:
                    raise SearchError(result.halt)
                if not queued.report(result):
                    if result.epoch is None or result.epoch.number > 1:
                        self.setup.store.delete(queued.job.name)
                    return False
        return True

    def worker_died(self, trial_id: str, cause: str) -> None:
        """Count a death against the job or, if its node is to blame, against the cluster."""
        name, self._cause = self.live[trial_id][0].job.name, cause
        (self._losses if _LOST_WORKER.search(cause) else self._deaths)[name] += 1
        with self._remembering_failure():
            if self._losses[name] >= _MOST_LOSSES:
                raise SearchError(f"{name} lost its worker {_MOST_LOSSES} times. Last: {cause}")

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Let go of the job. After an error, Tune has used up its retries."""
        queued, config = self.live[trial_id]
        if error and self._deaths[queued.job.name] < MOST_DEATHS:
            self._again.append(queued)
        elif error:
            blame = f"Its worker died {MOST_DEATHS} times, perhaps for lack of memory."
            failure = StepResult("failed", error=f"{self._cause}\n{blame} {OUT_OF_MEMORY_HINT}")
            self.record(trial_id, [failure])
        config["job"].take()
        del self.live[trial_id]

    @contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = error
            raise


class FoldScheduler(FIFOScheduler):
    """Has each trial judged by the ASHA of its fold and group, and then recorded."""

    def __init__(self, searcher: FoldSearcher) -> None:
        super().__init__()
        self.searcher = searcher
        self._schedulers: dict[str, TrialScheduler] = {}
        self._added: dict[str, float] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        queued, _ = self.searcher.live[trial.trial_id]
        self._added[trial.trial_id] = time.monotonic()
        if queued.add_to_pruner:
            self._schedulers[trial.trial_id] = queued.add_to_pruner(trial, tune_controller)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> Any:
        results, asha = result["status"].take(), self._schedulers.get(trial.trial_id)
        if asha and result["status"] == "running":
            decision = asha.on_trial_result(tune_controller, trial, result)
            if decision == self.STOP:
                results[-1] = replace(results[-1], status="pruned")
        return self.CONTINUE if self.searcher.record(trial.trial_id, results) else self.STOP

    def on_trial_complete(self, tune_controller: Any, trial: Any, result: Any) -> None:
        if asha := self._schedulers.pop(trial.trial_id, None):
            asha.on_trial_remove(tune_controller, trial)

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        if trial.status == trial.PENDING:  # Tune reports a death between two trials twice.
            return
        failures = Path(trial.error_file).read_text()
        self.searcher.worker_died(trial.trial_id, failures.rpartition("Failure #")[2])

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        """Give the next free actor to a trial that has long waited for a node, if there is one.

        Otherwise it goes to a new trial. One whose own actor is starting would discard that.
        """
        before = time.monotonic() - _SECONDS_TO_WAIT_FOR_AN_ACTOR
        pending = (t for t in tune_controller.get_live_trials() if t.status == t.PENDING)
        return next((trial for trial in pending if self._added[trial.trial_id] < before), None)
