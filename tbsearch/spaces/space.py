"""A search space: branches, each giving every key a domain."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tbsearch.base.files import digest
from tbsearch.protocol.candidate import SOUND_KEY, Params

LARGEST_GRID = 100_000
_SMALL_BRANCH = 8
"""A requested branch is tried in full if it has no more configurations than this."""
_WHOLE_PORTFOLIOS = 3
"""So many kinds of sound each get a whole portfolio. More kinds share as many trials."""


@dataclass(frozen=True)
class Choice:
    """A domain of listed values, picked by index. A fixed value is a choice of one."""

    values: tuple[Any, ...]

    @property
    def size(self) -> float:
        return len(self.values)

    @property
    def boundary_values(self) -> tuple[Any, ...]:
        """The values to validate: all of a choice, as against the two ends of a range."""
        return self.values

    def value(self, pick: float) -> Any:
        return self.values[int(pick)]

    def has(self, value: Any) -> bool:
        return value in self.values

    def pick_at(self, share: float) -> float:
        """Return the pick that lies `share` of the way through the domain."""
        return int(share * len(self.values))

    def all_picks(self) -> range:
        return range(len(self.values))

    def to_yaml(self) -> Any:
        """Return the domain as a space file has it."""
        return {"choice": list(self.values)} if self.size > 1 else self.values[0]


@dataclass(frozen=True)
class Range:
    """A domain from `low` to `high` inclusive, of whole numbers if both are `int`."""

    low: float
    high: float
    log: bool = False

    @property
    def whole(self) -> bool:
        return isinstance(self.low, int) and isinstance(self.high, int)

    @property
    def size(self) -> float:
        return self.high - self.low + 1 if self.whole else math.inf

    @property
    def boundary_values(self) -> tuple[Any, ...]:
        """The two ends of the range."""
        return self.low, self.high

    def value(self, pick: float) -> Any:
        return pick

    def has(self, value: Any) -> bool:
        return isinstance(value, int | float) and self.low <= value <= self.high

    def pick_at(self, share: float) -> float:
        """Return the number that lies `share` of the way through the range, on its scale."""
        low = self.low
        high = self.high + self.whole
        value = low * (high / low) ** share if self.log else low + share * (high - low)
        return min(math.floor(value) if self.whole else value, self.high)

    def all_picks(self) -> range:
        return range(int(self.low), int(self.high) + 1)

    def to_yaml(self) -> Any:
        return {"low": self.low, "high": self.high, "log": self.log}


Domain = Choice | Range


@dataclass(frozen=True)
class Branch:
    """One alternative of a conditional space, with a domain for each of its keys."""

    domains: dict[str, Domain]
    path: tuple[tuple[str, int], ...] = ()
    """The forks that lead here, outermost first, and the option taken at each."""

    in_portfolio: bool = False
    """Whether all its configurations are tried first, before any sampling."""
    requested: bool = False
    """Whether the user named its model or added it, so that it is tried even after a portfolio."""
    needs_gpu: bool = field(default=False, compare=False)
    optional: bool = field(default=False, compare=False)
    """Whether the search may go on without it, if it cannot be run."""

    def fixed(self, key: str, default: Any = None) -> Any:
        """Return the value of a key that has only one, or `default` if the key is absent."""
        return self.domains[key].boundary_values[0] if key in self.domains else default

    def has(self, params: Params) -> bool:
        """Return whether each of these values is among the branch's."""
        return all(k in self.domains and self.domains[k].has(v) for k, v in params.items())

    @cached_property
    def pick_names(self) -> dict[str, str]:
        """The sampler's name for each searched key.

        The name includes the domain, so branches that give a key the same domain share what a
        sampler learns of it.
        """
        return {k: f"{k}={d.to_yaml()}" for k, d in self.domains.items() if d.size > 1}


@dataclass(frozen=True)
class Point:
    """One configuration, and the sampler's picks that lead to it."""

    params: Params
    picks: dict[str, float]

    @property
    def key(self) -> str:
        return digest(self.params)


