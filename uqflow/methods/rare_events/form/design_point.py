"""The design point, which is the point of the limit nearest to the origin, and the limit's curvatures there.

The search is the Hasofer-Lind-Rackwitz-Fiessler iteration [UQpy-FORM], with a line search. At a point x with margin g
and gradient G, the tangent plane's nearest point to the origin is b a, with the direction a = G / |G| and the index
b = a . x - g / |G|.
The next point is the best of a few on the way there, by the merit |x|^2 / 2 + c |g(x)|.

OpenTURNS' solvers call the model point by point and cannot be held to a budget, so the search is written out: a
gradient is one batch, and so is a line search. The tests compare the two.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.rare_events.event import LimitState
from uqflow.numerics.arrays import Array, Rng

_STEP, _CURVATURE_STEP = 0.02, 0.1
"""Of finite differences on an exact output, in standard deviations: short beside any curvature, and long beside a
solver's tolerance. Second differences divide by the step's square, and so need a longer one."""
_LONGEST_STEP, _LONGEST_CURVATURE_STEP = 0.9, 0.7
"""Noise and rounding call for longer steps, but over more than this the output is no longer near its tangent."""
_GOOD_ANGLE, _WORST_ANGLE = 0.005, 0.15
"""The error in a gradient's direction, in radians: over the first the step grows, and over the second it is no use."""
_CURVATURE_PRECISION = 200
"""A curvature is off by about scatter / (slope step^2). The step keeps that near 1 / 200, or 1% of a probability."""
_LINE = np.array([1, 0.5, 0.2, 0.05])
"""The shares of a full move that the line search tries, all in one batch."""
_LONGEST_MOVE = 6
"""In standard deviations. A nearly flat tangent would send the search where no solver works."""
_PENALTY_MARGIN, _PENALTY_INDEX = 2, 10
"""The merit falls along a move if c > |x| / |G|. c is twice that, with |x| replaced by the tangent's index where that
is larger, up to 10, so that the first move can leave the origin."""
_ON_LIMIT, _AT_REST = 2e-3, 0.02
"""The search ends within 0.002 standard deviations of the limit, which is about 1% of a probability, once the move is
under 0.02. That may be looser, since a move along the limit changes the index only to second order."""
_MOST_ITERATIONS = 60
"""Twice what the default budget pays for. A search that has not settled by then is cycling."""
_ITERATIONS_IN_HAND = 10
"""A gradient is run ahead only while the budget holds so many iterations, so that a tight one wastes no run."""
_FLAT, _RESTARTS = 1e-9, 3
"""A slope under this share of the margin is none. In the first 3 iterations, the search then restarts at random."""


@dataclass(frozen=True)
class DesignPoint:
    """A point of the search, with the margin's tangent plane there."""

    point: Array
    margin: float
    gradient: Array
    scatter: float
    """The standard deviation that rounding and noise add to one margin."""
    converged: bool = False

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def direction(self) -> Array:
        return self.gradient / self.slope

    @property
    def index(self) -> float:
        """The tangent plane's reliability index: negative if the medians fail."""
        return float(self.direction @ self.point - self.margin / self.slope)

    @property
    def move(self) -> Array:
        """From the point to the tangent plane's own design point."""
        return self.index * self.direction - self.point


class Curvatures(NamedTuple):
    """The limit's principal curvatures."""

    values: Array
    """(k,): positive where the limit bends into the event, which makes the event smaller."""
    axes: Array
    """(k, d): their directions, as orthonormal rows."""

    @classmethod
    def of_plane(cls, dimension: int) -> Curvatures:
        return cls(np.empty(0), np.empty((0, dimension)))


def iteration_runs(dimension: int) -> int:
    """The runs of one gradient and the line search after it."""
    return 2 * dimension + 1 + len(_LINE)


def looks_ahead(dimension: int, batch: int | None) -> bool:
    """Whether the study's batch has room for a gradient beside a line search."""
    return batch is not None and batch >= iteration_runs(dimension) - 1


def _stencil(point: Array, step: float) -> Array:
    """The 2 d + 1 points of a gradient, with the point itself first."""
    dimension = len(point)
    return point + step * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])


def _central_differences(values: Array, step: float) -> tuple[float, Array]:
    """The margin and its gradient, from the margins of a stencil."""
    dimension = len(values) // 2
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
        return self.limit.left >= iteration_runs(self.limit.dimension) + self.reserve

    @property
    def scatter(self) -> float:
        """A rounding error is uniform over one printed step, and so has the deviation step / sqrt(12)."""
        return float(np.hypot(self.noise, self.limit.printed_step(however_few=True) / np.sqrt(12)))

    def angle(self, gradient: Array) -> float:
        """The error in its direction. Each component is off by scatter / (sqrt(2) step)."""
        error = self.scatter * np.sqrt(len(gradient) / 2) / self.step
        if not gradient.any():
            return np.inf if error else 0.0
        return float(error / np.linalg.norm(gradient))

    def at(self, point: Array, known: Array | None) -> DesignPoint:
        """``known`` holds the margins of the point's stencil, if it has been run."""
        first_step = self.step
        first = _central_differences(self.limit(_stencil(point, self.step)) if known is None else known, self.step)
        margin, gradient = first
        while (angle := self.angle(gradient)) > _GOOD_ANGLE and self.step < _LONGEST_STEP and self.affordable:
            # The odd factor keeps the points from being round numbers, at which exact outputs look rounded.
            self.step = min(_LONGEST_STEP, self.step * angle / _GOOD_ANGLE) * np.pi / 3
            margin, gradient = _central_differences(self.limit(_stencil(point, self.step)), self.step)
        if not self.scatter:  # the values only looked rounded
            self.step = first_step
            margin, gradient = first
        return DesignPoint(point, margin, gradient, self.scatter)


