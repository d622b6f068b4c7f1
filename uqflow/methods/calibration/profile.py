"""Least-squares intervals where the model is too far from linear for the covariance to give them.

An interval's ends are where the profile of the sum of squares, its least value over the other parameters, has risen by
t^2, t being the interval's quantile. For a linear model that is the estimate plus or minus t standard deviations. One
trial at each end shows whether it is so here. If not, the end is followed to where it is.
"""

from __future__ import annotations

import numpy as np

from uqflow.errors import listing
from uqflow.methods.calibration.search import Search
from uqflow.methods.calibration.trials import BudgetSpent
from uqflow.numerics.arrays import Array

_LINEAR_ENOUGH = 0.1
"""An end that is off by no more than this share of its distance is not followed; if short, it is stretched in
proportion."""
_PRECISION = 0.02
_MOST_ITERATIONS = 10
_SAFELY_LINEAR = 0.1
"""Within this share of the steps of the differences, over which the model was seen to be straight, no end is tried."""
_MOST_NOISE = 0.1
"""The norm of the solver's errors, each over its sigma, up to which a sum of squares is steady enough to follow."""
_BENT = 0.3
"""Beyond that, an end can only be tried, and is doubted if the predictions leave their line by this share."""
_NOISE_IN_BEND = 2.5
"""The errors of two trials alone give sqrt(2) times their size, or by chance somewhat more."""
_MISLEADING = 2.0
"""Once an end is so many times further than the covariance says, the standard deviation itself misleads."""


class _RunsFail(Exception):
    pass


class Profiler:
    def __init__(self, search: Search, covariance: Array, quantile: float) -> None:
        """In the units of ``Trials``."""
        self.search, self.trials, self.covariance, self.quantile = search, search.trials, covariance, quantile
        self.noise = float(np.linalg.norm(search.differences.error / search.sigma))
        self.tangents = search.slopes / search.sigma[:, None]
        self.residuals = self._residuals(search.at)
        self.least = float(np.sum(_across(self.tangents * search.differences.extent, self.residuals) ** 2))

    def checked(self, ends: Array, names: list[str]) -> tuple[Array, list[str]]:
        """From the linearised ends, of shape (parameters, 2): the right ones, and warnings for those not found."""
        found, blocked, unchecked = ends.copy(), [], []
        for k, side in np.ndindex(ends.shape):
            try:
                found[k, side] = self._end(k, float(ends[k, side]))
            except _RunsFail:
                blocked.append(names[k])
            except BudgetSpent:
                unchecked.append(names[k])
        centre = self.search.estimate[:, None]
        is_bent = ~(np.abs(found - centre) <= _MISLEADING * np.abs(ends - centre)).all(axis=1)
        warnings = []
        if is_bent.any():
            warnings.append(
                f"The model is far from linear in {listing(np.array(names)[is_bent])} over the range that the data "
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
        return np.where(np.isnan(found), ends, found), warnings

    def _residuals(self, at: Array) -> Array:
        residuals = (self.trials.predict(at[None])[0] - self.search.data.values) / self.search.sigma
        if np.isnan(residuals).any():
            raise _RunsFail
        return np.asarray(residuals)

    def _inside(self, point: Array) -> Array:
        return np.asarray(np.clip(point, self.trials.low + 1e-12, self.trials.high - 1e-12))

    def _others(self, tangents: Array, k: int) -> Array:
        return np.delete(tangents * self.search.differences.extent, k, axis=1)

    def _end(self, k: int, linear: float) -> float:
        """The end for parameter ``k`` on the side of the ``linear`` one; NaN if it is elsewhere, and was not found."""
        search = self.search
        move = self.covariance[k] / self.covariance[k, k] * (linear - search.estimate[k])
        reaches_bound = not self.trials.low[k] < linear < self.trials.high[k]
        if reaches_bound or (np.abs(move) <= _SAFELY_LINEAR * search.differences.extent).all():
            return linear
        point = self._inside(search.estimate + move)
        residuals, others = self._residuals(point), self._others(self.tangents, k)
        if self.noise > _MOST_NOISE or search.scatter is not None:
            expected = _across(others, self.tangents @ (point - search.at))
            bend = np.linalg.norm(_across(others, residuals - self.residuals) - expected)
            length, noise = float(np.linalg.norm(expected)), _NOISE_IN_BEND * self.noise
            return linear if bend <= _BENT * max(length, self.quantile) + noise else np.nan
        shortfall = self.quantile / max(self._rise(_across(others, residuals)), 1e-300)
        if abs(1 / shortfall - 1) <= _LINEAR_ENOUGH:
            return search.estimate[k] + max(shortfall, 1) * (linear - search.estimate[k])
        return self._followed(k, point)

    def _rise(self, residuals: Array) -> float:
        """The square root of the rise in the sum of squares."""
        return float(np.sqrt(max(residuals @ residuals - self.least, 0)))

    def _followed(self, k: int, point: Array) -> float:
        """Newton's method on the rise along parameter ``k``, while Gauss-Newton steps refit the others."""
        search, start = self.search, self.search.estimate[k]
        rest, extent = np.arange(len(point)) != k, np.delete(search.differences.extent, k)
        for _ in range(_MOST_ITERATIONS):
            residuals = self._residuals(point)
            tangents = search.differences.jacobian(point) / search.sigma[:, None]
            others = self._others(tangents, k)
            refitted, distance = _across(others, residuals), point[k] - start
            rise = self._rise(refitted)
            growth = refitted @ tangents[:, k] * distance / rise if rise else 0.0  # d rise / d log(distance)
            factor = float(np.clip(1 + (self.quantile - rise) / growth, 0.5, 2)) if growth > 0 else 2.0
            is_refitted = residuals @ residuals - refitted @ refitted < self.quantile**2
            moved = point.copy()
            moved[k] = start + factor * distance
            moved = self._inside(moved)
            if abs(moved[k] - point[k]) <= _PRECISION * abs(distance) and is_refitted:
                return float(moved[k])  # also where a bound has stopped it
            aimed = residuals + tangents[:, k] * (moved[k] - point[k])
            moved[rest] -= extent * np.linalg.lstsq(others, aimed)[0]
            point = self._inside(moved)
        return np.nan


def _across(columns: Array, vector: Array) -> Array:
    """What is left of the vector once the columns are fitted to it."""
    return vector - columns @ np.linalg.lstsq(columns, vector)[0]
