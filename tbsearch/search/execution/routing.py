"""Tune's searcher and scheduler. Each only routes a trial to its own fold's study and ASHA.

Tune asks its searcher what to run, and its scheduler whether a running trial goes on. The choices
are made by a `JobQueue` and by each fold's pruner. The searcher also retries the jobs whose worker
or machine has failed.
"""

import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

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
"""A job fails once its worker has died this many times for reasons that the job may have caused."""
_MOST_LOSSES = 10
"""The search ends once a job has lost this many workers for reasons that lie with the cluster."""
_SECONDS_TO_WAIT_FOR_AN_ACTOR = 60
"""A trial that has waited this long for an actor of its own gets the next one that comes free."""
_LOST_WORKER = re.compile(
    "node (has died|was terminated|died)|preempted|is unavailable|in its creation task", re.I
)
"""Ray's words for a node that ended or stopped answering, and for a worker that cannot start."""


class _LiveTrial(NamedTuple):
    """A Tune trial that has not ended: its job, and the config that Tune was given for it."""

    queued: QueuedJob
    config: dict[str, Any]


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
        """Whether the experiment must end and start again, because a machine has failed.

        Tune cannot be told to drop one worker, and would give the faulty one the next job.
        """
        self.failure: Exception | None = None
        """An exception that this searcher raised. It is kept because Tune turns it into text."""
        self.live: dict[str, _LiveTrial] = {}
        """The Tune trials that have not ended, by their ids."""
        self._jobs_to_retry: list[QueuedJob] = []
        self._deaths: Counter[str] = Counter()
        """By job name: how many of its workers the job may have killed."""
        self._losses: Counter[str] = Counter()
        """By job name: how many of its workers were lost with their node, or could not start."""
        self._last_cause_of_death = ""
        self._wait: Wait | None = None
        """The present stretch of time in which trials are pending and none runs, if any."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Tune pickles its searcher in order to restore it later. A search resumes from the journal
        # instead, so the searcher is pickled as None.
        return type(None), ()

    def save(self, checkpoint_path: str) -> None:
        """Write an empty file where Tune expects the searcher's state."""
        Path(checkpoint_path).touch()

    @property
    def has_jobs(self) -> bool:
        return bool(self._jobs_to_retry) or not self.queue.exhausted

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        """Return the next job's config, None if none can start now, or `FINISHED` at the end."""
        with self._remembering_failure():
            reserved = [trial.config["resources"] for trial in self.live.values()]
            if self.must_restart or self.room.is_full(reserved):
                return None
            queued = self._jobs_to_retry.pop() if self._jobs_to_retry else self.queue.next_job()
            if queued is None:
                # Once told that no trial is left, Tune frees its spare actors and their cores.
                return None if self.has_jobs else Searcher.FINISHED
            config = self._config_for(queued)
        self.live[trial_id] = _LiveTrial(queued, config)
        return config

    def record(self, trial_id: str, results: list[StepResult]) -> bool:
        """Pass a trial's latest epochs on to its queue, and return whether the trial goes on.

        A failure that may be the machine's is not passed on if the job gets another try.
        """
        queued = self.live[trial_id].queued
        job_name = queued.job.name
        with self._remembering_failure():
            for result in results:
                if result.warning:
                    self.listener.warn(result.warning)
                if result.fault and self._handle_fault(job_name, result.fault):
                    self._jobs_to_retry.append(queued)
                    del self.live[trial_id]
                    return False
                if result.status == "failed":
                    # The job has failed for good, so its machines are no longer blamed.
                    self.room.faulty.forget(job_name)
                goes_on = queued.report(result)
                if not goes_on:
                    # No checkpoint is written before the second epoch, so a job that ends in its
                    # first is spared a call to the store. A failure does not give its epoch.
                    may_have_checkpoint = result.epoch is None or result.epoch.number > 1
                    if may_have_checkpoint:
                        self.setup.store.delete(job_name)
                    return False
        return True

    def worker_died(self, trial_id: str, cause: str) -> None:
        """Deal with a worker's death as a machine's fault, a lost worker or the job's own doing.

        Raise `SearchError` once the job has lost `_MOST_LOSSES` workers.
        """
        job_name = self.live[trial_id].queued.job.name
        self._last_cause_of_death = cause
        with self._remembering_failure():
            fault = fault_in_rays_error(cause)
            if fault and self._handle_fault(job_name, fault):
                return
            if _LOST_WORKER.search(cause):
                self._losses[job_name] += 1
            else:
                self._deaths[job_name] += 1
            if self._losses[job_name] >= _MOST_LOSSES:
                raise SearchError(f"{job_name} lost its worker {_MOST_LOSSES} times. Last: {cause}")

    def watch(self, is_any_running: bool) -> None:
        """While no trial can start, tell the user why, and give up if no suitable node comes."""
        if is_any_running or not self.live:
            self._wait = None
            return
        if self._wait is None:
            self._wait = Wait(self.listener)
        if not self._wait.is_long:
            return
        oldest_trial = next(iter(self.live.values()))
        needs = oldest_trial.config["resources"]
        with self._remembering_failure():
            is_node_up = self.room.fit_now(needs) > 0
            self._wait.go_on(needs, is_node_up)

    def take_back_jobs(self) -> None:
        """Queue the jobs again that Tune stopped for a restart. They go on from checkpoints."""
        self._jobs_to_retry += [trial.queued for trial in self.live.values()]
        self.live.clear()
        self.must_restart = False

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Forget a trial that has ended. With `error`, Tune has used up its retries.

        Tune counts lost workers among those retries, so the job is queued again unless it has
        itself caused `MOST_DEATHS` deaths.
        """
        if trial_id not in self.live:  # The trial met a faulty machine, and `record` requeued it.
            return
        queued, config = self.live[trial_id]
        if error:
            if self._deaths[queued.job.name] < MOST_DEATHS:
                self._jobs_to_retry.append(queued)
            else:
                self._record_too_many_deaths(trial_id)
        # Tune keeps the config, so the job is taken out of its parcel to let its data be freed.
        config["job"].take()
        del self.live[trial_id]

    def _config_for(self, queued: QueuedJob) -> dict[str, Any]:
        """Return a job's Tune config: the job, what it reserves, and any nodes that it avoids.

        `JobTrainable` reads these three keys.
        """
        needs = self.room.needs(queued.job.spec.model.name)
        parcel = Parcel.of(queued.job.name, (queued.job, self.setup))
        config = queued.config | {"resources": needs, "job": parcel}
        if selector := self.room.faulty.label_selector(on_gpu="GPU" in needs):
            config["nodes"] = selector
        return config

    def _record_too_many_deaths(self, trial_id: str) -> None:
        """Report to its queue that a job has failed, because its worker kept dying."""
        explanation = f"Its worker died {MOST_DEATHS} times, perhaps for lack of memory."
        message = f"{self._last_cause_of_death}\n{explanation} {OUT_OF_MEMORY_HINT}"
        self.record(trial_id, [StepResult("failed", error=message)])

    def _handle_fault(self, job_name: str, fault: MachineFault) -> bool:
        """Act on what may be a machine's fault, and return whether the job gets another try."""
        if fault.kind == "unshared":  # The GPU works, but not for several trials at once.
            self.room.stop_sharing_cards()
            self.must_restart = True
            self.listener.warn(
                f"{fault.place} admits one process, so each trial takes a whole GPU."
            )
            return True
        if fault.kind == "node":
            # The node may have failed to reach the checkpoint store. This raises if the driver
            # cannot use the store either, since no node is then to blame.
            self.setup.store.require()
        if not self.room.faulty.blame(fault, job_name):
            return False
        self.must_restart = True
        if fault.kind == "process":  # The job's model may have caused the CUDA error.
            self._deaths[job_name] += 1
        return self._deaths[job_name] < MOST_DEATHS

    @contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        """Keep any exception from the block in `failure`, and re-raise it."""
        try:
            yield
        except Exception as error:
            self.failure = error
            raise


