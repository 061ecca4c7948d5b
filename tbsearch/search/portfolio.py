"""Tries a fixed list of candidates before any that are sampled."""

from dataclasses import replace

from tbsearch.protocol.trials import Trial
from tbsearch.search.proposer import Proposal, Proposer
from tbsearch.spaces.space import Point


class PortfolioFirst:
    """A `Proposer` that gives the portfolio's candidates in order, and then another's.

    The other proposer hears only of its own trials, numbered from 0.
    """

    def __init__(self, portfolio: list[Point], then: Proposer) -> None:
        self.portfolio, self.then = portfolio, then
        self.budget = len(portfolio) + then.budget

    def propose(self, number: int) -> Proposal | None:
        if number < len(self.portfolio):
            return Proposal(self.portfolio[number].params)
        return self.then.propose(number - len(self.portfolio))

    def adapts(self, number: int) -> bool:
        return number >= len(self.portfolio) and self.then.adapts(number - len(self.portfolio))

    def restore(self, trial: Trial) -> None:
        if trial.number >= len(self.portfolio):
            self.then.restore(self._renumbered(trial))

    def finish(self, trial: Trial) -> None:
        if trial.number >= len(self.portfolio):
            self.then.finish(self._renumbered(trial))

    def screen(self, trial: Trial) -> tuple[int, ...]:
        return ()

    def _renumbered(self, trial: Trial) -> Trial:
        return replace(trial, number=trial.number - len(self.portfolio))
