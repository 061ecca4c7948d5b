"""A job, and what it reports. A trial, a pre-training and a refit are all jobs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from tbsearch.features.config import Augmentation
from tbsearch.protocol.objectives import Objective, exam_auc
from tbsearch.protocol.trials import Epoch, TrialStatus
from tbsearch.search.training.feature_store import ViewHandle
from tbsearch.search.training.machine_faults import MachineFault
from tbsearch.search.training.references import Reference
from trainables.examples import State
from trainables.learners.interface import ModelSpec


@dataclass(frozen=True)
class TrainingSpec:
    """What a job trains, and how it is scored."""

    model: ModelSpec
    augment: Augmentation
    seed: tuple[int, ...]
    objective: Objective = exam_auc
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
    fault: MachineFault | None = None
    """On a failure: what may be wrong with the machine, rather than with this job."""
    warning: str | None = None
    """What the job's card could not do for it."""


@dataclass(frozen=True)
class Rungs:
    """ASHA's rungs: the `first`, and each `reduction` times the last, in steps or epochs."""

    first: int
    reduction: int
    in_steps: bool

    def passed(self, epoch: Epoch) -> int:
        """Return how many rungs a trial has reached by the end of an epoch."""
        work = epoch.steps if self.in_steps else epoch.number
        count = 0
        while self.first * self.reduction**count <= work:
            count += 1
        return count

    def just_reached(self, curve: Sequence[Epoch]) -> bool:
        """Return whether the curve's last epoch reached a new rung."""
        passed_before = self.passed(curve[-2]) if len(curve) > 1 else 0
        return self.passed(curve[-1]) > passed_before


@dataclass(frozen=True)
class Job:
    """The work that is sent to a worker: what to train, on which data and from which weights."""

    name: str
    spec: TrainingSpec
    view: ViewHandle
    initial: Reference[State] | None
    """The weights to start from."""
    rungs: Rungs | None = None
    """Where the job waits for ASHA's decision."""
