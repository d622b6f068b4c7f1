"""An estimated probability, with its interval and the reasons to doubt it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from uqflow.methods.rare_events.event import LimitState
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.numerics.weights import effective_size

PROBES = 16
"""Calls set aside to look for failure regions that a proposal has missed."""
REGION_LEFT_OUT = (
    "the event also happens in a region that the estimate leaves out, so it is too low; use auto or subset"
)
WEIGHTS_ALLOWANCE = 1.12
"""A sample of skewed weights more often lacks its heaviest than holds too many, so its standard error is more often too
small. Without this factor, 95% intervals hold 92 to 95% of the time on the audit's awkward outputs."""


@dataclass
class Estimate:
    probability: float
    """NaN where the method can give none."""
    cv: float
    """NaN where the method has none."""
    interval: tuple[float, float] | None
    points: Array
    """The last sample's failing points, in standard normal space."""
    margins: Array
    weights: Array
    """Each failing point's part of the probability."""
    problems: list[str] = field(default_factory=list)
    """Why it has not converged, and what to try."""
    warnings: list[str] = field(default_factory=list)
    levels: list[dict[str, float]] = field(default_factory=list)
    curve: tuple[Array, Array] | None = None
    """Margins, and the probability of exceeding each."""
    details: dict[str, Any] = field(default_factory=dict)
    paths: Any = None
    """For a process: the trajectories to show."""
    decay: float | None = None
    """How fast the probability's logarithm falls as the limit moves by a unit of margin, if ``margins`` cannot show."""
    strata: list[tuple[float, Estimate]] = field(default_factory=list)
    """If it is a sum over strata: each one's mass, and the estimate within it."""


def log_interval(value: float, cv: float, freedom: float, most: float = 1.0) -> tuple[float, float]:
    """An unbiased estimate of a positive number is skewed, and more often low than high: so is its interval."""
    spread = np.sqrt(np.log1p(cv**2))
    half = min(50.0, special.stdtrit(max(freedom, 2), 0.975) * spread)
    return min(most, value * np.exp(spread**2 / 2 - half)), min(most, value * np.exp(spread**2 / 2 + half))


def interval_of_sum(values: Sequence[float], intervals: Sequence[Array]) -> tuple[float, float]:
    """Of independent estimates. On each side, their distances to their intervals' ends add as standard errors do."""
    below, above = np.linalg.norm(np.array(intervals) - np.array(values)[:, None], axis=0)
    return max(0.0, sum(values) - float(below)), sum(values) + float(above)


def exceedance(margins: Array, weights: Array, most: int = 60) -> tuple[Array, Array]:
    order = np.argsort(-margins, kind="stable")
    places = np.unique(np.geomspace(min(10, len(order)), len(order), most).astype(int) - 1)
    return margins[order][places][::-1], np.cumsum(weights[order])[places][::-1]


def binomial(hits: int, size: int, points: Array, margins: Array) -> Estimate:
    """From independent runs, with Clopper and Pearson's exact interval."""
    low = special.betaincinv(hits, size - hits + 1, 0.025) if hits else 0.0
    high = special.betaincinv(hits + 1, size - hits, 0.975) if hits < size else 1.0
    cv = np.sqrt((1 - hits / size) / hits) if hits else np.nan
    estimate = Estimate(
        hits / size, cv, (low, high), points, margins, np.full(len(margins), hits / size / max(1, len(margins)))
    )
    if hits < min(10, size):
        estimate.problems.append(
            f"the event happened in {hits} of {size:,} runs, so rely on the interval alone; raise the budget, "
            "or in place of monte_carlo use a method for rare events"
        )
    return estimate


def by_importance(points: Array, margins: Array, log_ratios: Array, extra_cv: float = 0.0) -> Estimate:
    """From draws of a proposal that was fixed beforehand, with the logarithm of the true density over its own."""
    size, hit = len(margins), margins >= 0
    weights = np.exp(np.minimum(log_ratios, 300)) / size
    terms = np.where(hit, weights, 0)
    probability = float(terms.sum())
    if not probability:
        problem = "no run of the last sample reached the event; raise the budget, or use subset"
        return Estimate(0.0, np.nan, None, points[hit], margins[hit], weights[hit], [problem])
    if hit.all() and probability > 0.5:
        return Estimate(1.0, 0.0, (0.025 ** (1 / effective_size(weights)), 1.0), points, margins, weights / probability)
    cv = float(np.hypot(np.sqrt(size) * (terms / probability).std(ddof=min(1, size - 1)), extra_cv))
    deviations = (terms / probability - 1 / size) ** 2  # the variance rests on this many of the terms
    interval = log_interval(probability, WEIGHTS_ALLOWANCE * cv, effective_size(deviations))
    estimate = Estimate(min(1.0, probability), cv, interval, points[hit], margins[hit], weights[hit])
    effective, largest = effective_size(terms), float(terms.max() / probability)
    estimate.details = {"effective_size": effective, "largest_weight": largest}
    if effective < 10 or largest > max(0.2, 3 / hit.sum()):
        estimate.problems.append(
            f"the weights have degenerated: they are worth {effective:.0f} runs, and one makes {largest:.0%} of the "
            "probability; raise the budget, or use subset"
        )
    margins_known, above = exceedance(margins, weights)
    estimate.curve = margins_known[margins_known >= 0], above[margins_known >= 0]
    return estimate


def probe(limit: LimitState, proposal: Mixture, estimate: Estimate, leads: Array, rng: Rng) -> None:
    """Look for failures about as likely as those found, where the proposal would hardly ever go.

    ``leads`` are directions in which the margin was seen to rise. A miss proves nothing; a hit does, unless
    the solver's noise could have made it.
    """
    if not 0 < estimate.probability < 0.2 or limit.model.stochastic:
        return
    dimension = limit.dimension
    axes = np.vstack([np.eye(dimension), -np.eye(dimension)]) if dimension <= 4 else np.empty((0, dimension))
    directions = np.vstack(
        [[-part.mean for part in proposal.parts], leads, axes, rng.standard_normal((PROBES, dimension))]
    )
    directions = directions[np.linalg.norm(directions, axis=1) > 1e-9]
    radius = 0.6 - special.ndtri(estimate.probability)
    points = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    neglected = points[proposal.log_ratio(points) > np.log(100 * estimate.probability)][: min(PROBES, limit.left)]
    if (limit(neglected) >= 0).any():
        estimate.problems.append(REGION_LEFT_OUT)
