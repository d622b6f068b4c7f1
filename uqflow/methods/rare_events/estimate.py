"""An estimated probability, and the estimators and intervals that several methods share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from uqflow.methods.rare_events.details import Details, Stage, WeightSpread
from uqflow.numerics.arrays import Array
from uqflow.numerics.weights import effective_size
from uqflow.pdmp.trajectories import Trajectories

_TAIL, _UPPER = 0.025, 0.975
"""The ends of a 95% interval."""
INTERVAL_IN_ERRORS = 3.92
"""The width of a normal 95% interval, in standard errors: twice 1.96."""
RULE_OF_THREE = 3
"""What none of n independent runs has shown has a probability under 3 / n, at 95%: -log(0.05) is about 3."""
WEIGHTS_ALLOWANCE = 1.12
"""A sample of skewed weights more often lacks its heaviest than holds too many, so its standard error is more often too
small. Without this factor, 95% intervals hold 92 to 95% of the time on the outputs of benchmarks/honesty.py."""
FEWEST_HITS = 10
"""With fewer failing runs than this, or their worth in weights, the cv is over 0.3 and is itself poorly known."""
LOG_GUARD = 1e-300
"""Stands in for a zero that is about to be divided by, or to have its logarithm taken."""
_LARGEST_SHARE, _LARGEST_OVER_MEAN = 0.2, 3
"""Weights have degenerated if one makes over this share of the sum, and is also over this multiple of their mean."""
_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WIDTH = 300, 50.0
"""Bounds that keep the square of a weight, and the ends of an interval, from overflowing."""
_CURVE_POINTS = 60
"""Of an exceedance curve: enough for a smooth line over several decades."""
_FEWEST_FREEDOM = 2
"""Of Student's law. With 1 its quantile is 12.7, and the interval would say nothing."""
_CURVE_START = 10
"""An exceedance curve ends at the 10th highest margin, since beyond that it is mostly noise."""


class Curve(NamedTuple):
    """An exceedance curve."""

    margins: Array
    """In rising order."""
    probabilities: Array
    """Of reaching each."""

    @classmethod
    def empty(cls) -> Curve:
        return cls(np.empty(0), np.empty(0))


@dataclass
class Estimate:
    """A probability, its error, and the weighted failing points that it rests on."""

    probability: float
    """NaN where the method can give none."""
    cv: float
    """NaN where the method has none."""
    interval: tuple[float, float] | None
    points: Array
    """The last sample's failing points (n, d), in standard normal space."""
    margins: Array
    weights: Array
    """Each failing point's part of the probability."""
    problems: list[str] = field(default_factory=list)
    """Why it has not converged, and what to try."""
    warnings: list[str] = field(default_factory=list)
    stages: Sequence[Stage] = ()
    curve: Curve | None = None
    details: Details = field(default_factory=Details)
    trajectories: Trajectories | None = None
    """For a process: those to show."""
    decay: float | None = None
    """How fast the probability's logarithm falls as the limit moves by a unit of margin, if ``margins`` cannot show."""
    strata: list[tuple[float, Estimate]] = field(default_factory=list)
    """If it is a sum over strata: each one's mass, and the estimate within it."""

    @classmethod
    def without_points(cls, probability: float, dimension: int = 0) -> Estimate:
        """One that has no failing point, no cv and no interval."""
        return cls(probability, np.nan, None, np.empty((0, dimension)), np.empty(0), np.empty(0))

    def convergence_warnings(self) -> list[str]:
        return [f"Not converged: {problem}." for problem in self.problems]


def log_interval(value: float, cv: float, freedom: float, most: float = 1.0) -> tuple[float, float]:
    """The 95% interval of an unbiased estimate of a positive number, taken to be lognormal.

    Its logarithm then has the variance s^2 = log(1 + cv^2), and lies s^2 / 2 too low on average. So the ends are
    value * exp(s^2 / 2 -+ t s), with t Student's quantile for ``freedom`` degrees. Neither exceeds ``most``.
    """
    spread = np.sqrt(np.log1p(cv**2))
    half = min(_LARGEST_LOG_WIDTH, special.stdtrit(max(freedom, _FEWEST_FREEDOM), _UPPER) * spread)
    return min(most, value * np.exp(spread**2 / 2 - half)), min(most, value * np.exp(spread**2 / 2 + half))


