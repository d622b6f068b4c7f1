"""Least-squares intervals where the model is too far from linear for the covariance to give them.

The *profile* of parameter k is the least sum of squares S over the other parameters, and its *rise* is

    rise(x_k) = sqrt(min over the others of S(x) - S(optimum))

An interval's ends are where the rise equals t, the interval's factor. With an estimated noise this is the F test of
[lmfit-confidence], since t^2 is the quantile of F(1, m - p). For a linear model the rise is the distance from the
estimate in standard deviations, so the ends are the linearised ones. One trial at each end shows whether it is so here.
If not, the end is followed to where it is.

A root finder over nested fits would cost a whole search at each of its iterations. Here the others are refitted to
first order instead, by projecting the residuals off their tangents, so an iteration costs one Jacobian. That shortcut
is uqflow's own. Points are in the scaled units of ``Trials``, and residuals (m,) are over their sigmas.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from uqflow.errors import listing
from uqflow.methods.calibration.search import Search
from uqflow.methods.calibration.trials import BudgetSpent
from uqflow.numerics.arrays import NEAR_ZERO, Array

_SAFELY_LINEAR = 0.1
"""Within this share of the steps of the differences, over which the model was seen to be straight, no end is tried."""
_LINEAR_ENOUGH = 0.1
"""An end whose rise is within this share of t is not worth following. If it is short, it is stretched in proportion."""
_PRECISION = 0.02
"""An end is found once it moves by under this share of its distance. An interval 2% short still holds 94.5% of the
time."""
_MOST_ITERATIONS = 10
"""For one end. It bounds the cost, and lets the end go a thousand times further than the linearised one."""
_MOST_STRETCH = 2.0
"""An iteration at most doubles or halves the end's distance, since Newton's method overshoots on a flat profile."""
_MOST_NOISE = 0.1
"""The norm of the solver's errors, each over its sigma, up to which a sum of squares is steady enough to follow."""
_MOST_BEND = 0.3
"""With more noise an end can only be tried, and is rejected if the predictions leave their line by this share."""
_NOISE_IN_BEND = 2.5
"""The bend, in units of the noise, that is forgiven: two trials' errors give sqrt(2), and chance somewhat more."""
_MISLEADING = 2.0
"""Once an end is so many times further than the covariance says, the standard deviation itself misleads."""


class _RunsFail(Exception):
    """The model cannot be evaluated at an end."""


