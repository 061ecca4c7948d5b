"""Proposes a space's candidates: its portfolio, and then a grid, a sample or TPE's choices.

A point is one configuration, and its picks are the values that a sampler draws to reach it. The
portfolio is a fixed list of points. TPE is Optuna's sampler that learns from earlier scores.
"""

import numpy as np

from tbsearch.protocol.trials import Trial
from tbsearch.search.fold_study import FoldStudy
from tbsearch.search.proposer import Proposal
from tbsearch.search.sampling import Sampling, draws
from tbsearch.spaces.space import Point, Space

_TRIES_FOR_A_NEW_POINT = 5
"""How often TPE is asked for a point that has not been tried, before a random one is taken."""


class SampledSearch:
    """A `Proposer` that enqueues the planned points in its study, and leaves the rest to TPE.

    `seed` is the run's seed and the fold's number. `startup` is `search.startup`: how many trials
    after the portfolio TPE waits for before it learns from their scores.
    """

    def __init__(self, space: Space, plan: Sampling, seed: tuple[int, int], startup: int) -> None:
        self.space = space
        self.plan = plan
        self.seed = seed
        self.startup = startup
        self.budget = len(plan.portfolio) + plan.trials
        self.study = FoldStudy()
        self._points = iter(space.starting_points if plan.points is None else plan.points)
        """The planned points after the portfolio. With TPE, only the starting ones are planned."""
        self._tried: set[str] = set()
        """The keys of the points that this fold has proposed after the portfolio."""

    def propose(self, number: int) -> Proposal | None:
        if number >= self.budget:
            return None
        if number < len(self.plan.portfolio):
            point = self._enqueue(number, picks={})
        # Later points are not looked up by number, because a search that is resumed with more
        # trials may list them in another order.
        elif untried := self._next_planned_point():
            point = self._enqueue(number, untried.picks)
        else:
            point = self._sample_with_tpe(number)
        return Proposal(point.params, point.picks)

    def restore(self, trial: Trial) -> None:
        self._enqueue(trial.number, trial.picks)

    def finish(self, trial: Trial) -> None:
        self.study.finish(trial)

    def screen(self, trial: Trial) -> tuple[int, ...]:
        return ()

    def _enqueue(self, number: int, picks: dict[str, float]) -> Point:
        """Enqueue the portfolio's point of this number or, after the portfolio, these picks."""
        # `space.of_portfolio` has the portfolio's branches, and `space.sampled` all the others.
        if number < len(self.plan.portfolio):
            point = self.plan.portfolio[number]
            return self.study.enqueue(number, self.space.of_portfolio, point.picks)
        point = self.study.enqueue(number, self.space.sampled, picks)
        self._tried.add(point.key)
        return point

    def _next_planned_point(self) -> Point | None:
        """Return the next planned point that this fold has not tried, if any is left."""
        return next((point for point in self._points if point.key not in self._tried), None)

    def _sample_with_tpe(self, number: int) -> Point:
        """Return TPE's next point that this fold has not tried. A repeat would score the same."""
        space = self.space.sampled
        skipped = len(self.plan.portfolio)
        # The generator is seeded anew for each trial, by the trial's position after the portfolio.
        # A resumed search thus proposes what an uninterrupted one would have.
        rng = np.random.default_rng([*self.seed, number - skipped])
        for _ in range(_TRIES_FOR_A_NEW_POINT):
            seed = int(rng.integers(2**31))  # Optuna's seeds must fit in 32 bits.
            point = self.study.sample(number, space, seed, self.startup, skipped)
            if point.key not in self._tried:
                self._tried.add(point.key)
                return point
            self.study.discard(number)
        # TPE has offered only repeats, so a random point is taken instead. An untried one exists,
        # because a plan never has more trials than the space has points.
        random_points = draws(space, "random", rng, self.plan.trials)
        untried = (point for point in random_points if point.key not in self._tried)
        return self._enqueue(number, next(untried).picks)
