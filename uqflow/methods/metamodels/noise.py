"""The noise of a stochastic solver: how large it is, and how draws from a metamodel keep it.

A metamodel predicts the mean output. Each draw adds the held-out residual of some run, smoothed so that its tails go
beyond the runs' own: a smoothed bootstrap. Where the residuals' size follows an input or the prediction, that run is
taken among the neighbours along it. The scheme is uqflow's own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.methods.metamodels.fitted import FittedMetamodel
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.models.model import Model, Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.ranks import ranks, standardised

REPEATS = 12
"""Points that are run again by default. They give the noise's variance to a factor of about two, which is enough to
tell it from detail that a fit misses."""
FEWEST_REPEATS = 6
"""A variance from fewer is too rough to overrule anything: its relative error, sqrt(2 / repeats), is over 60%."""
CHANCE_FACTOR = 3.0
"""Two estimates of the noise's variance that differ by less than this factor agree. One from twelve repeats is this
many times too small in 2% of cases, by the chi-squared law."""
_MOST_KRIGED_RUNS = 400
"""Bounds the cost of the kriging that estimates the noise."""

TREND_EVIDENCE = 3.0
"""The noise's size is taken to vary if its rank correlation with something is this many standard errors, 1 / sqrt(n).
It is more than the usual 2 because every input is tried."""
NEIGHBOURHOODS = 5
"""A noise that varies is drawn from the nearest fifth of the runs. More would blur the trend, and fewer the law."""
FEWEST_NEIGHBOURS = 15
"""But never from fewer runs than this, which know their own deviation to about 20%."""
_BANDWIDTH_POWER = -0.2
"""n residuals are smoothed with a bandwidth of n^(-1/5) of their deviation: the rate of Silverman's rule."""


def pure_noise(points: Array, values: Array) -> float | None:
    """The variance between runs at the same point, summed over the columns of (n, m) values; None if too few repeat.

    It is the sum of squares around each point's own mean, over the number of runs less that of distinct points.
    """
    distinct, rows, repeats = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    rows = rows.ravel()  # NumPy 2.0.0 gives a column
    freedom = len(points) - len(distinct)
    if freedom < FEWEST_REPEATS:
        return None
    means = np.column_stack([np.bincount(rows, column) / repeats for column in values.T])
    return float(((values - means[rows]) ** 2).sum() / freedom)


def noise_share(points: Array, values: Array, pure: float | None, rng: Rng) -> float:
    """The share of the variance of (n, m) values that is noise.

    Kriging's estimate rests on all the runs, but takes for noise any detail that they are too few to follow. It stands
    unless the ``pure`` noise of repeated runs clearly disagrees.
    """
    variance = values.var(axis=0, ddof=1).sum()
    if not variance:
        return 0.0
    by_kriging = _noise_share_by_kriging(points, values, rng)
    if pure is None:
        return float(min(1.0, by_kriging))
    by_repeats = pure / variance
    do_agree = 1 / CHANCE_FACTOR < by_repeats / by_kriging < CHANCE_FACTOR
    return float(min(1.0, by_kriging if do_agree else by_repeats))


def _noise_share_by_kriging(points: Array, values: Array, rng: Rng) -> float:
    """The noise that kriging fits, as a share of the variance. A series is judged at the time when it varies most."""
    rows = rng.permutation(len(points))[:_MOST_KRIGED_RUNS]
    widest = values[rows, values.var(axis=0).argmax()]
    gp = fit_gaussian_process(points[rows], widest, Settings(noise=True), rng, Scaling.of(points))
    return gp.noise_variance / (widest.var(ddof=1) or 1)  # the chosen rows may happen to be all equal


