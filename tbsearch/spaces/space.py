"""A search space: branches, each giving every key a domain.

A key, such as `model.width`, takes a value from its domain, which is a choice or a range. A branch
is one alternative of the space, such as one model with its keys. A fork is a place where branches
part, such as a `one_of`. A pick is a sampler's answer at a fork or for a key: an index into a
choice, or a number in a range. The portfolio is the fixed list of configurations that every fold
tries before it samples any.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from tbsearch.base.files import digest
from tbsearch.protocol.candidate import SOUND_KEY, Params

LARGEST_GRID = 100_000
"""The most configurations that are ever listed one by one, for a grid search or a portfolio."""
_SMALL_BRANCH = 8
"""A requested branch is tried in full if it has no more configurations than this."""
_WHOLE_PORTFOLIOS = 3
"""The most work that a study with several kinds of sound gets, counted in whole portfolios.

With up to three kinds, each kind gets the whole portfolio. With six, each gets half of it.
"""


@dataclass(frozen=True)
class Choice:
    """A domain of listed values, picked by index. A fixed value is a choice of one."""

    values: tuple[Any, ...]

    @property
    def size(self) -> float:
        return len(self.values)

    @property
    def boundary_values(self) -> tuple[Any, ...]:
        """The values that stand for a domain: all of a choice, as against the ends of a range."""
        return self.values

    def value(self, pick: float) -> Any:
        return self.values[int(pick)]

    def has(self, value: Any) -> bool:
        return value in self.values

    def pick_at(self, share: float) -> float:
        """Return the pick that lies `share` of the way through the domain, for 0 <= share < 1."""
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
    """Whether values are drawn evenly on a logarithmic scale."""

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
        # Whole numbers are rounded down, so the highest needs an interval above it to be drawn.
        high = self.high + 1 if self.whole else self.high
        value = low * (high / low) ** share if self.log else low + share * (high - low)
        if self.whole:
            value = math.floor(value)
        return min(value, self.high)  # A rounding error must not carry it past the end.

    def all_picks(self) -> range:
        """Return every number of the range, which must be `whole`."""
        return range(int(self.low), int(self.high) + 1)

    def to_yaml(self) -> Any:
        return {"low": self.low, "high": self.high, "log": self.log}


Domain = Choice | Range


@dataclass(frozen=True)
class Branch:
    """One alternative of a conditional space, with a domain for each of its keys."""

    domains: dict[str, Domain]
    path: tuple[tuple[str, int], ...] = ()
    """The forks that lead here, outermost first: each one's name and the index of its option."""

    in_portfolio: bool = False
    """Whether all its configurations are tried first, before any sampling."""
    requested: bool = False
    """Whether the user named its model or added it, so that it is tried even after a portfolio."""
    # The next two matter only before a run begins. They are neither stored with it nor compared.
    needs_gpu: bool = field(default=False, compare=False)
    """Whether it is left out of the search if there is no GPU."""
    optional: bool = field(default=False, compare=False)
    """Whether the search may go on without it, if it cannot be run."""

    def fixed(self, key: str, default: Any = None) -> Any:
        """Return the value of a key that has only one, or `default` if the key is absent."""
        return self.domains[key].boundary_values[0] if key in self.domains else default

    def has(self, params: Params) -> bool:
        """Return whether each of these values is among the branch's."""
        return all(
            key in self.domains and self.domains[key].has(value) for key, value in params.items()
        )

    @property
    def size(self) -> float:
        """The number of configurations; infinite with a range of real numbers."""
        return math.prod(domain.size for domain in self.domains.values())

    @cached_property
    def pick_names(self) -> dict[str, str]:
        """The sampler's name for each searched key.

        The name includes the domain, so branches that give a key the same domain share what a
        sampler learns of it.
        """
        return {
            key: f"{key}={domain.to_yaml()}"
            for key, domain in self.domains.items()
            if domain.size > 1
        }


