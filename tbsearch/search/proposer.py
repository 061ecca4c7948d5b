"""What the search asks of the part that proposes one fold's candidates."""

from dataclasses import dataclass, field
from typing import Protocol

from tbsearch.protocol.candidate import Params
from tbsearch.protocol.trials import Trial


@dataclass(frozen=True)
class Proposal:
    """The hyperparameters of a new trial, with the sampler's picks or the forward-search step."""

    params: Params
    picks: dict[str, float] = field(default_factory=dict)
    step: int | None = None


class Proposer(Protocol):
    """Suggests the candidates of one outer fold, and sees the trials of that fold only."""

    budget: int
    """How many trials the fold will have."""

    def propose(self, number: int) -> Proposal | None:
        """Return the candidate for the next trial, or None if there is none for now."""

    def restore(self, trial: Trial) -> None:
        """Take note of a trial proposed before a restart."""

    def finish(self, trial: Trial) -> None:
        """Take a trial's outcome."""

    def screen(self, trial: Trial) -> tuple[int, ...]:
        """Return the feature columns that this trial tries at once; empty unless it is batched."""
