"""The probability that a subset simulation gives, and its error.

The estimate is the product of the levels' kept shares. Its variance comes from the chains' genealogy, in a way that is
uqflow's own. For levels i <= j, let a_c be chain c's share of the points of level i, and b_c its descendants' share of
the points kept at level j. Then

    V(i, j) = sum over c of (b_c - a_c)^2

estimates the variance that levels i to j add to the estimate's logarithm, with the correlation within and between
them. V(0, last) would be the whole answer, but so few ancestors last that it is noisy and often low. So each level's
own part is also taken as V(i, i + lag) - V(i + 1, i + lag), and at least V(i, i). The larger of the two totals stands.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from uqflow.methods.rare_events.details import Stage
from uqflow.methods.rare_events.estimate import (
    FEWEST_HITS,
    Curve,
    Estimate,
    exceedance,
    interval_of_certainty,
    log_interval,
)
from uqflow.methods.rare_events.subset.simulation import Level, SubsetSimulation
from uqflow.numerics.arrays import Array
from uqflow.numerics.weights import effective_size

_LAG = 2
"""In levels. A longer lag takes in more of the correlation, but rests on fewer chains."""
_FEWEST_FREEDOM = 5.0
"""Of Student's law. The variance already errs upward, as the larger of two."""
_LARGEST_VARIANCE = 20
"""Of the logarithm. It keeps the cv finite, at a size that already says that nothing is known."""
_UNSEEN_CHAINS = 3.7
"""If none of n independent chains fails, the upper end of the 95% interval is -log(0.025) / n."""
_LEAST_ACCEPTANCE = 0.05
"""Under this, a chain of the usual ten points more often than not never leaves its seed."""
_STALLED = 0.72
"""The share of chains that end on the side of their level's median where they began. It is 0.5 for chains that forget
their seeds, and 1 for chains that never move; this is about halfway."""
_LEAST_ABOVE_MEDIAN, _FEWEST_CHAINS = 0.3, 5
"""A level counts in that test only if ties leave over this share above its median, and it has more chains than this."""
_CURVE_POINTS = 25
"""From each level."""


@dataclass(frozen=True)
class LevelSummary(Stage):
    threshold: float = field(metadata={"key": "margin above"})
    probability: float
    points: int
    acceptance: float


def subset_estimate(simulation: SubsetSimulation) -> Estimate:
    """The estimate from the levels so far, whether or not they have reached the event."""
    levels, last = simulation.levels, simulation.levels[-1]
    probability = last.mass * float(last.kept.mean())
    weights = np.full(int(last.kept.sum()), last.mass / len(last.kept))
    found = Estimate(probability, np.nan, None, last.points[last.kept], last.margins[last.kept], weights)
    found.curve = subset_curve(simulation)
    found.stages = [LevelSummary(level.threshold, level.mass, len(level.margins), level.acceptance) for level in levels]

    variance, freedom = _log_variance(levels)
    if not probability:
        highest_mass = last.mass * np.exp(2 * np.sqrt(variance))
        found.interval = 0.0, min(1.0, highest_mass * _UNSEEN_CHAINS / len(last.parents))
    else:
        found.cv = float(np.sqrt(np.expm1(min(variance, _LARGEST_VARIANCE))))  # as for a lognormal law
        if probability < 1:
            found.interval = log_interval(probability, found.cv, freedom)
        else:
            found.interval = interval_of_certainty(len(weights))
    if problem := _problem(simulation, found):
        found.problems.append(problem)
    return found


def subset_curve(simulation: SubsetSimulation) -> Curve:
    """The margin's exceedance curve. Each level gives the piece up to the next one's threshold."""
    ceilings = [level.threshold for level in simulation.levels[1:]] + [np.inf]
    margins, probabilities = [], []
    for level, ceiling in zip(simulation.levels, ceilings, strict=True):
        size = len(level.margins)
        curve = exceedance(level.margins, np.full(size, level.mass / size), _CURVE_POINTS)
        own = np.isfinite(curve.margins) & (curve.margins <= ceiling)
        margins.append(curve.margins[own])
        probabilities.append(curve.probabilities[own])
    return Curve(np.concatenate(margins), np.minimum.accumulate(np.concatenate(probabilities)))


def _problem(simulation: SubsetSimulation, found: Estimate) -> str | None:
    """The main reason, if there is one, why the estimate has not converged."""
    if not simulation.reached and len(found.weights) < FEWEST_HITS:
        if simulation.levels[-1].next_threshold(simulation.share) is None:
            return "the output is flat, so nothing leads to the event; use an output that shows how near it is"
        return "the budget ended before the levels reached the event; raise it, unless the event cannot happen"
    with_chains = simulation.levels[1:]
    if any(level.acceptance < _LEAST_ACCEPTANCE for level in with_chains) or _have_stalled(with_chains):
        return "the chains hardly move; use kernel: conditional, or more moves"
    if found.cv > 1:
        return "the estimate is known only to a factor of several; raise the budget"
    return None


def _have_stalled(levels: list[Level]) -> bool:
    """Whether most chains end about where they began, in the order of their level's margins."""
    same_side = []
    for level in levels:
        above = level.margins > np.median(level.margins)
        ends = level.chain_ends()
        if above.mean() > _LEAST_ABOVE_MEDIAN and len(ends) > _FEWEST_CHAINS:
            same_side.append((above[: len(ends)] == above[ends]).mean())  # the seeds are the first rows
    return bool(same_side) and float(np.mean(same_side)) > _STALLED


def _variance_terms(levels: list[Level], first: int, last: int) -> Array:
    """The terms of V(first, last), one for each chain of level ``first``."""
    chains = levels[last].chains[levels[last].kept]
    for index in range(last, first, -1):
        chains = levels[index].parents[chains]
    sizes = np.bincount(levels[first].chains)
    return (np.bincount(chains, minlength=len(sizes)) / len(chains) - sizes / sizes.sum()) ** 2


def _log_variance(levels: list[Level]) -> tuple[float, float]:
    """The variance of the estimate's logarithm, and its degrees of freedom."""
    if not levels[-1].kept.any():  # then it is the variance of the last level's mass
        levels = levels[:-1]
    if not levels:
        return 0.0, np.inf
    last = len(levels) - 1
    total, fewest_terms = 0.0, np.inf
    for first in range(len(levels)):
        horizon = min(first + _LAG, last)
        terms = _variance_terms(levels, first, horizon)
        of_later_levels = _variance_terms(levels, first + 1, horizon).sum() if first < last else 0
        total += max(terms.sum() - of_later_levels, _variance_terms(levels, first, first).sum())
        fewest_terms = min(fewest_terms, effective_size(terms))
    variance = float(max(total, _variance_terms(levels, 0, last).sum()))
    return variance, max(_FEWEST_FREEDOM, fewest_terms * len(levels))
