"""One descent of the sum of squares, by SciPy's trust region reflective method [SciPy-least_squares].

SciPy gets the residuals (f(x) - y) / sigma, the bounds, and the Jacobian of ``Differences``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from uqflow.methods.calibration.differences import FIRST_STEP, Differences
from uqflow.numerics.arrays import Array

NEGLIGIBLE_NOISE = 0.02
"""The norm of the solver's errors, each over its sigma, under which they cannot stop a descent short of the optimum."""
_PATIENCE = 8
"""After so many Jacobians a descent is suspected of having poor steps, and they are checked at each further one."""
_FAILED_RESIDUAL = 1e50
"""For a failed run. It is worse than any real residual, so the region shrinks, and its square does not overflow."""
_STEP_TOLERANCE = 1e-7
"""SciPy's ``xtol``: it stops at a step under this share of the length of its variables."""
_NOISY_STEP_TOLERANCE = 1e-3
"""The same near the optimum of a noisy solver, where a move far under a step of the differences shows only noise."""
_COST_TOLERANCE = 1e-8
"""SciPy's ``ftol``, at its default."""
_GRADIENT_TOLERANCE = 1e-14
"""SciPy's ``gtol``. It is absolute, while the gradient's size depends on the sigmas, so it is all but turned off."""


class PoorSteps(Exception):
    """The descent has come to where the steps of the differences no longer suit the model."""


class Descent(NamedTuple):
    end: Array
    """(p,), in the scaled units of ``Trials``."""
    has_settled: bool


class _Frame(NamedTuple):
    """The variables z that SciPy sees: x = origin + unit * (z - offset)."""

    origin: Array | float
    unit: Array | float
    offset: float

    def to_scaled(self, z: Array) -> Array:
        return self.origin + self.unit * (z - self.offset)

    def from_scaled(self, x: Array) -> Array:
        return (x - self.origin) / self.unit + self.offset


def descend(
    differences: Differences, sigma: Array, start: Array, is_local: bool, most_trials: int | None = None
) -> Descent:
    """Go down from ``start`` (p,). It may raise ``PoorSteps`` or ``BudgetSpent``.

    A first descent works in the units of the priors. A local one works in units that follow the steps of the
    differences, since the data may fix a parameter a million times more closely than its prior does.
    """
    from scipy.optimize import least_squares

    trials = differences.trials
    frame = _local_frame(differences, start) if is_local else _Frame(origin=0.0, unit=1.0, offset=0.0)
    jacobians = 0
    tried: dict[bytes, Array] = {}  # by SciPy's z: the trial that was run for it

    def trial(z: Array) -> Array:
        if z.tobytes() not in tried:
            tried[z.tobytes()] = trials.model.recall(frame.to_scaled(z))
        return tried[z.tobytes()]

    def residuals(z: Array) -> Array:
        predicted = differences.predict_with_jacobian(trial(z))
        return np.nan_to_num((predicted - trials.data.values) / sigma, nan=_FAILED_RESIDUAL)

    def jacobian(z: Array) -> Array:
        nonlocal jacobians
        jacobians += 1
        at = trial(z)
        slopes = differences.jacobian(at)
        if jacobians > _PATIENCE and not differences.are_fair(at, sigma):
            raise PoorSteps
        return slopes * frame.unit / sigma[:, None]

    low, high = frame.from_scaled(trials.low), frame.from_scaled(trials.high)
    is_noisy = is_local and differences.noise(sigma) > NEGLIGIBLE_NOISE
    found = least_squares(
        residuals,
        np.clip(frame.from_scaled(start), low, high),
        jacobian,
        (low, high),
        xtol=_NOISY_STEP_TOLERANCE if is_noisy else _STEP_TOLERANCE,
        ftol=_COST_TOLERANCE,
        gtol=_GRADIENT_TOLERANCE,
        max_nfev=most_trials,
    )
    return Descent(trial(found.x), bool(found.success))


def _local_frame(differences: Differences, start: Array) -> _Frame:
    """Units in which the steps are as long as the first ones were in scaled units.

    They are capped at the prior's scale, or at the start's distance from the median. SciPy measures its first radius
    and its tolerance against the length of z, so the start is at ones, and not at 0.
    """
    unit = np.minimum(differences.extent / FIRST_STEP, np.maximum(1, np.abs(start)))
    return _Frame(origin=start, unit=unit, offset=1.0)
