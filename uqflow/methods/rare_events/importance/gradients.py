"""The margin's gradients in normal space, for cross-entropy's `covariance: gradient`."""

from __future__ import annotations

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.rare_events.estimate import LOG_GUARD
from uqflow.methods.rare_events.event import LimitState, finite_margins
from uqflow.numerics.arrays import Array, Rng

_STEP = 0.02
"""Of finite differences, in standard deviations: short beside any curvature, and long beside a solver's tolerance."""
_WIDE_STEP = 1.0
"""The same, where noise or rounding would swamp a short one. The directions need only be rough."""
_PRINTED_STEPS = 10
"""The short step must move the margin, along a typical input, by this many printed steps."""
_GIVEN_GRADIENTS = 200
"""Those that the model gives cost no run. This is ten for each direction that can be kept."""
_LEVEL_DIVISOR, _BUDGET_DIVISOR = 3, 4
"""Finite differences add about a third to a level's runs, and never take over a quarter of the budget that is left."""


def sample_gradients(
    limit: LimitState, points: Array, margins: Array, weights: Array, output: str | None, rng: Rng
) -> Array:
    """Unit gradients (m, d) at points of the last batch, which are drawn by their ``weights``.

    ``output`` names the model's own derivatives. Without it, forward differences cost d runs for each gradient.
    """
    dimension = limit.dimension
    if output:
        count = _GIVEN_GRADIENTS
    else:
        wanted = max(2, len(weights) // (_LEVEL_DIVISOR * dimension))
        count = min(wanted, limit.left // (_BUDGET_DIVISOR * dimension))
    rows = np.unique(rng.choice(len(weights), count, p=weights))
    rows = rows[np.isfinite(margins[rows])]
    if not len(rows):
        return np.empty((0, dimension))
    if output:
        gradients = _from_output(limit, output, points, rows)
    else:
        gradients = _forward_differences(limit, points[rows], margins[rows], _step(limit, margins), rng)
    gradients = gradients[np.isfinite(gradients).all(axis=1)]
    return gradients / (np.linalg.norm(gradients, axis=1, keepdims=True) + LOG_GUARD)


def _neighbours(points: Array, step: float) -> Array:
    """Each of n points moved along each of d axes: (n * d, d)."""
    return (points[:, None] + step * np.eye(points.shape[1])).reshape(-1, points.shape[1])


def _from_output(limit: LimitState, output: str, points: Array, rows: Array) -> Array:
    """The model's own derivatives at these rows of the last batch, taken to normal space by the chain rule.

    The Jacobian of the map from normal space comes from differences, which cost no run.
    """
    runs, columns = limit.last_runs, limit.inputs.dimension
    assert runs is not None
    values = runs.series[output].values if output in runs.series else runs.scalars.get(output)
    if values is None or any(np.size(values[row]) != columns for row in rows):
        raise StepError(f"the output '{output}' must hold one derivative for each of the {columns} inputs")
    derivatives = np.reshape([values[row] for row in rows], (-1, columns))
    physical = limit.from_normal(points[rows])
    if not limit.inputs.copulas and limit.dimension == columns:  # the Jacobian is diagonal
        return derivatives * (limit.from_normal(points[rows] + _STEP) - physical)
    moved = limit.from_normal(_neighbours(points[rows], _STEP)).reshape(-1, limit.dimension, columns)
    return np.einsum("nji,ni->nj", moved - physical[:, None], derivatives)


def _step(limit: LimitState, margins: Array) -> float:
    typical_change = _STEP * finite_margins(margins).std() / np.sqrt(limit.dimension)
    is_rounded = limit.printed_step() > typical_change / _PRINTED_STEPS
    return _WIDE_STEP if limit.model.stochastic or is_rounded else _STEP


def _forward_differences(limit: LimitState, points: Array, margins: Array, step: float, rng: Rng) -> Array:
    """The gradients times the step. A stochastic model gets one seed for them all, so that its noise cancels."""
    if limit.model.stochastic:
        limit.share_seed(rng)
        margins = limit(points)
    with np.errstate(invalid="ignore"):  # between two failed runs
        differences = limit(_neighbours(points, step)).reshape(-1, limit.dimension) - margins[:, None]
    limit.seed = None
    return differences
