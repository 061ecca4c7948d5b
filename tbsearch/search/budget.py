"""The wall-clock budget of a run, over all the times that it was resumed."""

import time

_SECONDS_TO_FINISH = 25
"""What is held back for the work after the search, besides the time to score the winners."""
_LARGEST_RESERVE = 0.3
"""The largest share of the budget that is held back."""


class Budget:
    """The seconds that a run has used, and those left to search. `seconds=None` is no limit.

    Some time is held back for choosing and testing the winners, and for the report. `used_before`
    is the seconds that the run had used when this object was made.
    """

    def __init__(self, seconds: float | None, used_before: float = 0.0) -> None:
        self.seconds = seconds
        self._began = time.monotonic() - used_before
        self.scoring_seconds = 0.0
        """An estimate of how long the present winners would take to score. `TrialQueue` sets it."""

    @property
    def used(self) -> float:
        return time.monotonic() - self._began

    @property
    def left(self) -> float | None:
        if self.seconds is None:
            return None
        reserve = min(_SECONDS_TO_FINISH + self.scoring_seconds, _LARGEST_RESERVE * self.seconds)
        return max(self.seconds - reserve - self.used, 0.0)

    @property
    def spent(self) -> bool:
        return self.left == 0
