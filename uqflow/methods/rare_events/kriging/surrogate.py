"""Kriging of an event's margin, enriched in batches where it matters for the probability."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri

from uqflow.methods.designs.optimise import optimise
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.methods.rare_events.event import LimitState, finite
from uqflow.methods.rare_events.importance.candidates import Pool, covering
from uqflow.numerics.arrays import Array, Rng, few_threads
from uqflow.numerics.ranks import positions
from uqflow.numerics.resampling import systematic
from uqflow.numerics.weights import normalised

MAX_DIMENSION = 50
MAX_RUNS = 1000


def first_design(size: int, dimension: int, rng: Rng) -> Array:
    """A maximin hypercube, stretched to reach well into the tails."""
    unit = optimise((positions(rng.random((size, dimension))) + 0.5) / size, "discrepancy", rng)
    return (2 * unit - 1) * 4.5 if dimension <= 6 else ndtri(unit) * (1 + 3 / np.sqrt(dimension))


def _log_doubt(pool: Pool) -> Array:
    """Each point's chance of being misjudged, widened so that some of the pool is always in doubt."""
    return log_ndtr(-np.abs(pool.scores) / max(1.5, np.quantile(np.abs(pool.scores), 0.02)))


class Learner:
    """Matern 5/2 around a plane, by restricted likelihood, on the margin or on whichever squashing of it is
    predicted best."""

    process: GaussianProcess
    warp: tuple[int, float, float]

    surprise = 1.0
    """How much larger the errors on the last batch were than the kriging had said, before it saw them."""

    def __init__(self, limit: LimitState, size: int, rng: Rng) -> None:
        self.limit, self.rng, dimension = limit, rng, limit.dimension
        self.points = first_design(size, dimension, rng)
        self.margins = limit(self.points)
        self.scaling = Scaling(
            np.zeros(dimension, dtype=int), np.zeros(dimension), np.zeros(dimension), np.full(dimension, 2.0)
        )
        self._first_fit()

    def level(self, margin: float) -> float:
        """A margin on the kriging's own scale."""
        return float(self._warped(*self.warp, margins=np.array([margin]))[0][0])

    def _warped(self, side: int, origin: float, gap: float, margins: Array | None = None) -> tuple[Array, Array]:
        """The margins, with 0 kept in place, and the logarithm of the warp's slope. A side of 1 or -1 takes the
        logarithm of the distance from ``origin``; a side of 0 squashes both ends."""
        values = np.append(finite(self.margins) if margins is None else margins, 0)
        if not side:
            return np.arcsinh(values / gap)[:-1], -np.log(np.hypot(values, gap))[:-1]
        distances = side * (values - origin) + gap / 2
        logs = np.arcsinh(distances / gap)
        return side * (logs[:-1] - logs[-1]), -np.log(np.hypot(distances, gap))[:-1]

    def _first_fit(self) -> None:
        """The warp is chosen on the first design alone: later runs crowd at the limit, where all warps agree."""
        values = finite(self.margins)
        warps = [(0, 0.0, 1e3 * (np.abs(values).max() or 1))]
        for side in (1, -1):
            least, next_least, median, most = np.quantile(side * values, [0, 0.05, 0.5, 1])
            if most - median > 3 * (median - least) > 0 and least < 0:
                least_gap = 0.03 * (next_least - least) or 1e-3 * (median - least)
                warps += [(side, side * least, gap) for gap in np.geomspace(least_gap, median - least, 4)]
        if np.abs(values).max() > 5 * np.median(np.abs(values)) > 0:
            warps.append((0, 0.0, 0.3 * np.median(np.abs(values))))
        fits, merits = [], []
        for warp in warps:
            warped, slopes = self._warped(*warp)
            fits.append(fit_gaussian_process(self.points, warped, Settings(degree=1), self.rng, self.scaling))
            merits.append(np.mean(slopes - np.log(np.abs(fits[-1].leave_one_out()[0] - warped) + 1e-300)))
        self.warp, self.process = warps[best := int(np.argmax(merits))], fits[best]

    @property
    def noisy(self) -> bool:
        return self.process.nugget > 1e-10

    def doubt(self) -> float:
        """How much larger the left-out errors are than the kriging says, among the runs nearest to the limit."""
        predicted, deviations = self.process.leave_one_out()
        near = np.argsort(np.abs(self.process.values))[: max(10, len(predicted) // 2)]
        return float(max(1.0, np.sqrt(np.mean(((predicted - self.process.values) / deviations)[near] ** 2))))

    def pool(self, size: int) -> Pool:
        process, doubt = self.process, self.doubt()
        noise = np.sqrt(process.nugget * process.variance) if self.noisy else 0.0

        def score(points: Array) -> Array:
            return process.predict(points) / (doubt * np.hypot(process.std(points), noise))

        def hopeful(points: Array) -> Array:
            return process.predict(points) + 1.5 * doubt * np.hypot(process.std(points), noise)

        with few_threads():
            source = covering(
                score, hopeful, self.limit.dimension, self.rng, np.empty((0, self.limit.dimension)), particles=500
            )
            return Pool.draw(source, score, size, self.rng)

    def uncertain(self, pool: Pool, size: int) -> tuple[Array, Array]:
        """Rows of the pool drawn by their chance of being misjudged, and the probability that each stands for."""
        logs = pool.log_ratios + _log_doubt(pool)
        chances = normalised(logs)
        rows, counts = np.unique(systematic(chances, size, self.rng), return_counts=True)
        return rows, counts / size / chances[rows] * np.exp(pool.log_ratios[rows]) / len(chances)

    def enrich(self, pool: Pool, size: int) -> None:
        """Run the points that, one after the other, explain the most of the doubt that is left."""
        rows, masses = self.uncertain(pool, 300)
        candidates, stakes = pool.points[rows], masses * np.exp(_log_doubt(pool)[rows])
        covariance = self.process.covariance(candidates) / self.process.variance
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + 1e-12)  # above the rounding errors
        before = covariance.diagonal().copy()
        chosen: list[int] = []
        for _ in range(min(size, len(rows))):
            left = np.maximum(covariance.diagonal(), 1e-12)
            gains = (covariance**2 / left[:, None]) @ (stakes / before)
            gains[chosen] = -1
            chosen.append(best := int(np.nan_to_num(gains).argmax()))
            covariance = covariance - np.outer(covariance[best], covariance[best]) / left[best]
        self.add(candidates[chosen])

    def add(self, points: Array) -> None:
        self.points, self.margins = np.vstack([self.points, points]), np.append(self.margins, self.limit(points))
        values = self._warped(*self.warp)[0]
        deviations = np.hypot(self.process.std(points), np.sqrt(self.process.nugget * self.process.variance))
        self.surprise = float(
            np.sqrt(np.mean(((values[-len(points) :] - self.process.predict(points)) / deviations) ** 2))
        )
        # From time to time the lengths start afresh, since the first design may have been too thin to find them.
        if len(values).bit_length() > len(self.process.values).bit_length():
            self.process = fit_gaussian_process(self.points, values, Settings(degree=1), self.rng, self.scaling)
        else:
            self.process = fit_gaussian_process(
                self.points, values, Settings(degree=1, noise=self.noisy), self.rng, start=self.process
            )
