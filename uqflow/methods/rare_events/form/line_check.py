"""The error of FORM's plane or SORM's paraboloid, measured by a few runs on that surface, as in line sampling.

Write a point of normal space as t a + z, with a the design point's direction and z across it. If the event begins at
t = c(z), its probability is E[Phi(-c(z))]. The approximation takes c0(z) = index + sum(curvature * z^2) / 2. A run on
that surface with margin g puts the true limit at c(z) = c0(z) - g / slope. The mean of Phi(-c) - Phi(-c0) over the
runs is then the approximation's error, and it has no scatter where the approximation is exact.
This check is uqflow's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from uqflow.methods.rare_events.estimate import LOG_GUARD
from uqflow.methods.rare_events.event import LimitState
from uqflow.numerics.arrays import Array, Rng

TOLERANCE = 0.1
"""An approximation is good if its probability is within this share of the true one."""
FEWEST_LINES = 8
"""Fewer runs say too little of their own scatter."""
_BATCH, _MOST_LINES = 32, 128
"""One batch settles a clear case. Beyond four, the runs would be better spent on correcting by sampling."""
_CONFIDENCE = 0.95
"""Of each verdict, one-sided."""
_WIDENING = 0.6
"""A limit can turn just past where a plain sample ends, so the runs' deviation is 1 + this / sqrt(d - 1). That adds
about this much to their radius, and keeps their weights as even in any dimension."""
_FREE_DRAWS = 20_000
"""For the paraboloid's own probability, which costs no run. Its error should be small beside the tolerance."""
_DEPTHS = np.array([0.5, 0.25, 0.08])
"""The shares of the approximation's probability that lie past the runs made beyond the design point."""


@dataclass(frozen=True)
class Surface:
    """The plane or paraboloid that is taken for the limit."""

    direction: Array
    distance: float
    """Along the direction, from the origin to the surface."""
    slope: float
    """Of the margin, along the direction."""
    curvatures: Array
    axes: Array
    """The direction of each curvature, as orthonormal rows; none for a plane."""
    variances: Array
    """Of the failing points along each axis."""

    def height(self, across: Array) -> Array:
        """c0(z), for points z (n, d)."""
        return self.distance + (across @ self.axes.T) ** 2 @ self.curvatures / 2

    def draw_across(self, size: int, rng: Rng, widening: float = 1.0) -> tuple[Array, Array]:
        """Draw points z (size, d) as the failing ones are spread, times ``widening``, with their importance weights."""
        dimension = len(self.direction)
        normal = rng.standard_normal((size, dimension))
        normal -= np.outer(normal @ self.direction, self.direction)
        points = widening * (normal + (normal @ self.axes.T * (np.sqrt(self.variances) - 1)) @ self.axes)
        log_volume = (dimension - 1) * np.log(widening) + np.log(self.variances).sum() / 2
        return points, np.exp((normal**2 - points**2).sum(axis=1) / 2 + log_volume)

    def draw_failing(self, size: int, rng: Rng) -> tuple[Array, Array]:
        """Points (size, d) beyond the surface, and each one's share of the probability there. They cost no run."""
        across, weights = self.draw_across(size, rng)
        chances = np.maximum(ndtr(-self.height(across)), LOG_GUARD)
        along = -ndtri(chances * (1 - rng.random(size)))
        return across + np.outer(along, self.direction), weights * chances / (weights @ chances)


@dataclass(frozen=True)
class LineCheck:
    """What the runs on the surface show. It may neither confirm nor refute an approximation."""

    runs: int
    probability: float
    """As these runs give it."""
    uncertainty: float
    """That probability's standard error, times Student's factor."""

    def confirms(self, approximation: float) -> bool:
        return abs(approximation - self.probability) + self.uncertainty <= TOLERANCE * self.probability

    def refutes(self, approximation: float) -> bool:
        return abs(approximation - self.probability) - self.uncertainty > TOLERANCE * self.probability


def ends_beyond(limit: LimitState, surface: Surface) -> bool:
    """Whether the event is a band: runs past the surface are once more on the origin's side of the limit."""
    origin_is_safe = surface.distance >= 0
    distances = -ndtri(_DEPTHS * max(ndtr(-abs(surface.distance)), LOG_GUARD))
    away_from_origin = surface.direction if origin_is_safe else -surface.direction
    fails = limit(np.outer(distances, away_from_origin)) >= 0
    return bool(not fails.all() if origin_is_safe else fails.any())


def _probability_beyond(surface: Surface, rng: Rng) -> float:
    """E[Phi(-c0(z))], which Hohenbichler's formula only approximates."""
    if not len(surface.axes):
        return float(ndtr(-surface.distance))
    across, weights = surface.draw_across(_FREE_DRAWS, rng)
    return float(np.mean(weights * ndtr(-surface.height(across))))


def check_by_lines(limit: LimitState, surface: Surface, approximation: float, most: int, rng: Rng) -> LineCheck:
    """Run batches, of up to ``most`` runs in all, until they confirm or refute the approximation."""
    beyond_surface = _probability_beyond(surface, rng)
    widening = 1 + _WIDENING / np.sqrt(max(1, limit.dimension - 1))
    most = min(most, _MOST_LINES)
    errors = np.empty(0)
    while True:
        across, weights = surface.draw_across(min(max(_BATCH, limit.batch or 0), most - len(errors)), rng, widening)
        heights = surface.height(across)
        margins = limit(across + np.outer(heights, surface.direction))
        errors = np.append(errors, weights * (ndtr(margins / surface.slope - heights) - ndtr(-heights)))
        uncertainty = stdtrit(len(errors) - 1, _CONFIDENCE) * errors.std(ddof=1) / np.sqrt(len(errors))
        check = LineCheck(len(errors), float(np.clip(beyond_surface + errors.mean(), 0, 1)), float(uncertainty))
        if len(errors) == most or check.confirms(approximation) or check.refutes(approximation):
            return check