@dataclass(frozen=True)
class Space:
    """A search space, as a tree whose leaves are branches."""

    branches: tuple[Branch, ...]
    start: tuple[Params, ...] = ()
    """Values that are known to be good. Sampling begins with the point nearest to each."""

    @cached_property
    def fixed(self) -> "Space":
        """The branches of the portfolio. There may be none."""
        return Space(tuple(branch for branch in self.branches if branch.in_portfolio))

    @cached_property
    def portfolio(self) -> list[Point]:
        """The configurations that every fold tries first, in the order of the file.

        Where kinds of sound are many, all get the same evenly spaced part of it.
        """
        if not self.fixed.branches:
            return []
        by_sound: dict[str | None, list[Point]] = {}
        for point in self.fixed.grid:
            by_sound.setdefault(point.params.get(SOUND_KEY), []).append(point)
        kept = set()
        for points in by_sound.values():
            count = min(math.ceil(len(points) * _WHOLE_PORTFOLIOS / len(by_sound)), len(points))
            places = np.linspace(0, len(points) - 1, count).round().astype(int)
            kept |= {points[place].key for place in places}
        return [point for point in self.fixed.grid if point.key in kept]

    @cached_property
    def sampled(self) -> "Space":
        """The branches that are not in the portfolio. There may be none."""
        branches = tuple(branch for branch in self.branches if not branch.in_portfolio)
        return Space(branches, self.start)

    def is_always_tried(self, branch: Branch) -> bool:
        """Return whether a run reaches a branch without a budget beyond the portfolio."""
        return branch.in_portfolio or branch.requested or not self.fixed.branches

    @cached_property
    def requested_points(self) -> list[Point]:
        """What is tried of the requested branches after a portfolio, even without more budget.

        That is a branch's starting points; or else all of a small branch, or its middle.
        """
        if not self.fixed.branches:
            return []
        sampled = self.sampled
        points = {}
        for branch in (branch for branch in sampled.branches if branch.requested):
            wanted = [point.params for point in sampled._listed_points if branch.has(point.params)]
            if not wanted:
                alone = Space((branch,))
                wanted = [p.params for p in alone.grid] if alone.size <= _SMALL_BRANCH else [{}]
            for params in wanted:
                point = sampled._nearest(branch, params)
                points[point.key] = point
        return list(points.values())

    @cached_property
    def starting_points(self) -> list[Point]:
        """The points with which sampling begins."""
        points = {point.key: point for point in self.requested_points + self.sampled._listed_points}
        return list(points.values())

    @cached_property
    def _listed_points(self) -> list[Point]:
        """The point for each entry of `start` whose model and features the space still has."""
        points = []
        for wanted in self.start:
            forks = [key for key in ("model.name", "features.kind") if key in wanted]
            alike = [b for b in self.branches if all(b.fixed(k) == wanted[k] for k in forks)]
            if drawn := [self._nearest(branch, wanted) for branch in alike]:
                points.append(
                    max(drawn, key=lambda p: sum(p.params.get(k) == v for k, v in wanted.items()))
                )
        return points

    def _nearest(self, branch: Branch, wanted: Params) -> Point:
        """Return a branch's point with the wanted values, and otherwise the middle of each key."""
        keys = {name: key for key, name in branch.pick_names.items()}

        def pick(name: str, domain: Domain) -> float:
            value: Any = wanted.get(keys.get(name, ""))
            if isinstance(domain, Choice):
                options = [value] if name in keys else branch.path
                equal = [n for n, each in enumerate(domain.values) if each in options]
                # To scikit-learn, 1 is a count and 1.0 a share.
                same = [n for n in equal if type(domain.values[n]) is type(value)]
                return [*same, *equal, domain.pick_at(0.5)][0]
            if domain.has(value):
                return round(value) if domain.whole else float(value)
            return domain.pick_at(0.5)

        return self.draw(pick)

    def values(self, key: str) -> set[Any]:
        """Return the choices and range ends that any branch gives a key."""
        return {
            v for b in self.branches if key in b.domains for v in b.domains[key].boundary_values
        }

    def draw(self, pick: Callable[[str, Domain], float]) -> Point:
        """Walk to a branch and fill it in, asking `pick` at each open choice."""
        picks: dict[str, float] = {}

        def choose(name: str, domain: Domain) -> Any:
            picks[name] = pick(name, domain)
            return domain.value(picks[name])

        branches = self.branches
        depth = 0
        while len(branches) > 1:
            options = tuple(dict.fromkeys(branch.path[depth] for branch in branches))
            if len(options) > 1:
                taken = choose(f"{options[0][0]}={[n for _, n in options]}", Choice(options))
                branches = tuple(branch for branch in branches if branch.path[depth] == taken)
            depth += 1
        names = branches[0].pick_names
        params = {
            key: choose(names[key], domain) if key in names else domain.boundary_values[0]
            for key, domain in branches[0].domains.items()
        }
        return Point(params, picks)

    @cached_property
    def size(self) -> float:
        """The number of distinct configurations; infinite with a range of real numbers."""
        total = sum(math.prod(d.size for d in b.domains.values()) for b in self.branches)
        return len(self.grid) if 0 < total <= LARGEST_GRID else total

    @cached_property
    def grid(self) -> list[Point]:
        """Every configuration of a finite space, once."""
        return list({point.key: point for point in self._walk()}.values())

    @property
    def dimensions(self) -> int:
        """The most picks that a draw can ask for."""
        return max(len(branch.path) + len(branch.pick_names) for branch in self.branches)

    def _walk(self) -> Iterator[Point]:
        """Yield the draw for every combination of picks, advancing them like an odometer."""
        wheels: list[list[int]] = []
        turn = 0

        def pick(name: str, domain: Domain) -> float:
            nonlocal turn
            if turn == len(wheels):
                wheels.append(list(domain.all_picks())[::-1])
            turn += 1
            return wheels[turn - 1][-1]

        while True:
            turn = 0
            yield self.draw(pick)
            while wheels and len(wheels[-1]) == 1:
                wheels.pop()
            if not wheels:
                return
            wheels[-1].pop()
