"""What is known of a trial: one configuration in one outer fold."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from tbsearch.protocol.candidate import Params

TrialStatus = Literal["running", "complete", "pruned", "failed"]
COSTS = ("megabytes", "mflops")
"""The keys in `Trial.facts` of a model's size and of its arithmetic, which budgets limit."""
UNUSED_GPU = " (unused)"
"""The suffix of `Epoch.place` when the epoch had a GPU that torch cannot use."""


@dataclass(frozen=True)
class Epoch:
    """The results of one epoch on every inner fold."""

    number: int
    """The epoch's number, counted from 1."""
    inner_scores: list[float]
    """The objective on each inner fold's held-out patients: their AUC, in a search."""
    dev_loss: float = 0.0
    """The mean loss on the held-out inner folds."""
    train_loss: float | None = None
    seconds: float = 0.0
    """The time spent on training and scoring alone."""
    time: float = 0.0
    """When the epoch was scored, in seconds since 1970."""
    place: str = ""
    """The node and any GPU that ran it."""
    steps: int = 0
    """The gradient steps of an inner model so far."""

    @cached_property
    def score(self) -> float:
        """Return the mean objective over the inner folds.

        It is rounded so that equal means tie, whatever the rounding errors of their sums.
        """
        return round(sum(self.inner_scores) / len(self.inner_scores), 10)

    @property
    def rank_key(self) -> tuple[float, float]:
        """Return a sort key: the score, then the lower loss, as AUCs of few patients often tie."""
        return self.score, -self.dev_loss


@dataclass
class Trial:
    """One configuration in one outer fold, with its status and learning curve."""

    fold: int
    number: int
    params: Params
    picks: dict[str, float] = field(default_factory=dict)
    """The same parameters, as the values that the sampler drew."""
    step: int | None = None
    """In a forward search, the number of feature columns that the trial reads. Otherwise None."""
    screened: bool = False
    """Whether it was never run alone, but only scored in a batch in which another trial won.

    A forward search can score all the candidates of a step in one such batch.
    """
    started: float = 0.0
    """When the trial was started, in seconds since 1970."""
    status: TrialStatus = "running"
    curve: list[Epoch] = field(default_factory=list)
    facts: dict[str, float] = field(default_factory=dict)
    """Numbers that are known of the model, such as `parameters`, `lr` and the `COSTS`."""
    error: str | None = None

    @property
    def name(self) -> str:
        return f"fold{self.fold}-trial{self.number}"

    @property
    def best(self) -> Epoch:
        """Return the epoch that counts for this trial, and whose weights it keeps."""
        if self.params.get("train.keep_epoch") == "last":
            return self.curve[-1]
        return max(self.curve, key=lambda epoch: epoch.rank_key)

    def curve_ending_in(self, epoch: Epoch) -> list[Epoch]:
        """Return the curve with a new last epoch.

        After a restart, the curve may already have this epoch and later ones. Those are dropped.
        """
        return [*self.curve[: epoch.number - 1], epoch]
