"""The noise of a stochastic solver, kept in draws from its metamodel.

A metamodel predicts the mean output. Each draw adds the held-out residual of some run, smoothed so that its tails go
beyond the runs' own. Where the residuals' size follows an input or the prediction, that run is a neighbour along it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.methods.metamodels.fitted import Surrogate
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.models.model import Model, Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.ranks import ranks, standardised

FEWEST_NEIGHBOURS = 15
TREND_EVIDENCE = 3.0
"""Standard errors of a rank correlation, 1 / sqrt(n), from which the noise's size is taken to vary."""
REPEATS = 12
"""Repeated runs know the noise's variance to a factor of about two: enough to tell it from detail that a fit misses."""
FEWEST_REPEATS = 6
CHANCE_FACTOR = 3.0
"""A variance from twelve repeats is this many times too small in 2% of cases."""
_KRIGED_RUNS = 400


def pure_noise(points: Array, values: Array) -> float | None:
    """The variance between runs at one point, summed over the columns of (n, m) values; None if too few repeat."""
    distinct, where, repeats = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    if (freedom := len(points) - len(distinct)) < FEWEST_REPEATS:
        return None
    means = np.column_stack([np.bincount(where, column) / repeats for column in values.T])
    return float(((values - means[where]) ** 2).sum() / freedom)


def noise_share(points: Array, values: Array, pure: float | None, rng: Rng) -> float:
    """The share of the variance of (n, m) values that is noise.

    Kriging's estimate rests on all the runs, but takes for noise any detail that they are too few to follow. It stands
    unless the ``pure`` noise of repeated runs is clearly less.
    """
    from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process

    if not (variance := values.var(axis=0, ddof=1).sum()):
        return 0.0
    rows = rng.permutation(len(points))[:_KRIGED_RUNS]
    widest = values[rows, values.var(axis=0).argmax()]
    process = fit_gaussian_process(points[rows], widest, Settings(noise=True), rng, Scaling.of(points))
    kriged = process.nugget * process.variance / (widest.var(ddof=1) or 1)
    if pure is None or 1 / CHANCE_FACTOR < pure / variance / kriged < CHANCE_FACTOR:
        return float(min(1.0, kriged))
    return float(min(1.0, pure / variance))


@dataclass(frozen=True)
class Noise:
    """Of one output."""

    residuals: Array
    """With shape (n, m), centred, in the order of ``positions``."""
    driver: int | None = None
    """The column of [points, prediction] that their size follows, if any."""
    positions: Array | None = None
    """Each run's value in that column, rising."""

    @classmethod
    def of(cls, points: Array, predicted: Array, observed: Array) -> Noise:
        residuals = (observed - predicted).reshape(len(points), -1)
        residuals = residuals - residuals.mean(axis=0)
        columns = _candidates(points, predicted)
        sizes = standardised(ranks(np.linalg.norm(residuals, axis=1, keepdims=True)))[:, 0]
        trends = np.abs(np.nan_to_num(sizes @ standardised(ranks(columns))))
        if len(points) < 2 * FEWEST_NEIGHBOURS or trends.max() < TREND_EVIDENCE / np.sqrt(len(points)):
            return cls(residuals)
        order = np.argsort(columns[:, (driver := int(trends.argmax()))])
        return cls(residuals[order], driver, columns[order, driver])

    def draw(self, points: Array, predicted: Array, uniform: Array) -> Array:
        """Noise shaped as ``predicted``, from two uniform numbers for each point."""
        size = window = len(self.residuals)
        first = np.zeros(len(points), dtype=int)
        if self.driver is not None and self.positions is not None:
            window = max(FEWEST_NEIGHBOURS, size // 5)
            along = _candidates(points, predicted)[:, self.driver]
            place = (np.searchsorted(self.positions, along) + np.searchsorted(self.positions, along, "right")) // 2
            first = np.clip(place - window // 2, 0, size - window)
        sums = np.cumsum(np.vstack([np.zeros_like(self.residuals[0]), self.residuals**2]), axis=0)
        deviations = np.sqrt(np.maximum(sums[first + window] - sums[first], 0) / window)
        smoothing = window**-0.2  # Silverman's bandwidth, with the variance kept
        drawn = self.residuals[first + (uniform[:, 0] * window).astype(int)]
        noise = np.sqrt(1 - smoothing**2) * drawn + smoothing * deviations * ndtri(uniform[:, 1:])
        return noise.reshape(predicted.shape)


def _candidates(points: Array, predicted: Array) -> Array:
    return np.column_stack([points, predicted.reshape(len(points), -1).mean(axis=1)])


class NoisyModel(Model):
    """A metamodel that is as random as its solver. Outputs whose noise has no trend take the same run's residuals,
    and so keep their correlation."""

    def __init__(self, surrogate: Surrogate, noises: Mapping[str, Noise], rng: Rng) -> None:
        self.mean = surrogate.model()
        super().__init__(self.mean.outputs, stochastic=True)
        self.noises, self.rng = noises, rng

    def __call__(self, points: Array) -> Runs:
        return self.seeded(points, self.rng.integers(2**32, size=len(points)))

    def seeded(self, points: Array, seeds: Array) -> Runs:
        runs = self.mean(points)
        high_and_low = np.column_stack(np.divmod(seeds, 2**16))  # seeds are drawn at random, so their bits will do
        uniform = (high_and_low + 0.5) / 2**16
        for name, values in runs.scalars.items():
            runs.scalars[name] = values + self.noises[name].draw(points, values, uniform)
        for name, series in runs.series.items():
            values = np.asarray(series.values)
            runs.series[name] = Series.regular(
                values + self.noises[name].draw(points, values, uniform), series.times[0]
            )
        return runs
