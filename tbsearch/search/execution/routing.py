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

from tbsearch.base.progress import Listener
from tbsearch.errors import SearchError
from tbsearch.search.execution.capacity import Room
from tbsearch.search.execution.remote_calls import fault_in_rays_error
from tbsearch.search.execution.trainable import OUT_OF_MEMORY_HINT, Parcel, TrainableSetup
from tbsearch.search.execution.waiting import Wait
from tbsearch.search.job_queues import JobQueue, QueuedJob
from tbsearch.search.training.jobs import StepResult
from tbsearch.search.training.machine_faults import MachineFault

MOST_DEATHS = 3
_MOST_LOSSES = 10
"""How often a job may kill its worker, and how often lose one through no fault of its own."""
_SECONDS_TO_WAIT_FOR_AN_ACTOR = 60
_LOST_WORKER = re.compile(
    "node (has died|was terminated|died)|preempted|is unavailable|in its creation task", re.I
)
"""Ray's words for a node that ended or stopped answering, and for a worker that cannot start."""


class FoldSearcher(Searcher):
    """Gives Tune the queue's next job whenever the cluster has room for it."""

    def __init__(
        self, queue: JobQueue, room: Room, setup: TrainableSetup, listener: Listener
    ) -> None:
        super().__init__()
        self.queue = queue
        self.room = room
        self.setup = setup
        self.listener = listener
        self.must_restart = False
        """Whether a machine has failed. Tune would reuse its worker, so all are started anew."""
        self.failure: Exception | None = None
        """Tune turns an exception from its hooks into text, so the original is kept."""
        self.live: dict[str, tuple[QueuedJob, dict[str, Any]]] = {}
        """The job and the config of each Tune trial that has not ended, by its id."""
        self._again: list[QueuedJob] = []
        self._deaths: Counter[str] = Counter()
        self._losses: Counter[str] = Counter()
        self._last_death = ""
        self._wait: Wait | None = None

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
            reserved = [config["resources"] for _, config in self.live.values()]
            if self.must_restart or self.room.is_full(reserved):
                return None
            queued = self._again.pop() if self._again else self.queue.next_job()
            if queued is None:
                # When no trial is left, Tune frees its spare actors and their cores.
                return None if self.has_jobs else Searcher.FINISHED
            needs = self.room.needs(queued.job.spec.model.name)
            parcel = Parcel.of(queued.job.name, (queued.job, self.setup))
            config = queued.config | {"resources": needs, "job": parcel}
            if selector := self.room.faulty.label_selector(on_gpu="GPU" in needs):
                config["nodes"] = selector
        self.live[trial_id] = queued, config
        return config

    def record(self, trial_id: str, results: list[StepResult]) -> bool:
        """Pass a trial's latest epochs on to its fold, and return whether the trial goes on."""
        queued, _ = self.live[trial_id]
        with self._remembering_failure():
            for result in results:
                if result.warning:
                    self.listener.warn(result.warning)
                if result.fault and self._goes_on_elsewhere(queued.job.name, result.fault):
                    self._again.append(queued)
                    del self.live[trial_id]
                    return False
                if result.status == "failed":
                    self.room.faulty.forget(queued.job.name)
                if not queued.report(result):
                    if result.epoch is None or result.epoch.number > 1:
                        self.setup.store.delete(queued.job.name)
                    return False
        return True

    def worker_died(self, trial_id: str, cause: str) -> None:
        """Count a death against the job or, if its node is to blame, against the cluster."""
        name = self.live[trial_id][0].job.name
        self._last_death = cause
        with self._remembering_failure():
            fault = fault_in_rays_error(cause)
            if fault and self._goes_on_elsewhere(name, fault):
                return
            if _LOST_WORKER.search(cause):
                self._losses[name] += 1
            else:
                self._deaths[name] += 1
            if self._losses[name] >= _MOST_LOSSES:
                raise SearchError(f"{name} lost its worker {_MOST_LOSSES} times. Last: {cause}")

    def watch(self, is_any_running: bool) -> None:
        """While no trial runs, say what is awaited, and give up if it does not come."""
        if is_any_running or not self.live:
            self._wait = None
            return
        self._wait = self._wait or Wait(self.listener)
        if not self._wait.is_long:
            return
        _, config = next(iter(self.live.values()))
        with self._remembering_failure():
            self._wait.go_on(config["resources"], self.room.fit_now(config["resources"]) > 0)

    def take_back_jobs(self) -> None:
        """Queue the jobs again that Tune stopped for a restart. They go on from checkpoints."""
        self._again += [queued for queued, _ in self.live.values()]
        self.live.clear()
        self.must_restart = False

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Let go of the job. After an error, Tune has used up its retries."""
        if trial_id not in self.live:  # It met a faulty machine, and is queued again.
            return
        queued, config = self.live[trial_id]
        if error and self._deaths[queued.job.name] < MOST_DEATHS:
            self._again.append(queued)
        elif error:
            blame = f"Its worker died {MOST_DEATHS} times, perhaps for lack of memory."
            failure = StepResult(
                "failed", error=f"{self._last_death}\n{blame} {OUT_OF_MEMORY_HINT}"
            )
            self.record(trial_id, [failure])
        config["job"].take()
        del self.live[trial_id]

    def _goes_on_elsewhere(self, name: str, fault: MachineFault) -> bool:
        """Blame the machine if that is fair, and return whether the job gets another try."""
        if fault.kind == "unshared":
            self.room.stop_sharing_cards()
            self.must_restart = True
            self.listener.warn(
                f"{fault.place} admits one process, so each trial takes a whole GPU."
            )
            return True
        if fault.kind == "node":
            self.setup.store.require()  # If the driver cannot use it either, no node is to blame.
        if not self.room.faulty.blame(fault, name):
            return False
        self.must_restart = True
        if fault.kind == "process":
            self._deaths[name] += 1
        return self._deaths[name] < MOST_DEATHS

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
        results = result["status"].take()
        asha = self._schedulers.get(trial.trial_id)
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
        failures = Path(trial.error_file).read_text("utf-8", errors="replace")
        self.searcher.worker_died(trial.trial_id, failures.rpartition("Failure #")[2])

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        """Give the next free actor to a trial that has long waited for a node, if there is one.

        Otherwise Tune gives it to a new trial. A trial that has waited only briefly is passed over:
        its own actor is probably starting, and would be thrown away.
        """
        trials = tune_controller.get_live_trials()
        pending = [trial for trial in trials if trial.status == trial.PENDING]
        self.searcher.watch(is_any_running=len(pending) < len(trials))
        before = time.monotonic() - _SECONDS_TO_WAIT_FOR_AN_ACTOR
        return next((trial for trial in pending if self._added[trial.trial_id] < before), None)
