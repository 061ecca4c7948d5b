"""What passes between the driver and a worker."""

from dataclasses import dataclass, field
from typing import Any

from tbsearch.search.training.jobs import Job, StepResult


@dataclass(frozen=True)
class Orders:
    """What a worker does next. One that is sent none goes on with its job."""

    jobs: list[Job]
    """To run one after another, in place of any job that it has."""
    seconds: float
    """How long it may work before it reports, if it needs no decision."""


@dataclass(frozen=True)
class WorkerReport:
    """What a worker did since it last reported. It has dropped the jobs that it did not begin."""

    results: list[tuple[str, StepResult]] = field(default_factory=list)
    """Each step's result, with the name of its job."""
    whole_jobs: dict[str, float] = field(default_factory=dict)
    """The seconds taken by each job that began and was completed within this report."""
    actor: Any = None
    """Where to send orders. Only a worker that has just started gives it."""
