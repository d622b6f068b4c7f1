"""Subset simulation (Au and Beck, 2001), within a budget.

OpenTURNS has it too, but cannot hold a budget, take other kernels, or give an interval that allows for the correlation
between levels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from uqflow.methods.rare_events.estimate import Estimate, exceedance, log_interval
from uqflow.methods.rare_events.subset.kernels import Conditional, Kernel
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.weights import effective_size
from uqflow.options import Options

_SMALLEST_LEVEL = 40
_FLOOR = 1e-30


@dataclass
class Level:
    """A sample of the standard normal law, given that the margin is above ``floor``."""

    points: Array
    margins: Array
    floor: float
    mass: float
    """The probability of being above the floor."""
    chains: Array
    """Each point's chain; in the first level, each is its own."""
    origins: Array
    """For each chain, the chain of the level before that it started from."""
    acceptance: float = np.nan
    kept: Array = field(default_factory=lambda: np.empty(0, dtype=bool))
    """Which points are in the next level, or in the event."""


def _foreseen_index(level: Level, above: float, mass: float) -> float:
    """The reliability index at which the margin would reach 0, were it to go on rising, and steepening, as it has."""
    margins = np.append(np.quantile(level.margins, [0.2, 0.6], method="lower"), above)
    indices = -ndtri(np.array([0.8 * level.mass, 0.4 * level.mass, mass]))
    with np.errstate(all="ignore"):
        slopes = np.diff(margins) / np.diff(indices)
        bend = 1.6 * np.log(slopes[1] / slopes[0]) / (indices[2] - indices[0])
        reach = -above / slopes[1]
        return float(np.nan_to_num(indices[2] + (np.log1p(bend * reach) / bend if bend > 0.3 else reach), nan=4.5))