def search(limit: LimitState, reserve: int, noise: float, rng: Rng) -> DesignPoint:
    """Search from the origin. The point that is returned has a slope, but may not have ``converged``.

    ``noise`` is the standard deviation between runs at one point. ``reserve`` calls are left unspent.
    """
    differences = _Differences(limit, noise, reserve)
    point, known = np.zeros(limit.dimension), None
    latest, angle = None, 0.0
    for iteration in range(_MOST_ITERATIONS):
        if known is None and not differences.affordable:
            break
        here = differences.at(point, known)
        if here.slope <= _FLAT * abs(here.margin):  # a point of symmetry, or a flat spot
            if iteration >= _RESTARTS:
                break
            point, known = rng.standard_normal(limit.dimension), None
            differences.step = _STEP
            continue
        latest, angle = here, differences.angle(here.gradient)
        if _has_settled(here, angle):
            latest = replace(here, converged=True)
            break
        point, known = _line_search(differences, here)
    if noise and (latest is None or angle > _WORST_ANGLE):
        raise StepError(
            "the solver's noise hides the output's slope, even between runs with one seed; have the solver use its "
            "seed, or use auto or cross_entropy, which include the noise"
        )
    if latest is None:
        raise StepError("the output has no slope to follow here; use subset")
    return latest


def _has_settled(at: DesignPoint, angle: float) -> bool:
    """Whether it is on the limit, and has no move to make. Each test allows two deviations of rounding and noise."""
    is_on_limit = abs(at.margin) < _ON_LIMIT * at.slope + 2 * at.scatter
    blur = 2 * (min(angle, _WORST_ANGLE) * abs(at.index) + at.scatter / at.slope)
    return bool(is_on_limit and np.linalg.norm(at.move) < _AT_REST + blur)


def _line_search(differences: _Differences, at: DesignPoint) -> tuple[Array, Array | None]:
    """The next point, and the margins of its stencil if they are known.

    The full move is usually the best. So if workers and runs can be spared, its stencil is run in the same round.
    """
    limit = differences.limit
    tried = at.point + _LINE[:, None] * at.move * min(1, _LONGEST_MOVE / np.linalg.norm(at.move))
    distance = max(float(np.linalg.norm(at.point)), min(abs(at.index), _PENALTY_INDEX), 1)
    penalty = _PENALTY_MARGIN * distance / at.slope
    can_be_wasted = limit.left >= _ITERATIONS_IN_HAND * iteration_runs(limit.dimension) + differences.reserve
    is_ahead = looks_ahead(limit.dimension, limit.batch) and can_be_wasted
    neighbours = _stencil(tried[0], differences.step)[1:] if is_ahead else np.empty((0, limit.dimension))
    margins, of_neighbours = np.split(limit(np.vstack([tried, neighbours])), [len(tried)])
    best = np.argmin((tried**2).sum(axis=1) / 2 + penalty * np.abs(margins))
    return tried[best], np.append(margins[0], of_neighbours) if is_ahead and best == 0 else None


def measure_curvatures(limit: LimitState, at: DesignPoint) -> Curvatures:
    """The eigenvalues of -H / |G|, with H the margin's Hessian in the tangent plane, from d (d - 1) runs.

    For tangents t_i, the second difference along t_i + t_j is D_ij = H_ii + 2 H_ij + H_jj. So H_ii = D_ii / 4, and
    H_ij = (D_ij - H_ii - H_jj) / 2.
    """
    step = np.sqrt(_CURVATURE_PRECISION * at.scatter / at.slope)
    step = float(np.clip(step, _CURVATURE_STEP, _LONGEST_CURVATURE_STEP))
    tangents = np.linalg.svd(at.direction[None]).Vh[1:]  # (d - 1, d)
    first, second = np.triu_indices(len(tangents))
    moves = step * (tangents[first] + tangents[second])
    changes = limit(at.point + np.vstack([moves, -moves])) - at.margin
    if not np.isfinite(changes).all():
        raise StepError("a run failed next to the design point, which leaves no curvature; use subset")
    differences = np.zeros((len(tangents), len(tangents)))
    differences[first, second] = differences[second, first] = changes.reshape(2, -1).sum(axis=0) / step**2
    diagonal = differences.diagonal() / 4
    hessian = (differences - np.add.outer(diagonal, diagonal)) / 2
    values, rotation = np.linalg.eigh(-hessian / at.slope)
    return Curvatures(values, rotation.T @ tangents)
