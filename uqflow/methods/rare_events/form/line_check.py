"""The error of FORM's plane or SORM's paraboloid, measured by a few runs on that surface, as in line sampling.

Write a point of normal space as t a + z, with a the design point's direction and z across it. If the event begins at
t = c(z), its probability is E[Phi(-c(z))]. The approximation takes c0(z) = index + sum(curvature * z^2) / 2. A run on
that surface with margin g puts the true limit at c(z) = c0(z) - g / slope. The mean of Phi(-c) - Phi(-c0) over the
runs is then the approximation's error, and it has no scatter where the approximation is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from uqflow.methods.rare_events.event import LimitState
from uqflow.numerics.arrays import Array, Rng

TOLERANCE = 0.1
"""An approximation is good if its probability is within this share of the true one."""
FEWEST_LINES = 8
_BATCH, _MOST_LINES = 32, 128
_CONFIDENCE = 0.95
_FREE_DRAWS = 20_000
"""For the paraboloid's own probability, which costs no run."""
_DEPTHS = np.array([0.5, 0.25, 0.08])
"""The shares of the approximation's probability that lie past the runs made beyond the design point."""


@dataclass(frozen=True)
class Surface:
    direction: Array
    distance: float
    """Along the direction, from the origin to the surface."""
    slope: float
    curvatures: Array
    axes: Array
    """The direction of each curvature, as orthonormal rows; none for a plane."""
    variances: Array
    """Of the failing points along each axis."""

    def height(self, across: Array) -> Array:
        return self.distance + (across @ self.axes.T) ** 2 @ self.curvatures / 2

    def draw_across(self, size: int, rng: Rng, widening: float = 1.0) -> tuple[Array, Array]:
        """Points z (size, d) spread as the failing ones are, times ``widening``; and the true density over theirs."""
        dimension = len(self.direction)
        normal = rng.standard_normal((size, dimension))
        normal -= np.outer(normal @ self.direction, self.direction)
        points = widening * (normal + (normal @ self.axes.T * (np.sqrt(self.variances) - 1)) @ self.axes)
        log_volume = (dimension - 1) * np.log(widening) + np.log(self.variances).sum() / 2
        return points, np.exp((normal**2 - points**2).sum(axis=1) / 2 + log_volume)

    def draw_failing(self, size: int, rng: Rng) -> tuple[Array, Array]:
        """Points (size, d) beyond the surface, and each one's share of the probability there. They cost no run."""
        across, weights = self.draw_across(size, rng)
        chances = np.maximum(ndtr(-self.height(across)), 1e-300)
        along = -ndtri(chances * (1 - rng.random(size)))
        return across + np.outer(along, self.direction), weights * chances / (weights @ chances)


@dataclass(frozen=True)
class LineCheck:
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
    """Whether the surface's far side, which the approximation takes to be all alike, turns back to the near side's."""
    side = np.sign(surface.distance) or 1
    distances = -side * ndtri(_DEPTHS * max(ndtr(-abs(surface.distance)), 1e-300))
    happens = limit(np.outer(distances, surface.direction)) >= 0
    return bool((happens != (side > 0)).any())


def check_by_lines(limit: LimitState, surface: Surface, approximation: float, most: int, rng: Rng) -> LineCheck:
    """Run batches, of ``most`` runs in all, until they confirm or refute the approximation."""
    own = float(ndtr(-surface.distance))
    if len(surface.axes):
        across, weights = surface.draw_across(_FREE_DRAWS, rng)
        own = float(np.mean(weights * ndtr(-surface.height(across))))
    # A limit can turn just past where a plain sample ends. In many dimensions, widening would only add scatter.
    widening = 1 + 0.6 / np.sqrt(max(1, limit.dimension - 1))
    errors, most = np.empty(0), min(most, _MOST_LINES)
    while True:
        across, weights = surface.draw_across(min(_BATCH, most - len(errors)), rng, widening)
        heights = surface.height(across)
        margins = limit(across + np.outer(heights, surface.direction))
        errors = np.append(errors, weights * (ndtr(margins / surface.slope - heights) - ndtr(-heights)))
        uncertainty = stdtrit(len(errors) - 1, _CONFIDENCE) * errors.std(ddof=1) / np.sqrt(len(errors))
        check = LineCheck(len(errors), float(np.clip(own + errors.mean(), 0, 1)), float(uncertainty))
        if len(errors) == most or check.confirms(approximation) or check.refutes(approximation):
            return check
