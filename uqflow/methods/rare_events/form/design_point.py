"""The likeliest failing point, by the improved Hasofer-Lind-Rackwitz-Fiessler search, and the curvatures there.

OpenTURNS' solvers call the model point by point and cannot be held to a budget, so the search is written out: a
gradient is one batch. The tests compare the two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.rare_events.event import LimitState
from uqflow.numerics.arrays import Array, Rng

_STEP, _CURVATURE_STEP = 0.02, 0.1
"""Of finite differences on an exact output, in standard deviations."""
_LONGEST_STEP, _LONGEST_CURVATURE_STEP = 0.9, 0.7
"""Noise and rounding call for longer steps, but over more than this the output is no longer near its tangent."""
_GOOD_ANGLE, _WORST_ANGLE = 0.005, 0.15
"""The error in a gradient's direction, in radians: over the first the step grows, and over the second it is no use."""
_LINE = np.array([1, 0.5, 0.2, 0.05])


@dataclass
class DesignPoint:
    point: Array
    margin: float
    gradient: Array
    found: bool
    scatter: float = 0.0
    """The standard deviation that rounding and noise add to one margin."""

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def direction(self) -> Array:
        return self.gradient / (self.slope or 1)

    @property
    def index(self) -> float:
        """The reliability index: negative if the medians fail."""
        return float(self.direction @ self.point - self.margin / (self.slope or np.inf))


def _central_differences(limit: LimitState, point: Array, step: float) -> tuple[float, Array]:
    dimension = limit.dimension
    values = limit(point + step * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)]))
    if not np.isfinite(values).all():
        raise StepError("a run failed on the way to the design point, which leaves no slope to follow; use subset")
    return values[0], (values[1 : 1 + dimension] - values[1 + dimension :]) / (2 * step)


@dataclass
class _Differences:
    """Gradients, with a step that grows until they stand clear of rounding and noise."""

    limit: LimitState
    noise: float
    reserve: int
    step: float = _STEP

    @property
    def affordable(self) -> bool:
        """Whether there are runs for a gradient and the line search after it."""
        return self.limit.left >= 2 * self.limit.dimension + 1 + len(_LINE) + self.reserve

    @property
    def scatter(self) -> float:
        """A rounding error is uniform over one printed step."""
        return float(np.hypot(self.noise, self.limit.printed_step(however_few=True) / np.sqrt(12)))

    def angle(self, gradient: Array) -> float:
        """The error in its direction. Each component is off by scatter / (sqrt(2) step)."""
        error = self.scatter * np.sqrt(len(gradient) / 2) / self.step
        return float(error / np.linalg.norm(gradient)) if gradient.any() else np.inf if error else 0.0

    def at(self, point: Array) -> DesignPoint:
        first_step = self.step
        margin, gradient = first = _central_differences(self.limit, point, self.step)
        while (angle := self.angle(gradient)) > _GOOD_ANGLE and self.step < _LONGEST_STEP and self.affordable:
            # The odd factor keeps the points from being round numbers, at which exact outputs look rounded.
            self.step = min(_LONGEST_STEP, self.step * angle / _GOOD_ANGLE) * np.pi / 3
            margin, gradient = _central_differences(self.limit, point, self.step)
        if not self.scatter:  # the values only looked rounded
            self.step, (margin, gradient) = first_step, first
        return DesignPoint(point, margin, gradient, False, self.scatter)


def search(limit: LimitState, reserve: int, noise: float, rng: Rng) -> DesignPoint:
    """``noise`` is the standard deviation between runs at one point; ``reserve`` calls are left unspent."""
    differences = _Differences(limit, noise, reserve)
    point, best, angle = np.zeros(limit.dimension), None, 0.0
    for attempt in range(60):
        if not differences.affordable:
            break
        here = differences.at(point)
        if (slope := here.slope) <= 1e-9 * abs(here.margin):
            if attempt > 2:
                break
            point, differences.step = rng.standard_normal(limit.dimension), _STEP  # a point of symmetry, or a flat spot
            continue
        best, angle = here, differences.angle(here.gradient)
        step = best.index * best.direction - point
        # Neither test can ask for more than rounding and noise let the runs show.
        on_limit = abs(best.margin) < 2e-3 * slope + 2 * best.scatter
        blur = 2 * (min(angle, _WORST_ANGLE) * abs(best.index) + best.scatter / slope)
        if on_limit and np.linalg.norm(step) < 0.02 + blur:
            best.found = True
            break
        tried = point + _LINE[:, None] * step * min(1, 6 / np.linalg.norm(step))
        penalty = 2 * max(float(np.linalg.norm(point)), min(abs(best.index), 10), 1) / slope
        point = tried[np.argmin((tried**2).sum(axis=1) / 2 + penalty * np.abs(limit(tried)))]
    if noise and (best is None or angle > _WORST_ANGLE):
        raise StepError(
            "the solver's noise hides the output's slope, even between runs with one seed; have the solver use its "
            "seed, or use auto or cross_entropy, which include the noise"
        )
    if best is None:
        raise StepError("the output has no slope to follow here; use subset")
    return best


def curvatures(limit: LimitState, at: DesignPoint) -> tuple[Array, Array]:
    """The principal curvatures, positive where the surface bends away from the origin, and their directions."""
    # A curvature is off by about scatter / (slope step^2); this keeps that near 0.005.
    step = float(np.clip(np.sqrt(200 * at.scatter / at.slope), _CURVATURE_STEP, _LONGEST_CURVATURE_STEP))
    tangents = np.linalg.svd(at.direction[None])[2][1:]
    first, second = np.triu_indices(len(tangents))
    moves = step * (tangents[first] + tangents[second])
    values = limit(at.point + np.vstack([moves, -moves])) - at.margin
    if not np.isfinite(values).all():
        raise StepError("a run failed next to the design point, which leaves no curvature; use subset")
    bends = np.zeros((len(tangents), len(tangents)))
    bends[first, second] = bends[second, first] = values.reshape(2, -1).sum(axis=0) / step**2
    own = bends.diagonal() / 4
    principal, turns = np.linalg.eigh(-(bends - np.add.outer(own, own)) / 2 / at.slope)
    return principal, turns.T @ tangents
