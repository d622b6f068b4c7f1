"""Subset simulation within a budget, as in [Bouafia, algorithm 2].

For thresholds t_1 < t_2 < ... < t_m < 0 on the margin g,

    P(g >= 0) = P(g > t_1) P(g > t_2 | g > t_1) ... P(g >= 0 | g > t_m).

Level 0 is a plain sample. The next threshold is the margin that a set share of a level's points exceed. Those points
seed Markov chains, which reject every move to or below the threshold, and so make the next level. Each factor is
estimated by the share of a level that is kept; ``estimator`` multiplies them, and gives the error.

Sharing a budget among levels whose number is not yet known is uqflow's own. OpenTURNS has subset simulation too, but
cannot hold a budget, take other kernels, or give an interval that allows for the correlation between levels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from uqflow.methods.batches import Rounds, Task, side_by_side
from uqflow.methods.rare_events.subset.kernels import Conditional, Kernel
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Options

SMALLEST_LEVEL = 40
"""At the usual share of 0.1, this many points leave only four seeds."""
USUAL_SHARE, _LARGEST_SHARE = 0.1, 0.2
"""A level has a chain for each seed, and a round moves each chain once. So the study's batch raises the share: at its
bound a decade of probability takes 6 rounds in place of 9. Shorter chains cost precision: see benchmarks/batch.py."""
_USUAL_DECADES, _UNEVEN_LEVELS = 4, 1.25
"""Forecasts are for a probability of 1e-4. Levels that share a budget have longer chains wherever one is larger than
the last, and the final one takes what is left: that costs as many rounds as a quarter more levels."""
_LEAST_MASS = 1e-30
"""Levels stop here, since an event that cannot happen would otherwise draw them on for ever."""
_FIRST_LEVEL_DIVISOR, _SMALL_FIRST_LEVEL_DIVISOR = 7, 3
"""Level 0 takes a seventh of the budget, which suits a probability near 1e-6; and up to a third of a small budget."""
_NEAR_ENOUGH = 0.6
"""A level is the last if the event holds this share of what the next would keep: one more would gain too little."""
_WORTH_EXTENDING = 0.15
"""Runs that are left at the end go to the last level, if they would enlarge it by over this share."""
_FEWEST_SEEDS, _FLAT_LEVEL_ROOM = 5, 3
"""A level that ties leave with fewer seeds than this is doubled first, while 3 times its size is left to spend."""

# Foreseeing how many levels are to come. A wrong guess only makes the levels uneven.
_SLOPE_QUANTILES, _SLOPE_SHARES_ABOVE = (0.2, 0.6), (0.8, 0.4)
"""With the next threshold, these quantiles of a level give two slopes of the margin against the reliability index."""
_BEND_FACTOR, _LEAST_BEND = 1.6, 0.3
"""The slopes lie half the whole span apart, so the true factor is 2; less discounts their noise, as does ignoring a
slight bend."""
_USUAL_INDEX = 4.5
"""The guess where ties leave no slope: a probability of 3e-6."""
_LEAST_INDEX, _MOST_INDEX, _MOST_INDEX_AHEAD = 1, 5.7, 1.5
"""A guess is at most 5.7 (6e-9), or 1.5 beyond the next level, so that a wild one cannot starve this level."""
_LAST_LEVEL = 0.9
"""What the last level counts for, beside the steps to it."""
_FEWEST_TO_COME, _FEWEST_TO_COME_IN_SIGHT, _IN_SIGHT = 2, 1.3, 5
"""No level takes over half of what is left, or 1 / 1.3 of it once more than 5 points have reached the event."""


@dataclass
class Level:
    """A sample of the standard normal law, given that the margin is above ``threshold``."""

    points: Array
    """(n, d): the seeds first, and then the chains' later states, step by step."""
    margins: Array
    threshold: float
    mass: float
    """The estimated probability of being above the threshold."""
    chains: Array
    """(n,): each point's chain. In level 0, each point is a chain of its own."""
    parents: Array
    """For each chain, the chain of the level before that gave it its seed."""
    acceptance: float = np.nan
    kept: Array = field(default_factory=lambda: np.empty(0, dtype=bool))
    """(n,): which points are above the next threshold, or, in the last level, in the event."""

    def chain_ends(self) -> Array:
        """The row of each chain's latest point."""
        _, from_the_end = np.unique(self.chains[::-1], return_index=True)
        return len(self.chains) - 1 - from_the_end

    def next_threshold(self, share: float) -> float | None:
        """The margin that the nearest share to this one exceeds, ties allowed for. None if all margins are equal."""
        values, counts = np.unique(self.margins, return_counts=True)
        shares_above = 1 - np.cumsum(counts)[:-1] / len(self.margins)
        if not len(shares_above):
            return None
        return float(values[np.abs(np.log(shares_above / share)).argmin()])