@dataclass(frozen=True)
class Noise:
    """The residuals of one output, from which its noise is drawn."""

    residuals: Array
    """(n, m), centred, with m = 1 for a scalar. If there is a driver, they are in the order of ``positions``."""
    driver: int | None = None
    """The column of [points, prediction] that their size follows, if any."""
    positions: Array | None = None
    """Each run's value in that column, in increasing order."""

    @classmethod
    def of(cls, points: Array, predicted: Array, observed: Array) -> Noise:
        residuals = (observed - predicted).reshape(len(points), -1)
        residuals = residuals - residuals.mean(axis=0)
        columns = _possible_drivers(points, predicted)
        size_ranks = standardised(ranks(np.linalg.norm(residuals, axis=1, keepdims=True)))[:, 0]
        correlations = np.abs(np.nan_to_num(size_ranks @ standardised(ranks(columns))))  # Spearman's
        has_two_neighbourhoods = len(points) >= 2 * FEWEST_NEIGHBOURS
        if not has_two_neighbourhoods or correlations.max() < TREND_EVIDENCE / np.sqrt(len(points)):
            return cls(residuals)
        driver = int(correlations.argmax())
        order = np.argsort(columns[:, driver])
        return cls(residuals[order], driver, columns[order, driver])

    def draw(self, points: Array, predicted: Array, uniform: Array) -> Array:
        """Noise with the shape of ``predicted``, from (n, 2) uniform numbers.

        The first picks a residual r among the point's w neighbours, and the second gives a standard normal z. With s
        the neighbours' root mean square and h = w^(-1/5), the noise sqrt(1 - h^2) r + h s z has the mean square s^2.
        """
        first, window = self._neighbours(points, predicted)
        cumulated = np.cumsum(np.vstack([np.zeros_like(self.residuals[0]), self.residuals**2]), axis=0)
        deviations = np.sqrt(np.maximum(cumulated[first + window] - cumulated[first], 0) / window)
        bandwidth = window**_BANDWIDTH_POWER
        picked = self.residuals[first + (uniform[:, 0] * window).astype(int)]
        noise = np.sqrt(1 - bandwidth**2) * picked + bandwidth * deviations * ndtri(uniform[:, 1:])
        return noise.reshape(predicted.shape)

    def _neighbours(self, points: Array, predicted: Array) -> tuple[Array, int]:
        """For each point the row of its first neighbour, and how many consecutive rows are its neighbours."""
        size = len(self.residuals)
        if self.driver is None or self.positions is None:
            return np.zeros(len(points), dtype=int), size
        window = max(FEWEST_NEIGHBOURS, size // NEIGHBOURHOODS)
        along = _possible_drivers(points, predicted)[:, self.driver]
        # Where runs tie, as on a discrete input, the window is centred on the middle of them.
        middle = (np.searchsorted(self.positions, along) + np.searchsorted(self.positions, along, "right")) // 2
        return np.clip(middle - window // 2, 0, size - window), window


def _possible_drivers(points: Array, predicted: Array) -> Array:
    """(n, d + 1): the inputs, and the prediction, which for a series is averaged over its times."""
    return np.column_stack([points, predicted.reshape(len(points), -1).mean(axis=1)])


class NoisyModel(Model):
    """A metamodel that is as random as its solver.

    All outputs use the same random numbers. So those whose noise has no driver take the same run's residuals, and keep
    their correlation.
    """

    def __init__(self, metamodel: FittedMetamodel, noises: Mapping[str, Noise], rng: Rng) -> None:
        self.mean = metamodel.model()
        super().__init__(self.mean.outputs, stochastic=True)
        self.noises = noises
        self.rng = rng

    def __call__(self, points: Array) -> Runs:
        return self.seeded(points, self.rng.integers(2**32, size=len(points)))

    def seeded(self, points: Array, seeds: Array) -> Runs:
        runs = self.mean(points)
        # Seeds are 32 random bits, so each half of one is a uniform number, and no generator has to be built.
        halves = np.column_stack(np.divmod(seeds, 2**16))
        uniform = (halves + 0.5) / 2**16
        for name, values in runs.scalars.items():
            runs.scalars[name] = values + self.noises[name].draw(points, values, uniform)
        for name, series in runs.series.items():
            values = np.asarray(series.values)
            noisy = values + self.noises[name].draw(points, values, uniform)
            runs.series[name] = Series.regular(noisy, series.times[0])
        return runs
