"""The work that the driver hands to Tune, whatever its purpose."""

from dataclasses import dataclass
from typing import Any, Protocol

from tbsearch.search.supply import ViewHandle
from tbsearch.search.training import Assignment, Report


@dataclass(frozen=True)
class Job:
    name: str
    assignment: Assignment
    view: ViewHandle
    initial: Any
    """A reference to the weights to start from, or None."""


class Plan(Protocol):
    """Decides what runs. Its methods are called by the driver, one at a time."""

    @property
    def exhausted(self) -> bool:
        """There will never be another job."""

    @property
    def abandoned(self) -> bool:
        """The jobs that are running are no longer wanted."""

    def next_job(self) -> Job | None:
        """None while the next job depends on one that is running."""

    def report(self, name: str, report: Report) -> bool:
        """Take a job's latest step, and say whether the job goes on."""