def interval_of_certainty(size: float) -> tuple[float, float]:
    """The exact binomial interval when the event happened in every one of ``size`` runs."""
    return _TAIL ** (1 / size), 1.0


def interval_of_sum(values: Sequence[float], intervals: Sequence[Array]) -> tuple[float, float]:
    """The interval of a sum of independent estimates.

    On each side, their distances to the ends of their own intervals add in squares, as standard errors do.
    """
    below, above = np.linalg.norm(np.array(intervals) - np.array(values)[:, None], axis=0)
    return max(0.0, sum(values) - float(below)), sum(values) + float(above)


def exceedance(margins: Array, weights: Array, most: int = _CURVE_POINTS) -> Curve:
    """The exceedance curve of a weighted sample, at up to ``most`` points that are evenly spaced in log rank."""
    order = np.argsort(-margins, kind="stable")
    places = np.unique(np.geomspace(min(_CURVE_START, len(order)), len(order), most).astype(int) - 1)
    return Curve(margins[order][places][::-1], np.cumsum(weights[order])[places][::-1])


def binomial(hits: int, size: int, points: Array, margins: Array) -> Estimate:
    """The estimate hits / size from independent runs, with Clopper and Pearson's exact interval.

    ``points`` and ``margins`` are those of some or all of the failing runs.
    """
    low = special.betaincinv(hits, size - hits + 1, _TAIL) if hits else 0.0
    high = special.betaincinv(hits + 1, size - hits, _UPPER) if hits < size else 1.0
    cv = np.sqrt((1 - hits / size) / hits) if hits else np.nan
    weights = np.full(len(margins), hits / size / max(1, len(margins)))
    estimate = Estimate(hits / size, cv, (low, high), points, margins, weights)
    if hits < min(FEWEST_HITS, size):
        estimate.problems.append(
            f"the event happened in {hits} of {size:,} runs, so rely on the interval alone; raise the budget, "
            "or in place of monte_carlo use a method for rare events"
        )
    return estimate


def by_importance(points: Array, margins: Array, log_ratios: Array, extra_cv: float = 0.0) -> Estimate:
    """The importance-sampling estimate p = mean(1{g >= 0} phi / q), as in [Bect2015, equation 1].

    ``points`` (n, d) are draws of a proposal q that was fixed before any of them was run. ``extra_cv`` is an
    independent error, which is added to that of the sample.
    """
    size, hit = len(margins), margins >= 0
    weights = np.exp(np.minimum(log_ratios, _LARGEST_LOG_WEIGHT)) / size
    terms = np.where(hit, weights, 0)
    probability = float(terms.sum())
    if not probability:
        problem = "no run of the last sample reached the event; raise the budget, or use subset"
        return Estimate(0.0, np.nan, None, points[hit], margins[hit], weights[hit], [problem])
    if hit.all() and probability > 0.5:  # the event is certain, and the sum misses 1 only by the weights' scatter
        return Estimate(
            1.0, 0.0, interval_of_certainty(effective_size(weights)), points, margins, weights / probability
        )

    shares = terms / probability
    cv = float(np.hypot(np.sqrt(size) * shares.std(ddof=min(1, size - 1)), extra_cv))
    freedom = effective_size((shares - 1 / size) ** 2)  # the variance rests on this many of the terms
    interval = log_interval(probability, WEIGHTS_ALLOWANCE * cv, freedom)
    estimate = Estimate(min(1.0, probability), cv, interval, points[hit], margins[hit], weights[hit])

    effective, largest = effective_size(terms), float(terms.max() / probability)
    estimate.details.weights = WeightSpread(effective, largest)
    if effective < FEWEST_HITS or largest > max(_LARGEST_SHARE, _LARGEST_OVER_MEAN / hit.sum()):
        estimate.problems.append(
            f"the weights have degenerated: they are worth {effective:.0f} runs, and one makes {largest:.0%} of the "
            "probability; raise the budget, or use subset"
        )
    curve = exceedance(margins, weights)
    in_event = curve.margins >= 0  # the proposal covers nothing else well
    estimate.curve = Curve(curve.margins[in_event], curve.probabilities[in_event])
    return estimate
