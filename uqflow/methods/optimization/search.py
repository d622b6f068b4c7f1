"""Kriging of an objective and its constraints in the unit cube, and the points that it points to."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from uqflow.methods.metamodels.predictor import Scaling
from uqflow.numerics.arrays import Array, Rng, squared_distances

if TYPE_CHECKING:
    from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess

Snap = Callable[[Array], Array]
CAUTION = 0.5
"""A random solver's point counts as feasible once its mean margin is this many of kriging's errors above 0."""


def _log_improvement(gain: Array, std: Array) -> Array:
    """Of the expected improvement, which far from the best run would underflow."""
    z = np.maximum(gain / std, -1e4)
    low, high = np.minimum(z, 0), np.maximum(z, 0)
    below = -(low**2) / 2 + np.log(np.maximum(1 + low * np.sqrt(np.pi / 2) * erfcx(-low / np.sqrt(2)), 1e-12))
    return np.log(std) + np.where(z < 0, below, np.log(np.exp(-(high**2) / 2) + np.sqrt(2 * np.pi) * high * ndtr(high)))


class Search:
    """For a random solver, runs are judged by kriging's means: the best single run is mostly a lucky one."""

    def __init__(self, unit: Array, costs: Array, margins: list[Array], noisy: bool, rng: Rng) -> None:
        """``costs`` are to be made small and ``margins`` to be at least 0. A failed run has no finite value."""
        self.unit, self.noisy, self.rng, ok = unit, noisy, rng, np.isfinite(costs)
        self.objective = self._fit(unit[ok], costs[ok], [2.5, np.inf], noisy) if ok.sum() > 3 else None
        self.limits = [
            self._fit(unit[np.isfinite(m)], m[np.isfinite(m)], [2.5], noisy)
            for m in margins
            if np.isfinite(m).sum() > 3
        ]
        self.works = None if ok.all() else self._fit(unit, 2.0 * ok - 1, [0.5], False)
        if noisy and self.objective:
            judged = np.where(ok, self._judged_costs(unit), np.inf)
        else:
            judged = np.where(np.all([ok, *(margin >= 0 for margin in margins)], axis=0), costs, np.inf)
        self.least, self.leaders = judged.min(), unit[np.argsort(judged)[:3]]

    def _fit(self, unit: Array, values: Array, regularities: list[float], noisy: bool) -> GaussianProcess:
        """A plane holds a slope against noise, but may leave a curved output to pass for noise. So a random output is
        fitted with and without one, and the fit that best predicts left-out runs is kept."""
        from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process

        size, dimension = unit.shape
        zeros = np.zeros(dimension)
        scaling = Scaling(zeros.astype(int), zeros, zeros + 0.5, zeros + 0.3)
        if not noisy:
            return fit_gaussian_process(unit, values, Settings(regularities), self.rng, scaling)
        degrees = (0, 1) if size > 2 * dimension + 2 else (0,)
        fits = [
            fit_gaussian_process(unit, values, Settings([2.5], degree, noise=True), self.rng, scaling)
            for degree in degrees
        ]
        return min(fits, key=lambda process: np.mean((process.leave_one_out()[0] - values) ** 2))

    def _judged_costs(self, points: Array) -> Array:
        """Kriging's mean cost, plus a little of its error; infinite where a constraint is not likely to hold."""
        assert self.objective is not None
        costs = self.objective.predict(points) + CAUTION * self.objective.std(points)
        for limit in self.limits:
            costs[limit.predict(points) < CAUTION * limit.std(points)] = np.inf
        if self.works:
            costs[self.works.predict(points) < 0.5] = np.inf
        return costs

    def _merit(self, points: Array) -> Array:
        merit = np.zeros(len(points))
        if self.objective and np.isfinite(self.least):
            merit += _log_improvement(self.least - self.objective.predict(points), self.objective.std(points) + 1e-300)
        for limit in self.limits:
            merit += log_ndtr(limit.predict(points) / (limit.std(points) + 1e-300))
        if self.works:  # a failed run teaches the objective nothing, so its doubt there must not lure the search back
            merit += 8 * log_ndtr((self.works.predict(points) - 0.3) / (self.works.std(points) + 1e-300))
        gaps = squared_distances(points, self.unit).min(axis=1)
        merit += 0 if self.objective and np.isfinite(self.least) else np.log(gaps + 1e-12)
        is_wasted = (gaps < 1e-12) & (not self.noisy)  # only a random solver has more to say at a point
        return np.where(is_wasted, -np.inf, np.nan_to_num(merit, nan=-1e300, neginf=-1e300))

    def _maximise(self, merit: Callable[[Array], Array], snapped: Snap) -> Array | None:
        """A (1, d) point, by random search around the leaders and over the cube; None if none has any merit."""
        dimension = self.unit.shape[1]
        around = np.repeat(self.leaders, 150, axis=0)
        around += 10 ** self.rng.uniform(-3, -0.7, (len(around), 1)) * self.rng.standard_normal(around.shape)
        points = snapped(np.vstack([around, self.rng.uniform(-0.05, 1.05, (1500, dimension))]))
        for reach in (0.05, 0.01, 0.002):
            top = points[np.argsort(-merit(points))[:5]]
            moved = np.repeat(top, 60, axis=0) + reach * self.rng.standard_normal((300, dimension))
            points = np.vstack([top, snapped(moved)])
        merits = merit(points)
        return None if np.isneginf(merits.max()) else points[[merits.argmax()]]

    def choose(self, size: int, snapped: Snap) -> Array:
        """The next batch. Each point is chosen as if those before it had come out as predicted."""
        known = len(self.unit)
        for _ in range(size):
            if (chosen := self._maximise(self._merit, snapped)) is None:  # every point of a discrete range has been run
                break
            self.unit = np.vstack([self.unit, chosen])
            if self.objective:
                believed = self.objective.predict(chosen)
                if all(limit.predict(chosen)[0] >= 0 for limit in self.limits):
                    self.least = min(self.least, believed[0])
                self.objective = self.objective.updated(chosen, believed)
        return self.unit[known:]

    def recommend(self, snapped: Snap) -> Array | None:
        """For a random solver: the (1, d) point that is best on average, if any is likely to be feasible."""
        return self._maximise(lambda points: -self._judged_costs(points), snapped) if self.objective else None