@dataclass
class Ladder:
    """The levels that lead to an event. With ``until``, they stop once a probability that small is reached."""

    margin: Callable[[Array], Array]
    dimension: int
    budget: int
    rng: Rng
    size: int | None = None
    share: float = 0.1
    moves: int = 1
    kernel: Kernel = field(default_factory=lambda: Conditional(Options()))
    until: float | None = None
    reserve: int = 0
    """Calls of the budget that are left unspent. They come off the last level, so the others keep their sizes."""
    levels: list[Level] = field(default_factory=list)
    calls: int = 0
    threshold: float = 0.0
    reached: bool = False

    @property
    def _spendable(self) -> int:
        return self.budget - self.reserve - self.calls

    def _run(self, points: Array) -> Array:
        self.calls += len(points)
        return self.margin(points) if len(points) else np.empty(0)

    def climb(self) -> Ladder:
        """Called again with a larger budget, it goes on from where it stopped."""
        if not self.levels:
            self._first(self.size or max(min(self.budget // 3, 2 * _SMALLEST_LEVEL), self.budget // 7))
        while True:
            level, left = self.levels[-1], self.budget - self.calls
            above = self._next_floor(level)
            self.reached, level.kept = self._arrived(level, above)
            if self.reached and not self.size and self._spendable > max(_SMALLEST_LEVEL, 0.15 * len(level.margins)):
                self._extend(left)
            elif (
                self.reached
                or self._spendable < _SMALLEST_LEVEL
                or level.mass < _FLOOR
                or (self.size and left < self.size * self.moves * (1 - self.share))
            ):
                return self
            elif above is None or (
                (level.margins > above).sum() < min(5, self.share * len(level.margins) / 2)
                and left > 3 * len(level.margins)
            ):
                self._extend(min(left, len(level.margins)))  # a flat level: look further before stepping off it
            else:
                level.kept = level.margins > above
                self._step(level, above, self.size or self._next_size(level, above, left))

    def _first(self, size: int) -> None:
        points = self.rng.standard_normal((min(size, self._spendable), self.dimension))
        self.levels.append(
            Level(points, self._run(points), -np.inf, 1.0, np.arange(len(points)), np.arange(len(points)))
        )

    def _next_floor(self, level: Level) -> float | None:
        """The margin above which the share of points is nearest to the wanted one, ties allowed for."""
        values, counts = np.unique(level.margins, return_counts=True)
        shares = 1 - np.cumsum(counts)[:-1] / len(level.margins)
        return float(values[np.abs(np.log(shares / self.share)).argmin()]) if len(shares) else None

    def _arrived(self, level: Level, above: float | None) -> tuple[bool, Array]:
        if self.until:
            wanted = min(1.0, self.until / level.mass)
            self.threshold = float(np.quantile(level.margins, 1 - wanted, method="lower"))
            return wanted >= 0.6 * self.share, level.margins >= self.threshold
        hit = level.margins >= 0
        return bool(hit.any() and (above is None or hit.sum() >= 0.6 * (level.margins > above).sum())), hit

    def _next_size(self, level: Level, above: float, left: int) -> int:
        """Share what is left among the levels to come, foreseen from the slope of the reliability index."""
        mass = level.mass * level.kept.mean()
        target = self.until or ndtr(-np.clip(_foreseen_index(level, above, mass), 1, max(5.7, 1.5 - ndtri(mass))))
        to_come = max(np.log(target / mass) / np.log(self.share), 0) + 0.9
        to_come = max(to_come, 1.3 if self.until or (level.margins >= 0).sum() > 5 else 2)
        return max(_SMALLEST_LEVEL, int(left / to_come / self.moves / (1 - self.share)))

    def _ancestors(self) -> Array:
        """For each chain of the last level, the point of the first that it descends from."""
        ancestors = self.levels[0].origins
        for level in self.levels[1:]:
            ancestors = ancestors[level.origins]
        return ancestors

    def _step(self, level: Level, floor: float, size: int) -> None:
        seeds = np.flatnonzero(level.kept)
        if len(seeds) > size // 2:  # most of the level is tied above the floor
            seeds = self.rng.choice(seeds, size // 2, replace=False)
        seeds = self.rng.permutation(seeds)
        mass = level.mass * float(level.kept.mean())
        self.levels.append(
            Level(level.points[seeds], level.margins[seeds], floor, mass, np.arange(len(seeds)), level.chains[seeds])
        )
        self.kernel.start(level.points[seeds], self._ancestors(), self.rng)
        self._extend(min((size - len(seeds)) * self.moves, self.budget - self.calls))

    def _extend(self, calls: int) -> None:
        """Lengthen the last level's chains, all in step so that each move is one batch."""
        level, calls = self.levels[-1], min(calls, self._spendable)
        if len(self.levels) == 1:
            more = self.rng.standard_normal((calls, self.dimension))
            level.points, level.margins = np.vstack([level.points, more]), np.append(level.margins, self._run(more))
            level.chains = level.origins = np.arange(len(level.points))
            return
        ends = len(level.chains) - 1 - np.unique(level.chains[::-1], return_index=True)[1]
        points, margins = level.points[ends], level.margins[ends]
        parts, rates, wanted = [(level.points, level.margins, level.chains)], [], max(1, calls // self.moves)
        while wanted > 0:
            chains = np.arange(min(wanted, len(points)))
            for _ in range(self.moves):
                tried = self.kernel.move(points[chains], chains, self.rng)
                moved = np.flatnonzero((tried != points[chains]).any(axis=1))[: self._spendable]
                found = self._run(tried[moved])
                taken = moved[found > level.floor]
                points[taken], margins[taken] = tried[taken], found[found > level.floor]
                rates.append(len(taken) / len(chains))
                self.kernel.adapt(rates[-1])
            parts.append((points[chains], margins[chains], chains))
            wanted -= len(chains)
        level.points, level.margins, level.chains = (np.concatenate(part) for part in zip(*parts, strict=True))
        level.acceptance = float(np.mean(rates))

    def estimate(self) -> Estimate:
        last = self.levels[-1]
        probability = last.mass * float(last.kept.mean())
        weights = np.full(int(last.kept.sum()), last.mass / len(last.kept))
        found = Estimate(probability, np.nan, None, last.points[last.kept], last.margins[last.kept], weights)
        found.curve = self.curve()
        found.levels = [
            {
                "margin above": level.floor,
                "probability": level.mass,
                "points": len(level.margins),
                "acceptance": level.acceptance,
            }
            for level in self.levels
        ]
        variance, freedom = self._variance()
        if probability:
            found.cv = float(np.sqrt(np.expm1(min(variance, 20))))
            found.interval = (
                log_interval(probability, found.cv, freedom) if probability < 1 else (0.025 ** (1 / len(weights)), 1.0)
            )
        else:
            found.interval = 0.0, min(1.0, last.mass * np.exp(2 * np.sqrt(variance)) * 3.7 / len(last.origins))
        if not self.reached and len(weights) < 10:
            flat = self._next_floor(last) is None
            why = "the output is flat, so nothing leads to the event; use an output that shows how near it is"
            found.problems.append(
                why
                if flat
                else "the budget ended before the levels reached the event; raise it, unless the event cannot happen"
            )
        elif min(level.acceptance for level in self.levels[1:] or self.levels) < 0.05 or self._stalled():
            found.problems.append("the chains hardly move; use kernel: conditional, or more moves")
        elif found.cv > 1:
            found.problems.append("the estimate is known only to a factor of several; raise the budget")
        return found

    def _stalled(self) -> bool:
        """Whether most levels' chains end about where they began, in the order of their margins."""
        stuck = []
        for level in self.levels[1:]:
            ends = level.margins[len(level.chains) - 1 - np.unique(level.chains[::-1], return_index=True)[1]]
            middle = np.median(level.margins)
            if (level.margins > middle).mean() > 0.3 and len(ends) > 5:
                stuck.append(((level.margins[: len(ends)] > middle) == (ends > middle)).mean())
        return bool(stuck) and float(np.mean(stuck)) > 0.72

    def curve(self) -> tuple[Array, Array]:
        pieces = []
        for level, following in zip(self.levels, [*self.levels[1:], None], strict=True):
            margins, above = exceedance(level.margins, np.full(len(level.margins), level.mass / len(level.margins)), 25)
            own = np.isfinite(margins) & (margins <= (following.floor if following else np.inf))
            pieces.append((margins[own], above[own]))
        margins, above = (np.concatenate(side) for side in zip(*pieces, strict=True))
        return margins, np.minimum.accumulate(above)

    def _spread(self, first: int, last: int) -> Array:
        """For each chain of level ``first``, the squared surplus of its descendants among those kept at ``last``."""
        level = self.levels[last]
        chains = level.chains[level.kept]
        for index in range(last, first, -1):
            chains = self.levels[index].origins[chains]
        own = np.bincount(self.levels[first].chains)
        return (np.bincount(chains, minlength=len(own)) / len(chains) - own / own.sum()) ** 2

    def _variance(self) -> tuple[float, float]:
        """Of the estimate's logarithm, and its degrees of freedom.

        Ancestors in the first level carry all the correlation between levels, but few of them last. So each level's
        part is also taken from its chains' descendants two levels on (Olsson and Douc, 2019), and the larger stands.
        """
        top = len(self.levels) - 1 - (not self.levels[-1].kept.any())
        if top < 0:
            return 0.0, np.inf
        total = 0.0
        for first in range(top + 1):
            horizon = min(first + 2, top)
            later = self._spread(first + 1, horizon).sum() if first < top else 0
            total += max(self._spread(first, horizon).sum() - later, self._spread(first, first).sum())
        fewest = min(effective_size(self._spread(first, min(first + 2, top))) for first in range(top + 1))
        return float(max(total, self._spread(0, top).sum())), max(5.0, fewest * (top + 1))