class FoldScheduler(FIFOScheduler):
    """Passes each result to the ASHA scheduler that judges its trial, and then to the searcher."""

    def __init__(self, searcher: FoldSearcher) -> None:
        super().__init__()
        self.searcher = searcher
        self._schedulers: dict[str, TrialScheduler] = {}
        """By trial id: the scheduler that judges the trial. A pre-training or refit has none."""
        self._added_at: dict[str, float] = {}
        """By trial id: when Tune added the trial, and so began to look for an actor for it."""

    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles its scheduler too. A search resumes from the journal, so nothing is saved.
        return {}

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        queued = self.searcher.live[trial.trial_id].queued
        self._added_at[trial.trial_id] = time.monotonic()
        if queued.add_to_pruner:
            self._schedulers[trial.trial_id] = queued.add_to_pruner(trial, tune_controller)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> Any:
        # This is a `Parcel`: a string, here the trial's status, with something attached. `take`
        # gives that: a `StepResult` for each epoch since the trial's last report.
        status = result["status"]
        step_results = status.take()
        asha = self._schedulers.get(trial.trial_id)
        if asha and status == "running":
            decision = asha.on_trial_result(tune_controller, trial, result)
            if decision == self.STOP:
                step_results[-1] = replace(step_results[-1], status="pruned")
        goes_on = self.searcher.record(trial.trial_id, step_results)
        return self.CONTINUE if goes_on else self.STOP

    def on_trial_complete(self, tune_controller: Any, trial: Any, result: Any) -> None:
        if asha := self._schedulers.pop(trial.trial_id, None):
            # ASHA's own `on_trial_complete` would put the last result on a rung, although a
            # complete trial's last epoch is never judged.
            asha.on_trial_remove(tune_controller, trial)

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        # When a worker dies or cannot start, Tune marks its trial as running, reports the death,
        # and makes the trial pending again. If a reused actor dies between two trials, Tune also
        # reports the death for the pending trial. That report is a repeat, and must not count.
        if trial.status == trial.PENDING:
            return
        # Tune appends each of a trial's errors to this file, under the heading "Failure # N".
        failures = Path(trial.error_file).read_text("utf-8", errors="replace")
        _, _, last_failure = failures.rpartition("Failure #")
        self.searcher.worker_died(trial.trial_id, last_failure)

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        """Give the next free actor to a trial that has long waited for a node, if there is one.

        Otherwise Tune gives the actor to a new trial. A trial that has waited only briefly is not
        chosen, because an actor is probably starting for it, and Tune would throw that one away.

        Tune calls this again and again, so it is also where the searcher watches for a long wait.
        """
        trials = tune_controller.get_live_trials()
        pending = [trial for trial in trials if trial.status == trial.PENDING]
        self.searcher.watch(is_any_running=len(pending) < len(trials))
        cutoff = time.monotonic() - _SECONDS_TO_WAIT_FOR_AN_ACTOR
        for trial in pending:
            if self._added_at[trial.trial_id] < cutoff:
                return trial
        return None
