"""First-order Sobol indices from any sample: the share of the variance that a regression on one input explains.

    S_i = var(E[y | x_i]) / var(y) = 1 - E[(y - E[y | x_i])^2] / var(y).

E[y | x_i] is fitted in two ways. Cosines of the input's rank suit a smooth effect, with few terms. They cannot follow a
jump, nor an effect that lives in a tail, which takes up few ranks. So straight lines in many bins, ever narrower toward
the tails, are fitted too, and are taken where they explain more than chance would let them.

This pairing of the two fits and the allowances in the intervals are uqflow's own. The audit (``benchmarks/honesty.py
sensitivity``) measures the coverage that they give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.methods.sensitivity.indices import Estimate, Z, ratio
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import ranks

COSINES_PER_CUBE_ROOT = 1.5
MOST_COSINES = 30
"""n runs get 1.5 n^(1/3) cosines, up to 30. More follow a finer effect, but each also fits some of the scatter."""
SMALLEST_BIN = 5
"""The runs in each outermost bin, of which a line uses up two. The edges further in double in rank."""
EVIDENCE = 3.0
"""The bins are taken if they gain more than this many standard deviations of what they would gain by chance."""
LONG_TAIL_ALLOWANCE = 0.1
MOST_TAIL_FACTOR = 1.5
"""A table that has missed part of a long tail understates its own error. So intervals grow by a tenth for each unit of
kurtosis over the normal law's 3, up to this factor."""
OVERLOOKED_REACH = 2
"""The half-width that an effect which the fit has overlooked adds, in units of that effect's estimated variance."""
_LEAST_FREEDOM = 1e-3
"""A floor on 1 - leverage, which is 0 for a run that is alone in its bin."""
_FLAT_BIN = 1e-12
"""Where the input's variance within a bin is under this, it has one value there, and the line no slope."""


def first_order_indices(points: Array, values: Array) -> tuple[Estimate, Array]:
    """The indices of centred (n, times) values on (n, d) points, and the (d,) half-widths of the fits' own errors."""
    size = len(values)
    fits = [main_effect(column, values) for column in ranks(points).T]
    variances = (values**2).sum(axis=1) * size / (size - 1)  # each run's term in the variance
    unexplained = ratio(np.column_stack([fit.unbiased_squares for fit in fits]), variances)
    kurtosis = np.mean(variances**2) / variances.mean() ** 2
    tail_factor = np.clip(1 + LONG_TAIL_ALLOWANCE * (kurtosis - 3), 1, MOST_TAIL_FACTOR)
    fit_reaches = np.array([np.hypot(Z * fit.chance_error, OVERLOOKED_REACH * fit.overlooked) for fit in fits])
    return Estimate(1 - unexplained.values, -unexplained.influence * tail_factor), fit_reaches / variances.mean()


@dataclass(frozen=True)
class Residuals:
    """What a fit along one input leaves of n runs."""

    squares: Array
    """With shape (n,): each run's squared residual, summed over the times."""
    leverages: Array
    """With shape (n,): the share of each run's own value in its fit. They sum to the number of terms."""
    overlooked: float
    """The covariance of neighbours' residuals, which is about the variance of an effect that the fit has missed."""

    @classmethod
    def of(cls, residuals: Array, leverages: Array, x: Array) -> Residuals:
        """From (n, times) residuals along the input x."""
        order = np.argsort(x, kind="stable")
        products = (residuals[order[1:]] * residuals[order[:-1]]).sum(axis=1)
        products[np.diff(x[order]) == 0] = 0  # runs at one value of the input can show no effect of it
        return cls((residuals**2).sum(axis=1), leverages, max(0.0, float(products.mean())))

    @property
    def unbiased_squares(self) -> Array:
        """The squares with what the fit explains by chance put back.

        A residual with leverage h keeps a share 1 - h of the scatter's variance. That is undone run by run, since the
        scatter may vary along the input.
        """
        return self.squares / np.maximum(1 - self.leverages, _LEAST_FREEDOM)

    @property
    def chance_error(self) -> float:
        """The standard error of the mean of those squares, from what the fit explains by chance.

        For a scatter of variance s, what k terms explain is s times a chi-square, and has the variance 2 k s^2.
        """
        # A normal residual's fourth power has the mean 3 s^2. Dividing by 2 and not 3 leaves a margin.
        scatter_squared = self.unbiased_squares**2 / 2
        return float(np.sqrt(2 * self.leverages @ scatter_squared) / len(self.squares))


def main_effect(input_ranks: Array, values: Array) -> Residuals:
    """What the input with these (n,) ranks, from 0, leaves of the (n, times) values."""
    size = len(input_ranks)
    cosines = int(min(COSINES_PER_CUBE_ROOT * size ** (1 / 3), MOST_COSINES))
    distinct = np.unique(input_ranks)
    if len(distinct) <= cosines + 1:  # a mean for each of its values then takes no more terms, and misses nothing
        return _by_lines(np.searchsorted(distinct, input_ranks), input_ranks, values)

    probabilities = (input_ranks + 0.5) / size
    basis, _ = np.linalg.qr(np.cos(np.pi * np.outer(probabilities, np.arange(cosines + 1))))
    smooth = Residuals.of(values - basis @ (basis.T @ values), (basis**2).sum(axis=1), input_ranks)

    bins = np.searchsorted(_bin_edges(size), input_ranks, side="right")
    _, bins = np.unique(bins, return_inverse=True)  # renumbered, since tied ranks may leave some empty
    local = _by_lines(bins, ndtri(probabilities), values)  # lines in the normal score, which stretches the tails
    gain = smooth.unbiased_squares.mean() - local.unbiased_squares.mean()
    return local if gain > EVIDENCE * local.chance_error else smooth


def _bin_edges(size: int) -> Array:
    """The inner edges, in ranks. They double from each end, up to the middle's bins of about 2 sqrt(n) runs."""
    widest = 2 * np.sqrt(size)
    tail_edges = max(1, int(np.log2(widest / SMALLEST_BIN)) + 1)
    tail = SMALLEST_BIN * 2.0 ** np.arange(tail_edges)
    middle_bins = max(1, round((size - 2 * tail[-1]) / widest))
    middle = np.linspace(tail[-1], size - tail[-1], middle_bins + 1)
    return np.unique(np.concatenate([tail, middle, size - tail]).round())


def _by_lines(bins: Array, x: Array, values: Array) -> Residuals:
    """Fit a least-squares line in x within each bin, or a constant where x does not vary.

    ``bins`` numbers each run's from 0, with none empty. In a bin of m runs, where x has the offsets u from its mean,
    the slope is sum(u y) / sum(u^2), and a run's leverage is 1 / m + u^2 / sum(u^2).
    """
    counts = np.bincount(bins)

    def centred_in_bins(column: Array) -> Array:
        return column - (np.bincount(bins, column) / counts)[bins]

    offsets = centred_in_bins(x)
    spreads = np.bincount(bins, offsets**2)
    spreads = np.where(spreads > _FLAT_BIN * counts, spreads, np.inf)  # which gives a slope of 0
    residuals = []
    for at_one_time in values.T:
        centred = centred_in_bins(at_one_time)
        slopes = np.bincount(bins, offsets * centred) / spreads
        residuals.append(centred - slopes[bins] * offsets)
    leverages = 1 / counts[bins] + offsets**2 / spreads[bins]
    return Residuals.of(np.column_stack(residuals), leverages, x)
