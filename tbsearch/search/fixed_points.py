"""Proposes candidates that were drawn before the search: a grid, or a random or Sobol sample."""

from tbsearch.files import digest
from tbsearch.protocol.trials import Trial
from tbsearch.search.proposer import Proposal
from tbsearch.spaces.space import Point


class FixedPoints:
    """A `Proposer` that ignores scores."""

    def __init__(self, points: list[Point]) -> None:
        self.budget, self._points = len(points), iter(points)
        self._tried: set[str] = set()

    def propose(self, number: int) -> Proposal | None:
        if number >= self.budget:
            return None
        # The first untried point: an extended search may list them in another order.
        point = next(point for point in self._points if point.key not in self._tried)
        return Proposal(point.params, point.picks)

    def adapts(self, number: int) -> bool:
        return False

    def restore(self, trial: Trial) -> None:
        self._tried.add(digest(trial.params))

    def finish(self, trial: Trial) -> None:
        """Do nothing."""

    def screen(self, trial: Trial) -> tuple[int, ...]:
        return ()