class Profiler:
    """Checks and corrects the intervals around the end of a search, given its covariance (p, p) and the factor t."""

    def __init__(self, search: Search, covariance: Array, factor: float) -> None:
        self.search, self.trials = search, search.trials
        self.covariance, self.factor = covariance, factor
        self.noise = search.differences.noise(search.sigma)
        self.tangents = search.slopes / search.sigma[:, None]
        self.residuals = self._residuals(search.at)
        at_optimum = _unexplained(self.tangents * search.differences.extent, self.residuals)
        self.least_squares = float(np.sum(at_optimum**2))

    def checked(self, linear_ends: Array, names: list[str]) -> tuple[Array, list[str]]:
        """The right ends (p, 2), and warnings. An end that cannot be found stays the linearised one."""
        ends = linear_ends.copy()
        blocked, unchecked = [], []
        points = [self._trial_at(k, float(linear_ends[k, side])) for k, side in np.ndindex(ends.shape)]
        if self.trials.batch:  # try all the ends in one round
            with suppress(BudgetSpent):
                self.trials.predict(np.array([point for point in points if point is not None]))
        for k, side in np.ndindex(ends.shape):
            try:
                ends[k, side] = self._end(k, float(linear_ends[k, side]))
            except _RunsFail:
                blocked.append(names[k])
            except BudgetSpent:
                unchecked.append(names[k])
        centre = self.search.estimate[:, None]
        is_near = np.abs(ends - centre) <= _MISLEADING * np.abs(linear_ends - centre)  # false for NaN too
        far_from_linear = np.array(names)[~is_near.all(axis=1)]
        warnings = []
        if far_from_linear.size:
            warnings.append(
                f"The model is far from linear in {listing(far_from_linear)} over the range that the data "
                "allow, so the standard deviation understates it, and the interval may too; use bayesian, or add "
                "experiments."
            )
        if blocked:
            warnings.append(
                f"Runs fail within the interval of {listing(dict.fromkeys(blocked))} ({self.trials.failure}), so it "
                "could not be checked there; make the solver run there."
            )
        if unchecked:
            warnings.append(
                f"The budget ended before the interval of {listing(dict.fromkeys(unchecked))} was checked for a model "
                "that is not linear; raise it."
            )
        return np.where(np.isnan(ends), linear_ends, ends), warnings

    def _residuals(self, at: Array) -> Array:
        residuals = (self.trials.predict_one(at) - self.search.data.values) / self.search.sigma
        if np.isnan(residuals).any():
            raise _RunsFail
        return np.asarray(residuals)

    def _others(self, tangents: Array, k: int) -> Array:
        """(m, p - 1). The tangents of all parameters but ``k``, per step of the differences so as to be alike."""
        return np.delete(tangents * self.search.differences.extent, k, axis=1)

    def _rise(self, refitted: Array) -> float:
        """The rise, from the residuals that are left once the others are refitted."""
        return float(np.sqrt(max(refitted @ refitted - self.least_squares, 0)))

    def _trial_at(self, k: int, linear_end: float) -> Array | None:
        """The trial (p,) that checks a linearised end of parameter ``k``; None if it needs none."""
        search = self.search
        distance = linear_end - search.estimate[k]
        move = self.covariance[k] / self.covariance[k, k] * distance  # the others follow by their regression on k
        reaches_bound = not self.trials.low[k] < linear_end < self.trials.high[k]
        if reaches_bound or (np.abs(move) <= _SAFELY_LINEAR * search.differences.extent).all():
            return None
        return self.trials.inside(search.estimate + move)

    def _end(self, k: int, linear_end: float) -> float:
        """The end for parameter ``k`` on the side of the linearised one; NaN if it is elsewhere, and was not found."""
        search = self.search
        distance = linear_end - search.estimate[k]
        point = self._trial_at(k, linear_end)
        if point is None:
            return linear_end
        if self.noise > _MOST_NOISE or search.replicates is not None:
            return linear_end if self._is_straight_to(k, point) else np.nan
        refitted = _unexplained(self._others(self.tangents, k), self._residuals(point))
        stretch = self.factor / max(self._rise(refitted), NEAR_ZERO)  # a flat profile has no rise
        if abs(1 / stretch - 1) <= _LINEAR_ENOUGH:
            return search.estimate[k] + max(stretch, 1) * distance
        return self._follow(k, point)

    def _is_straight_to(self, k: int, point: Array) -> bool:
        """Whether the residuals change as the slopes expect on the way to a point, once the others are refitted."""
        others = self._others(self.tangents, k)
        found = _unexplained(others, self._residuals(point) - self.residuals)
        expected = _unexplained(others, self.tangents @ (point - self.search.at))
        allowed = _MOST_BEND * max(float(np.linalg.norm(expected)), self.factor) + _NOISE_IN_BEND * self.noise
        return bool(np.linalg.norm(found - expected) <= allowed)

    def _follow(self, k: int, point: Array) -> float:
        """Solve rise = t by Newton's method along parameter ``k``, while Gauss-Newton steps refit the others."""
        search, centre = self.search, self.search.estimate[k]
        is_other = np.arange(len(point)) != k
        for _ in range(_MOST_ITERATIONS):
            search.differences.predict_with_jacobian(point)
            residuals = self._residuals(point)
            tangents = search.differences.jacobian(point) / search.sigma[:, None]
            others = self._others(tangents, k)
            refitted = _unexplained(others, residuals)
            distance = point[k] - centre

            moved = point.copy()
            moved[k] = centre + self._newton_stretch(refitted, tangents[:, k], distance) * distance
            moved = self.trials.inside(moved)
            has_settled = abs(moved[k] - point[k]) <= _PRECISION * abs(distance)  # also where a bound has stopped it
            # The first-order refit is trusted only if it takes less off S than the rise is to add.
            is_refitted = residuals @ residuals - refitted @ refitted < self.factor**2
            if has_settled and is_refitted:
                return float(moved[k])

            expected = residuals + tangents[:, k] * (moved[k] - point[k])
            moved[is_other] -= search.differences.extent[is_other] * np.linalg.lstsq(others, expected, rcond=None)[0]
            point = self.trials.model.recall(self.trials.inside(moved))
        return np.nan

    def _newton_stretch(self, refitted: Array, tangent: Array, distance: float) -> float:
        """The factor by which to multiply an end's distance. With r refitted, d rise / d x_k = r'J_k / rise."""
        rise = self._rise(refitted)
        growth = refitted @ tangent * distance / rise if rise else 0.0  # d rise / d log(distance)
        if growth > 0:
            return float(np.clip(1 + (self.factor - rise) / growth, 1 / _MOST_STRETCH, _MOST_STRETCH))
        return _MOST_STRETCH


def _unexplained(columns: Array, vector: Array) -> Array:
    """What is left of a vector (m,) once the columns (m, k) are fitted to it."""
    return vector - columns @ np.linalg.lstsq(columns, vector, rcond=None)[0]
