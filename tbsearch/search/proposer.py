"""What the search asks of the part that proposes one fold's candidates."""

from dataclasses import dataclass, field
from typing import Protocol

from tbsearch.protocol.candidate import Params
from tbsearch.protocol.trials import Trial


@dataclass(frozen=True)
class Proposal:
    """The hyperparameters of a new trial. The fields become those of the same name in `Trial`."""

    params: Params
    picks: dict[str, float] = field(default_factory=dict)
    """The values that the sampler drew, from which a resumed search rebuilds its study."""
    step: int | None = None
    """In a forward search, the size of the subset of feature columns."""


class Proposer(Protocol):
    """Suggests the candidates of one outer fold, and sees the trials of that fold only."""

    budget: int
    """How many trials the fold will have."""

    def propose(self, number: int) -> Proposal | None:
        """Return the candidate for the fold's trial `number`, or None if there is none for now."""

    def restore(self, trial: Trial) -> None:
        """Take note of a trial proposed before a restart."""

    def finish(self, trial: Trial) -> None:
        """Take a trial's outcome."""

    def screen(self, trial: Trial) -> tuple[int, ...]:
        """Return the feature columns that this trial is to score at once, and add the best of.

        Only a batched forward search has any.
        """
