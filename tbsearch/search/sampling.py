"""The budget, and the samplers that ignore scores and so serve every fold alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from tbsearch.config.settings import SearchSettings
from tbsearch.errors import InputError
from tbsearch.spaces.space import LARGEST_GRID, Point, Space
from trainables.examples import Array

_DEFAULT_TRIALS = 50
_LARGEST_DEFAULT_GRID = 1_000
_TRIALS_UNDER_A_TIME_LIMIT = 1_000
_DRAWS_PER_POINT = 200


@dataclass(frozen=True)
class Sampling:
    """A search's sampler, its number of trials per fold, and the points if they are known."""

    sampler: str
    trials: int
    points: list[Point] | None
    """The points that every fold tries. None with TPE, where each fold follows its own path."""
    portfolio: list[Point] = field(default_factory=list)
    """What is tried before those trials."""


def plan_sampling(space: Space, search: SearchSettings, seed: int) -> Sampling:
    """Return a fold's budget and candidates: the space's portfolio, and then sampled ones.

    A space with a portfolio stops after it, unless it is given more trials or `search.time`.
    Branches that the user requested are tried even so.
    """
    first = space.portfolio[: search.trials]
    if not first:
        return _plan(space, search, seed)
    if search.trials:
        more = search.trials - len(first)
    elif search.time:
        more = _TRIALS_UNDER_A_TIME_LIMIT
    else:
        return Sampling("grid", len(space.requested_points), space.requested_points, first)
    if not (more and space.sampled.branches):
        return Sampling("grid", 0, [], first)
    return replace(_plan(space, search.model_copy(update={"trials": more}), seed), portfolio=first)


def unreached_warnings(space: Space, trials: int | None) -> list[str]:
    """Warn if `search.trials` ends before a model or features that the user added."""
    points = space.portfolio + space.requested_points
    added = [b for b in space.branches if b.requested or b.fixed("features.source")]
    firsts: dict[str, int] = {}
    for number, point in enumerate(points, 1):
        if any(branch.has(point.params) for branch in added):
            features = point.params.get("features.source") or point.params.get("features.kind")
            firsts.setdefault(f"{point.params['model.name']} on {features or 'mel'}", number)
    unreached = [name for name, number in firsts.items() if trials and number > trials]
    if not unreached:
        return []
    return [
        f"search.trials={trials} leaves no trial for {', '.join(unreached)}. That takes "
        f"search.trials={len(points)}, or no such key."
    ]


def _plan(space: Space, search: SearchSettings, seed: int) -> Sampling:
    """Choose the sampler and the number of trials, and draw the points unless TPE is to."""
    sampler = search.sampler
    starting_points = space.starting_points
    space = space.sampled
    if sampler == "grid" and space.size > LARGEST_GRID:
        raise InputError(
            f"search.sampler=grid needs a space of at most {LARGEST_GRID:,} configurations; this "
            "one is larger or has a continuous range. Use random, qmc or tpe."
        )
    whole = sampler == "grid" or space.size <= _LARGEST_DEFAULT_GRID
    trials = int(min(search.trials or (math.inf if whole else _DEFAULT_TRIALS), space.size))
    if sampler == "auto":
        sampler = "grid" if trials == space.size <= LARGEST_GRID else "random"
    if sampler == "tpe":
        return Sampling(sampler, trials, None)
    points: dict[str, Point] = {}
    drawn = draws(space, sampler, np.random.default_rng(seed), trials)
    for point in chain(starting_points, drawn):
        points.setdefault(point.key, point)
        if len(points) == trials:
            break
    return Sampling(sampler, len(points), list(points.values()))


def draws(space: Space, sampler: str, rng: np.random.Generator, wanted: int) -> Iterator[Point]:
    """Yield points that may repeat, and then the grid, so that a small space is surely covered."""
    if sampler != "grid":
        for _, shares in zip(
            range(_DRAWS_PER_POINT * wanted), _cube(space, sampler, rng), strict=False
        ):
            remaining = shares.tolist()[::-1]
            yield space.draw(lambda _, domain: domain.pick_at(remaining.pop()))  # noqa: B023
    if space.size <= LARGEST_GRID:
        # Shuffled: ASHA is kinder to early trials, and that must not favour one end of the grid.
        yield from (space.grid[index] for index in rng.permutation(len(space.grid)))


def _cube(space: Space, sampler: str, rng: np.random.Generator) -> Iterator[Array]:
    """Yield points of the unit cube without end, from a Sobol sequence or at random."""
    dimensions = max(space.dimensions, 1)
    if sampler == "qmc":
        from scipy.stats import qmc

        sobol = qmc.Sobol(dimensions, seed=rng)
    while True:
        yield from sobol.random(64) if sampler == "qmc" else rng.random((1, dimensions))
