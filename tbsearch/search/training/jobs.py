"""A job, and what it reports. A trial, a pre-training and a refit are all jobs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from tbsearch.features.config import Augmentation
from tbsearch.protocol.objectives import Objective, patient_auc
from tbsearch.protocol.trials import Epoch, TrialStatus
from tbsearch.search.training.feature_store import ViewHandle
from tbsearch.search.training.references import Reference
from trainables.examples import State
from trainables.learners.interface import ModelSpec


@dataclass(frozen=True)
class TrainingSpec:
    """What a job trains, and how it is scored."""

    model: ModelSpec
    augment: Augmentation
    seed: tuple[int, ...]
    objective: Objective = patient_auc
    score_to_beat: float = -math.inf
    """The lowest score that can win. Weights that score less are neither copied nor sent."""
    keep_scores: bool = False
    """Whether to report the held-out scores on completion."""
    stop_after: int | None = None
    screen: tuple[int, ...] = ()
    """Feature columns to try all at once as additions to the model's; the best is trained."""


@dataclass(frozen=True)
class StepResult:
    """What a worker reports after an epoch, or on a failure."""

    status: TrialStatus
    epoch: Epoch | None = None
    facts: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    weights: State | None = None
    """The best epoch's weights, as `member<k>.*`. They are sent only on completion."""
    screened: dict[int, Epoch] = field(default_factory=dict)
    """What each screened column scored, best first."""
    held_out: State = field(default_factory=dict)
    """On completion: `epoch<n>`, the held-out scores of each epoch that could be kept."""
    halt: str | None = None
    """Why the whole search must stop: a fault of the machines, and not of this job."""
    gpu_problem: str | None = None
    """Why the job could not use the GPU that it was given."""


@dataclass(frozen=True)
class Job:
    """The work that is sent to a worker: what to train, on which data and from which weights."""

    name: str
    spec: TrainingSpec
    view: ViewHandle
    initial: Reference[State] | None
    """The weights to start from."""
    rung: Callable[[Sequence[Epoch]], int] | None = None
    """The rung that a curve has just reached, or 0. At a rung, the job waits for the driver."""


class JobQueue(Protocol):
    """Decides what runs. Its methods are called by the driver, one at a time."""

    @property
    def exhausted(self) -> bool:
        """Whether there will never be another job."""

    @property
    def abandoned(self) -> bool:
        """Whether the running jobs are no longer wanted."""

    def next_job(self, ahead: bool = False) -> Job | None:
        """Return the next job, or None if there is none or it depends on one that is running.

        A job that is asked for `ahead` will wait, so it must not be one that results could improve.
        """

    def report(self, name: str, report: StepResult) -> bool:
        """Take a job's latest step, and return whether the job goes on."""
