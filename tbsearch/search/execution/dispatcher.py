"""Deals a `JobQueue`'s jobs out to workers, returns their results, and restarts jobs that die."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tbsearch.errors import SearchError
from tbsearch.search.execution.messages import Orders, WorkerReport
from tbsearch.search.execution.storage import CheckpointStore
from tbsearch.search.execution.worker import OUT_OF_MEMORY_HINT
from tbsearch.search.training.jobs import Job, JobQueue, StepResult

_MOST_WORKER_DEATHS, _MOST_NODE_DEATHS = 3, 10
_LEAST_SECONDS_BETWEEN_REPORTS = 1.0
_ROUTINE_REPORTS_PER_SECOND = 50
"""Of all workers together: the more there are, the less often each reports."""
_MOST_JOBS_AT_ONCE = 100


class Dispatcher:
    """Tracks the jobs that each worker holds, by its Tune trial's id.

    A worker gets one job at a time, or several if jobs of that model have proved to be quick.
    """

    def __init__(
        self, queue: JobQueue, store: CheckpointStore, parallel: Callable[[], int]
    ) -> None:
        self.queue, self.store, self.parallel = queue, store, parallel
        self.failure: Exception | None = None
        """Tune turns an exception from its hooks into text, so the original is kept."""
        self._ready: deque[Job] = deque()
        self._starting: set[str] = set()
        self._held: dict[str, dict[str, Job]] = {}
        self._deaths: Counter[tuple[str, bool]] = Counter()
        self._failed_starts = 0
        self._seconds_by_model: dict[str, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Tune pickles its configuration for a restore that the journal makes unnecessary.
        return type(None), ()

    @property
    def finished(self) -> bool:
        return not (self._held or self._ready) and self.queue.exhausted

    def add_worker(self, worker: str) -> bool:
        """Return whether there is room and a job for one more worker, and if so expect it."""
        with self._remembering_failure():
            if len(self._starting) + len(self._held) >= self.parallel():
                return False
            if len(self._ready) <= len(self._starting):
                if (job := self.queue.next_job()) is None:
                    return False
                self._ready.append(job)
        self._starting.add(worker)
        return True

    def report(self, worker: str, report: WorkerReport) -> Orders | None:
        """Pass a worker's results to the queue, and return its orders; None if its job goes on.

        Orders without a job dismiss the worker.
        """
        with self._remembering_failure():
            self._starting.discard(worker)
            self._failed_starts = 0
            held = self._held.pop(worker, {})
            if held and not report.results:
                raise SearchError(f"The job {next(iter(held))} did not reach its worker")
            for name, result in report.results:
                if name in held:  # The queue may have stopped it at an earlier epoch.
                    model = held[name].spec.model.name
                    self._seconds_by_model[model] = report.whole_jobs.get(name, math.inf)
                    if not self._record(name, result):
                        del held[name]
            running = held.pop(report.results[-1][0], None) if report.results else None
            self._ready.extendleft(reversed(held.values()))
            if running:
                self._held[worker] = {running.name: running}
                return None
            orders = self._orders()
            if orders.jobs:
                self._held[worker] = {job.name: job for job in orders.jobs}
            return orders

    def died(self, worker: str, cause: str, with_its_node: bool) -> None:
        """Restart the jobs of a worker that died, or give up on one if that keeps happening.

        A job that keeps killing its worker fails. One that keeps losing its node is not to blame,
        and the search stops instead.
        """
        jobs = list(self._held.pop(worker, {}).values())
        most = _MOST_NODE_DEATHS if with_its_node else _MOST_WORKER_DEATHS
        with self._remembering_failure():
            self._failed_starts += worker in self._starting
            self._starting.discard(worker)
            if self._failed_starts >= most * self.parallel():
                raise SearchError(
                    f"{self._failed_starts} workers in a row died on starting: {cause}"
                )
            for job in reversed(jobs):
                self._deaths[job.name, with_its_node] += 1
                deaths = self._deaths[job.name, with_its_node]
                if deaths < most:
                    self._ready.appendleft(job)
                elif with_its_node:
                    raise SearchError(
                        f"{job.name} lost its node {deaths} times. The last time: {cause}"
                    )
                else:
                    blame = f"Its worker died {deaths} times, perhaps for lack of memory."
                    error = f"{cause}\n{blame} {OUT_OF_MEMORY_HINT}"
                    self._record(job.name, StepResult("failed", error=error))

    def _record(self, name: str, result: StepResult) -> bool:
        if result.halt:
            raise SearchError(result.halt)
        goes_on = self.queue.report(name, result)
        if not goes_on and (result.epoch is None or result.epoch.number > 1):
            self.store.delete(name)
        return goes_on

    def _orders(self) -> Orders:
        """Take jobs until they are likely to last to the worker's next report."""
        workers = len(self._starting) + len(self._held)
        seconds = max(_LEAST_SECONDS_BETWEEN_REPORTS, workers / _ROUTINE_REPORTS_PER_SECOND)
        jobs, expected = list[Job](), 0.0
        while expected < seconds / 2 and len(jobs) < _MOST_JOBS_AT_ONCE:
            job = self._ready.popleft() if self._ready else self.queue.next_job(ahead=bool(jobs))
            if job is None:
                break
            known = self._seconds_by_model.get(job.spec.model.name, math.inf)
            # One that died goes alone, so that a second death shows which job is to blame.
            expected += math.inf if (job.name, False) in self._deaths else known
            if jobs and expected > seconds:  # It would hold up the results of the others.
                self._ready.appendleft(job)
                break
            jobs.append(job)
        return Orders(jobs, seconds)

    @contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = error
            raise
