"""What the search asks of the part that proposes one fold's candidates."""

from dataclasses import dataclass, field
from typing import Protocol

from tbsearch.protocol.candidate import Params
from tbsearch.protocol.trials import Trial


@dataclass(frozen=True)
class Proposal:
    params: Params
    picks: dict[str, float] = field(default_factory=dict)
    step: int | None = None


class Proposer(Protocol):
    """It hears of its own fold's trials only."""

    budget: int
    """How many trials the fold will have."""

    def propose(self, number: int) -> Proposal | None:
        """The candidate for the next trial; None if there is none until a trial ends."""

    def recall(self, trial: Trial) -> None:
        """Take note of a trial proposed before a restart."""

    def finish(self, trial: Trial) -> None:
        """Take a trial's outcome."""

    def screen(self, trial: Trial) -> tuple[int, ...]:
        """Feature columns for this trial to try at once, if it stands for several candidates."""
