"""Queues of jobs other than one search's trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from tbsearch.search.training.jobs import Job, JobQueue, StepResult


class JobList:
    """A `JobQueue` of independent jobs, each made when there is room for it."""

    abandoned = False

    def __init__(
        self, makers: Sequence[Callable[[], Job]], on_report: Callable[[str, StepResult], None]
    ) -> None:
        self.makers, self.on_report = list(makers), on_report

    @property
    def exhausted(self) -> bool:
        return not self.makers

    def next_job(self, ahead: bool = False) -> Job | None:
        return self.makers.pop(0)() if self.makers else None

    def report(self, name: str, report: StepResult) -> bool:
        self.on_report(name, report)
        return report.status == "running"


class SideBySide:
    """A `JobQueue` that joins several, so that together they fill a cluster.

    Each is given with a prefix for its jobs' names. Earlier ones are served first, so that few of
    them hold features at once.
    """

    def __init__(self, queues: Mapping[str, JobQueue]) -> None:
        self.queues, self._open = queues, dict(queues)
        self._running: dict[str, tuple[JobQueue, str]] = {}

    @property
    def exhausted(self) -> bool:
        return all(queue.exhausted for queue in self._open.values())

    @property
    def abandoned(self) -> bool:
        return all(queue.abandoned for queue in self.queues.values())

    def next_job(self, ahead: bool = False) -> Job | None:
        for prefix, queue in list(self._open.items()):
            if job := queue.next_job(ahead):
                self._running[prefix + job.name] = queue, job.name
                return replace(job, name=prefix + job.name)
            if queue.exhausted:
                del self._open[prefix]
        return None

    def report(self, name: str, report: StepResult) -> bool:
        queue, own_name = self._running[name]
        if not (goes_on := queue.report(own_name, report)):
            del self._running[name]
        return goes_on
