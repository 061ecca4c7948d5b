"""Plans how many trials each fold gets, and which points of the space they try.

A point is one configuration. A portfolio is a space's fixed list of points, which are tried first.
The samplers `grid`, `random` and `qmc` ignore scores, so their points are drawn here, once for all
folds. The sampler `tpe` learns from a fold's scores, so its points are drawn during the search.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np

from tbsearch.config.settings import SearchSettings
from tbsearch.errors import InputError
from tbsearch.spaces.space import LARGEST_GRID, Point, Space
from trainables.examples import Array

_DEFAULT_TRIALS = 50
"""Without `search.trials`: the trials of a space that is too large to try in full."""
_LARGEST_DEFAULT_GRID = 1_000
"""Without `search.trials`: a space with at most this many points is tried in full."""
_TRIALS_UNDER_A_TIME_LIMIT = 1_000
"""With `search.time` but no `search.trials`: the most trials that follow a portfolio."""
_DRAWS_PER_POINT = 200
"""Draws can repeat a point. Drawing is given up after this many for each point that is wanted."""
_SOBOL_POINTS_AT_ONCE = 64
"""A power of 2, because SciPy warns that other counts of Sobol points are unevenly spread."""


@dataclass(frozen=True)
class Sampling:
    """A search's sampler, its number of trials per fold, and the points if they are known."""

    sampler: str
    trials: int
    """How many trials follow the portfolio."""
    points: list[Point] | None
    """The points that every fold tries. None with TPE, where each fold follows its own path."""
    portfolio: list[Point] = field(default_factory=list)
    """The points that every fold tries before those `trials`."""


def plan_sampling(space: Space, search: SearchSettings, seed: int) -> Sampling:
    """Return what each fold tries: the space's portfolio, and then sampled points.

    `search.trials` counts both, and may cut the portfolio short. With neither `search.trials` nor
    `search.time`, a portfolio is followed only by the points of the branches that the user added
    or named. Where nothing is sampled, the plan's sampler is called `grid`.
    """
    portfolio = space.portfolio[: search.trials]
    if not portfolio:
        return _plan(space, search, seed)
    if search.trials:
        sampled_trials = search.trials - len(portfolio)
    elif search.time:
        sampled_trials = _TRIALS_UNDER_A_TIME_LIMIT
    else:
        return Sampling("grid", len(space.requested_points), space.requested_points, portfolio)
    # The portfolio may have used up the trials, or be all that the space has.
    if not (sampled_trials and space.sampled.branches):
        return Sampling("grid", trials=0, points=[], portfolio=portfolio)
    after_portfolio = search.model_copy(update={"trials": sampled_trials})
    return replace(_plan(space, after_portfolio, seed), portfolio=portfolio)


def unreached_warnings(space: Space, trials: int | None) -> list[str]:
    """Return a warning if `search.trials` ends before a model or features that the user added."""
    points = space.portfolio + space.requested_points
    # `features.source` names a file of embeddings that the user supplied.
    added = [
        branch for branch in space.branches if branch.requested or branch.fixed("features.source")
    ]
    # For each added pair of a model and features: the number, from 1, of its first trial.
    first_trials: dict[str, int] = {}
    for number, point in enumerate(points, 1):
        if any(branch.has(point.params) for branch in added):
            features = point.params.get("features.source") or point.params.get("features.kind")
            name = f"{point.params['model.name']} on {features or 'mel'}"  # The default is mel.
            first_trials.setdefault(name, number)
    unreached = [name for name, number in first_trials.items() if trials and number > trials]
    if not unreached:
        return []
    # The remedy is enough trials for all of `points`, or leaving `search.trials` out.
    return [
        f"search.trials={trials} leaves no trial for {', '.join(unreached)}. That takes "
        f"search.trials={len(points)}, or no such key."
    ]


def _plan(space: Space, search: SearchSettings, seed: int) -> Sampling:
    """Plan the trials outside the portfolio: their sampler, their number and their points.

    The space's starting points, which are known to be good or were requested, come first.
    """
    sampler = search.sampler
    starting_points = space.starting_points
    sampled = space.sampled  # The space without the portfolio's branches.
    if sampler == "grid" and sampled.size > LARGEST_GRID:
        raise InputError(
            f"search.sampler=grid needs a space of at most {LARGEST_GRID:,} configurations; this "
            "one is larger or has a continuous range. Use random, qmc or tpe."
        )
    tries_all_by_default = sampler == "grid" or sampled.size <= _LARGEST_DEFAULT_GRID
    default_trials = math.inf if tries_all_by_default else _DEFAULT_TRIALS
    trials = int(min(search.trials or default_trials, sampled.size))
    if sampler == "auto":
        covers_grid = trials == sampled.size and sampled.size <= LARGEST_GRID
        sampler = "grid" if covers_grid else "random"
    if sampler == "tpe":
        return Sampling(sampler, trials, points=None)
    points: dict[str, Point] = {}  # By key, so that a repeated point counts once.
    drawn = draws(sampled, sampler, np.random.default_rng(seed), trials)
    for point in chain(starting_points, drawn):
        points.setdefault(point.key, point)
        if len(points) == trials:
            break
    return Sampling(sampler, len(points), list(points.values()))


def draws(space: Space, sampler: str, rng: np.random.Generator, wanted: int) -> Iterator[Point]:
    """Yield points, with repeats, from which the caller picks `wanted` distinct ones.

    The sampler's draws come first. They can miss points, so the whole grid follows if the space is
    small enough to list.
    """
    if sampler != "grid":
        for coordinates in islice(_cube(space, sampler, rng), _DRAWS_PER_POINT * wanted):
            yield _point_at(space, coordinates)
    if space.size <= LARGEST_GRID:
        # ASHA prunes early trials less often, so the grid is shuffled to favour no part of it.
        yield from (space.grid[index] for index in rng.permutation(len(space.grid)))


def _point_at(space: Space, coordinates: Array) -> Point:
    """Map a point of the unit cube into the space. Each choice uses the next coordinate."""
    remaining = coordinates.tolist()[::-1]  # Reversed, since `pop` takes from the end.
    return space.draw(lambda _, domain: domain.pick_at(remaining.pop()))


def _cube(space: Space, sampler: str, rng: np.random.Generator) -> Iterator[Array]:
    """Yield points of the unit cube without end, from a Sobol sequence or at random."""
    dimensions = max(space.dimensions, 1)  # A space of one point has no choice to make.
    if sampler == "qmc":
        from scipy.stats import qmc

        sobol = qmc.Sobol(dimensions, seed=rng)
        while True:
            yield from sobol.random(_SOBOL_POINTS_AT_ONCE)
    else:
        while True:
            yield from rng.random((1, dimensions))