@dataclass(frozen=True)
class Point:
    """One configuration, and the sampler's picks that lead to it."""

    params: Params
    picks: dict[str, float]

    @property
    def key(self) -> str:
        """A digest of the configuration, by which repeats are recognised."""
        return digest(self.params)


@dataclass(frozen=True)
class Space:
    """A search space, as a tree whose leaves are branches."""

    branches: tuple[Branch, ...]
    start: tuple[Params, ...] = ()
    """Values that are known to be good. Sampling begins with the point nearest to each."""

    @cached_property
    def of_portfolio(self) -> "Space":
        """The space of the portfolio's branches alone. It may have none."""
        return Space(tuple(branch for branch in self.branches if branch.in_portfolio))

    @cached_property
    def portfolio(self) -> list[Point]:
        """The configurations that every fold tries first, in the order of the file.

        With more kinds of sound than `_WHOLE_PORTFOLIOS`, each kind gets the same evenly spaced
        part of the portfolio.
        """
        if not self.of_portfolio.branches:
            return []
        by_sound: dict[str | None, list[Point]] = {}
        for point in self.of_portfolio.grid:
            by_sound.setdefault(point.params.get(SOUND_KEY), []).append(point)
        kept_keys: set[str] = set()
        for points in by_sound.values():
            allowance = math.ceil(len(points) * _WHOLE_PORTFOLIOS / len(by_sound))
            count = min(allowance, len(points))
            indices = np.linspace(0, len(points) - 1, count).round().astype(int)
            kept_keys |= {points[index].key for index in indices}
        return [point for point in self.of_portfolio.grid if point.key in kept_keys]

    @cached_property
    def sampled(self) -> "Space":
        """The space of the branches that are not in the portfolio. It may have none."""
        branches = tuple(branch for branch in self.branches if not branch.in_portfolio)
        return Space(branches, self.start)

    def is_always_tried(self, branch: Branch) -> bool:
        """Return whether a run reaches a branch without `search.time` or `search.trials`.

        Such a run tries only the portfolio and the requested branches. If the space has no
        portfolio, it samples from all branches.
        """
        return branch.in_portfolio or branch.requested or not self.of_portfolio.branches

    @cached_property
    def requested_points(self) -> list[Point]:
        """What is tried of the requested branches after a portfolio, even without more budget.

        A branch gives its entries of `start`. If it has none, a small branch gives all its points,
        and a large one its middle point, as `_nearest` defines it. A space without a portfolio
        needs no such list, because all of its branches are sampled.
        """
        if not self.of_portfolio.branches:
            return []
        # At a fork, a pick is an index into the options that a space has there. `sampled` lacks the
        # portfolio's options, so the sampler needs picks that were worked out in `sampled`.
        sampled = self.sampled
        points = {}
        for branch in sampled.branches:
            if not branch.requested:
                continue
            for params in sampled._wanted_params(branch):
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
        """The point of the space that is nearest to each entry of `start`.

        An entry gives no point if the user's keys have removed its model or its kind of features.
        """
        points = []
        for wanted in self.start:
            forking_keys = [key for key in ("model.name", "features.kind") if key in wanted]
            nearest_by_branch = [
                self._nearest(branch, wanted)
                for branch in self.branches
                if all(branch.fixed(key) == wanted[key] for key in forking_keys)
            ]
            if nearest_by_branch:
                points.append(max(nearest_by_branch, key=partial(_count_matches, wanted)))
        return points

    def _wanted_params(self, branch: Branch) -> list[Params]:
        """Return the values of each point that is tried of a requested branch."""
        listed = [point.params for point in self._listed_points if branch.has(point.params)]
        if listed:
            return listed
        alone = Space((branch,))
        if alone.size <= _SMALL_BRANCH:
            return [point.params for point in alone.grid]
        return [{}]  # With no value wanted, `_nearest` gives the middle point.

    def _nearest(self, branch: Branch, wanted: Params) -> Point:
        """Return a branch's point with the wanted values.

        Any other key gets null if that is among its choices, and otherwise its middle value.
        """
        key_of_pick = {name: key for key, name in branch.pick_names.items()}

        def pick(name: str, domain: Domain) -> float:
            if name in key_of_pick:
                return _pick_of_value(domain, wanted.get(key_of_pick[name]))
            # Any other decision is a fork. `draw` offers its options as a `Choice` of (fork name,
            # index) pairs, and `branch.path` holds the pair that leads to this branch.
            assert isinstance(domain, Choice)
            is_on_path = [option in branch.path for option in domain.values]
            return is_on_path.index(True)

        return self.draw(pick)

    def values(self, key: str) -> set[Any]:
        """Return the choices and range ends that any branch gives a key."""
        values: set[Any] = set()
        for branch in self.branches:
            if key in branch.domains:
                values.update(branch.domains[key].boundary_values)
        return values

    def draw(self, pick: Callable[[str, Domain], float]) -> Point:
        """Return a point, by choosing a branch fork by fork and then a value for each of its keys.

        Wherever there is more than one possibility, `pick` is given a name for that decision and
        its domain, and returns the pick.
        """
        picks: dict[str, float] = {}

        def choose(name: str, domain: Domain) -> Any:
            picks[name] = pick(name, domain)
            return domain.value(picks[name])

        branches = self.branches
        depth = 0
        while len(branches) > 1:
            options = tuple(dict.fromkeys(branch.path[depth] for branch in branches))
            if len(options) > 1:
                # Each option is a pair of the fork's name and an index. The decision is named after
                # the indices too, because a sampler allows each name only one set of options.
                fork_name = options[0][0]
                indices = [index for _, index in options]
                taken = choose(f"{fork_name}={indices}", Choice(options))
                branches = tuple(branch for branch in branches if branch.path[depth] == taken)
            depth += 1
        pick_names = branches[0].pick_names
        params: Params = {}
        for key, domain in branches[0].domains.items():
            if key in pick_names:
                params[key] = choose(pick_names[key], domain)
            else:
                params[key] = domain.boundary_values[0]
        return Point(params, picks)

    @cached_property
    def size(self) -> float:
        """The number of distinct configurations; infinite with a range of real numbers."""
        total = sum(branch.size for branch in self.branches)
        # Branches may share configurations, which only the grid counts once. A space that is empty
        # or too large has no grid.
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
        # There is a wheel for each pick of a draw. It holds the picks that are still to be tried,
        # with the current one last.
        wheels: list[list[int]] = []
        position = 0

        def pick(name: str, domain: Domain) -> float:
            nonlocal position
            if position == len(wheels):
                wheels.append(list(reversed(domain.all_picks())))
            wheel = wheels[position]
            position += 1
            return wheel[-1]

        while True:
            position = 0
            yield self.draw(pick)
            # Drop the last wheels while they are used up, and advance the one before them. The
            # next draw makes them anew, since another branch may have other keys.
            while wheels and len(wheels[-1]) == 1:
                wheels.pop()
            if not wheels:
                return
            wheels[-1].pop()


def _pick_of_value(domain: Domain, value: Any) -> float:
    """Return the pick that gives a value or, if the domain lacks that, the middle pick."""
    if not domain.has(value):
        return domain.pick_at(0.5)
    if isinstance(domain, Range):
        return round(value) if domain.whole else float(value)
    equal = [index for index, option in enumerate(domain.values) if option == value]
    # 1 equals 1.0, but to scikit-learn the first is a count and the second a share.
    same_type = [index for index in equal if type(domain.values[index]) is type(value)]
    return (same_type or equal)[0]


def _count_matches(wanted: Params, point: Point) -> int:
    """Return how many of the wanted values a point has."""
    return sum(point.params.get(key) == value for key, value in wanted.items())
