"""What Tune is given to run: queues of jobs, each with a callback for its results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

from tbsearch.protocol.candidate import Params
from tbsearch.search.training.jobs import Job, StepResult


@dataclass(frozen=True)
class QueuedJob:
    """A job, with what stays in the main process, the driver, while a worker runs it."""

    job: Job
    report: Callable[[StepResult], bool]
    """Takes the job's latest step, and returns whether the job goes on."""
    config: Params = field(default_factory=dict)
    """The values that Tune shows as the trial's config."""
    add_to_pruner: Callable[[Any, Any], Any] | None = None
    """Takes Tune's trial and controller, and returns the scheduler that is to judge the trial.

    It is None for a job that is never pruned, such as a pre-training.
    """


class JobQueue(Protocol):
    """Decides what runs. Its methods are called by the driver, one at a time."""

    @property
    def exhausted(self) -> bool:
        """Whether there will never be another job."""

    @property
    def abandoned(self) -> bool:
        """Whether the running jobs are no longer wanted."""

    def next_job(self) -> QueuedJob | None:
        """Return the next job, or None if there is none or it depends on one that is running."""


class JobList:
    """A `JobQueue` of independent jobs, each made when there is room for it.

    A job holds its features in memory, which is why the list is given `makers` and not jobs.
    `on_report` is called with a job's name and each of its steps.
    """

    abandoned = False

    def __init__(
        self, makers: Sequence[Callable[[], Job]], on_report: Callable[[str, StepResult], None]
    ) -> None:
        self.makers = list(makers)
        self.on_report = on_report

    @property
    def exhausted(self) -> bool:
        return not self.makers

    def next_job(self) -> QueuedJob | None:
        if not self.makers:
            return None
        make_job = self.makers.pop(0)
        job = make_job()
        return QueuedJob(job, partial(self._report, job.name))

    def _report(self, name: str, report: StepResult) -> bool:
        self.on_report(name, report)
        return report.status == "running"


class SideBySide:
    """A `JobQueue` that joins several, so that together they fill a cluster.

    The key of each queue is a prefix for its jobs' names, which keeps them apart. Earlier queues
    are served first, so that few queues hold features at once.
    """

    def __init__(self, queues: Mapping[str, JobQueue]) -> None:
        self.queues = queues
        self._open = dict(queues)
        """The queues that `next_job` has not yet found exhausted."""

    @property
    def exhausted(self) -> bool:
        return all(queue.exhausted for queue in self._open.values())

    @property
    def abandoned(self) -> bool:
        return all(queue.abandoned for queue in self.queues.values())

    def next_job(self) -> QueuedJob | None:
        for prefix, queue in list(self._open.items()):
            if queued := queue.next_job():
                renamed = replace(queued.job, name=prefix + queued.job.name)
                return replace(queued, job=renamed)
            if queue.exhausted:
                del self._open[prefix]
        return None
