"""A job, and what it reports.

A trial is a job. So are a pre-training and a refit, which trains a winner again on other rows.
"""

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
    """The numbers from which, with an inner fold's number, each inner model's seed is made."""
    objective: Objective = exam_auc
    score_to_beat: float = -math.inf
    """The lowest score that can win. Weights that score less are neither copied nor sent."""
    keep_scores: bool = False
    """Whether to report the held-out scores on completion."""
    stop_after: int | None = None
    """The epoch at which a refit ends. The learning rate's schedule still spans `train.epochs`."""
    screen: tuple[int, ...] = ()
    """In a batched forward search: the feature columns to score at once, each added to the model's.

    The model is then trained with the best of them.
    """


@dataclass(frozen=True)
class StepResult:
    """What a worker reports after an epoch, or on a failure."""

    status: TrialStatus
    epoch: Epoch | None = None
    facts: dict[str, float] = field(default_factory=dict)
    """Figures about the model, such as its number of parameters and its learning rate."""
    error: str | None = None
    weights: State | None = None
    """On completion, if they can win: the kept epoch's weights. Inner model k is `member<k>.*`."""
    screened: dict[int, Epoch] = field(default_factory=dict)
    """What each column of `TrainingSpec.screen` scored, best first."""
    held_out: State = field(default_factory=dict)
    """On completion: the held-out clips' scores after each epoch n that could be kept.

    They are stored as `epoch<n>`, and only under `TrainingSpec.keep_scores`.
    """
    fault: MachineFault | None = None
    """On a failure: what may be wrong with the machine, rather than with this job."""
    warning: str | None = None
    """A message for the user if the job's GPU could not be used as the job asked."""


@dataclass(frozen=True)
class Rungs:
    """The amounts of training at which the pruner, ASHA, decides whether a trial goes on.

    They are `first`, `first * reduction`, `first * reduction**2` and so on. They count gradient
    steps if `in_steps`, and otherwise epochs.
    """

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
    """References to the labels and features of the clips that the job may see."""
    initial: Reference[State] | None
    """The weights to start from."""
    rungs: Rungs | None = None
    """Where the job waits for ASHA's decision. None if it is never pruned."""