@dataclass
class SubsetSimulation:
    """The levels that lead to an event, or to a far quantile."""

    margin: Callable[[Array], Array]
    """Takes points (n, d) to margins (n,)."""
    dimension: int
    budget: int
    rng: Rng
    size: int | None = None
    """Points in each level. By default the budget is shared among the levels."""
    share: float = USUAL_SHARE
    """Of each level, the part that seeds the next."""
    moves: int = 1
    """Of the kernel, between one kept point of a chain and the next."""
    kernel: Kernel = field(default_factory=lambda: Conditional(Options()))
    tail_probability: float | None = None
    """If given, the goal is not the margin 0, but the ``quantile`` that is reached with this probability."""
    reserve: int = 0
    """Calls of the budget that are left unspent. They come off the last level, so the others keep their sizes."""
    recall: Callable[[Array], Array] | None = None
    """The model's, for a kernel whose moves rest on a fit."""

    levels: list[Level] = field(default_factory=list, init=False)
    calls: int = field(default=0, init=False)
    quantile: float = field(default=0.0, init=False)
    reached: bool = field(default=False, init=False)
    """Whether the last level holds enough of the goal."""

    @property
    def _left(self) -> int:
        return self.budget - self.calls

    @property
    def _spendable(self) -> int:
        return self._left - self.reserve

    def run(self) -> SubsetSimulation:
        """Add levels until the goal or the budget is reached. Called again with a larger budget, it goes on."""
        side_by_side([self.task()], self.margin)
        return self

    def task(self) -> Task[None]:
        """The same, for a caller that makes the runs."""
        if not self.levels:
            yield from self._start()
        while True:
            level = self.levels[-1]
            threshold = level.next_threshold(self.share)
            self._judge(level, threshold)
            if self.reached:
                if self.size or self._spendable <= max(SMALLEST_LEVEL, _WORTH_EXTENDING * len(level.margins)):
                    return
                yield from self._extend(self._left)
            elif level.mass < _LEAST_MASS or not self._can_afford_a_level():
                return
            elif threshold is None or self._is_short_of_seeds(level, threshold):
                # A flat level: look further before leaving it.
                yield from self._extend(min(self._left, len(level.margins)))
            else:
                level.kept = level.margins > threshold
                yield from self._add_level(threshold, self.size or self._next_size(level, threshold))

    def _evaluate(self, points: Array) -> Task[Array]:
        self.calls += len(points)
        return (yield points)

    def _start(self) -> Task[None]:
        size = min(self.size or _first_level(self.budget), self._spendable)
        points = self.rng.standard_normal((size, self.dimension))
        margins = yield from self._evaluate(points)
        self.levels.append(Level(points, margins, -np.inf, 1.0, np.arange(size), np.arange(size)))

    def _judge(self, level: Level, next_threshold: float | None) -> None:
        """Mark the level's points that are in the goal as kept, and note whether they are enough to stop."""
        if self.tail_probability:
            wanted_share = min(1.0, self.tail_probability / level.mass)
            self.quantile = float(np.quantile(level.margins, 1 - wanted_share, method="lower"))
            level.kept = level.margins >= self.quantile
            self.reached = wanted_share >= _NEAR_ENOUGH * self.share
        else:
            level.kept = level.margins >= 0
            seeds = 0 if next_threshold is None else (level.margins > next_threshold).sum()
            self.reached = bool(level.kept.any() and level.kept.sum() >= _NEAR_ENOUGH * seeds)

    def _can_afford_a_level(self) -> bool:
        if self.size and self._left < self.size * self.moves * (1 - self.share):  # the seeds cost nothing
            return False
        return self._spendable >= SMALLEST_LEVEL

    def _is_short_of_seeds(self, level: Level, threshold: float) -> bool:
        size, seeds = len(level.margins), (level.margins > threshold).sum()
        return bool(seeds < min(_FEWEST_SEEDS, self.share * size / 2) and self._left > _FLAT_LEVEL_ROOM * size)

    def _next_size(self, level: Level, threshold: float) -> int:
        """The points of the next level, if the runs that are left are shared evenly among those to come."""
        mass = level.mass * level.kept.mean()
        if self.tail_probability:
            goal, is_in_sight = self.tail_probability, True
        else:
            most_index = max(_MOST_INDEX, _MOST_INDEX_AHEAD - ndtri(mass))
            goal = ndtr(-np.clip(_foreseen_index(level, threshold, mass), _LEAST_INDEX, most_index))
            is_in_sight = (level.margins >= 0).sum() > _IN_SIGHT
        to_come = max(np.log(goal / mass) / np.log(self.share), 0) + _LAST_LEVEL
        to_come = max(to_come, _FEWEST_TO_COME_IN_SIGHT if is_in_sight else _FEWEST_TO_COME)
        return max(SMALLEST_LEVEL, int(self._left / to_come / self.moves / (1 - self.share)))

    def _ancestors(self) -> Array:
        """For each chain of the last level, the point of level 0 that it descends from."""
        ancestors = self.levels[0].parents
        for level in self.levels[1:]:
            ancestors = ancestors[level.parents]
        return ancestors

    def _add_level(self, threshold: float, size: int) -> Task[None]:
        """Start a chain from each kept point of the last level, and run them until they hold ``size`` points."""
        last = self.levels[-1]
        seeds = np.flatnonzero(last.kept)
        if len(seeds) > size // 2:  # ties kept too many, and each chain must have room to move
            seeds = self.rng.choice(seeds, size // 2, replace=False)
        seeds = self.rng.permutation(seeds)  # the first chains may get one step more than the others
        mass = last.mass * float(last.kept.mean())
        self.levels.append(
            Level(last.points[seeds], last.margins[seeds], threshold, mass, np.arange(len(seeds)), last.chains[seeds])
        )
        self.kernel.start(last.points[seeds], self._ancestors(), self.rng)
        yield from self._extend(min((size - len(seeds)) * self.moves, self._left))

    def _extend(self, calls: int) -> Task[None]:
        """Spend up to this many calls on enlarging the last level."""
        level, calls = self.levels[-1], min(calls, self._spendable)
        if len(self.levels) > 1:
            yield from self._lengthen_chains(level, max(1, calls // self.moves))
            return
        more = self.rng.standard_normal((calls, self.dimension))
        level.points = np.vstack([level.points, more])
        level.margins = np.append(level.margins, (yield from self._evaluate(more)))
        level.chains = level.parents = np.arange(len(level.points))

    def _lengthen_chains(self, level: Level, wanted: int) -> Task[None]:
        """Add ``wanted`` points. The chains go in step, so that each move is one batch of runs."""
        ends = level.chain_ends()
        points, margins = level.points[ends], level.margins[ends]  # the chains' present states
        all_points, all_margins, all_chains = [level.points], [level.margins], [level.chains]
        acceptances = []
        while wanted > 0:
            chains = np.arange(min(wanted, len(points)))
            for _ in range(self.moves):
                acceptances.append((yield from self._move(points, margins, chains, level.threshold)))
            all_points.append(points[chains])
            all_margins.append(margins[chains])
            all_chains.append(chains)
            wanted -= len(chains)
        level.points = np.concatenate(all_points)
        level.margins = np.concatenate(all_margins)
        level.chains = np.concatenate(all_chains)
        level.acceptance = float(np.mean(acceptances))

    def _move(self, points: Array, margins: Array, chains: Array, threshold: float) -> Task[float]:
        """Move the first few ``chains`` once, in place, and return the share of them that did move."""
        tried = self.kernel.move(points[chains], chains, self.rng)
        if self.recall:
            tried = self.recall(tried)
        changed = np.flatnonzero((tried != points[chains]).any(axis=1))[: self._spendable]
        tried_margins = yield from self._evaluate(tried[changed])
        in_level = tried_margins > threshold
        accepted = changed[in_level]
        points[accepted] = tried[accepted]
        margins[accepted] = tried_margins[in_level]
        acceptance = len(accepted) / len(chains)
        self.kernel.adapt(acceptance)
        return acceptance


def _first_level(budget: int) -> int:
    if_small = min(budget // _SMALL_FIRST_LEVEL_DIVISOR, 2 * SMALLEST_LEVEL)
    return max(if_small, budget // _FIRST_LEVEL_DIVISOR)


def share_for(budget: int, batch: int | None, size: int | None = None) -> float:
    """The share that gives a level about as many chains as the study's batch has runs, as far as is safe."""
    return float(np.clip((batch or 0) / (size or _first_level(budget)), USUAL_SHARE, _LARGEST_SHARE))


def subset_rounds(
    budget: int, share: float, size: int | None = None, moves: int = 1, decades: float = _USUAL_DECADES
) -> Rounds:
    """A forecast: level 0, and then a round for each move of the chains, in as many levels as the budget allows."""
    first = size or _first_level(budget)
    affordable = (budget - first) / ((size or SMALLEST_LEVEL) * (1 - share) * moves)
    needed = decades / -math.log10(share)
    levels = max(0.0, min(affordable, math.ceil(needed) - 1 if size else _UNEVEN_LEVELS * needed))
    number = 1 + round(levels * math.ceil(1 / share - 1) * moves)
    return Rounds(number, round(share * size) if size else max(1, (budget - first) // number))


def _foreseen_index(level: Level, threshold: float, mass: float) -> float:
    """The reliability index at which the margin would reach 0, were it to go on rising as it has in this level.

    ``threshold`` and ``mass`` are the next level's. If the margin's slope against the index grows as exp(bend * index),
    a gap that the present slope would close in ``reach`` closes in log(1 + bend * reach) / bend.
    """
    margins = np.append(np.quantile(level.margins, _SLOPE_QUANTILES, method="lower"), threshold)
    indices = -ndtri(np.append(level.mass * np.array(_SLOPE_SHARES_ABOVE), mass))
    with np.errstate(all="ignore"):
        earlier_slope, slope = np.diff(margins) / np.diff(indices)
        bend = _BEND_FACTOR * np.log(slope / earlier_slope) / (indices[-1] - indices[0])
        reach = -threshold / slope
        if bend > _LEAST_BEND:
            reach = np.log1p(bend * reach) / bend
        return float(np.nan_to_num(indices[-1] + reach, nan=_USUAL_INDEX))
