"""First-order Sobol indices from any sample: the share of the variance that a regression on one input explains.

Cosines of the input's rank suit a smooth effect, with few terms. They cannot follow a jump, nor an effect that lives
in a tail, which takes up few ranks. So straight lines in many bins, ever narrower toward the tails, are fitted too, and
are taken where they explain more than chance would let them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.numerics.arrays import Array

MOST_COSINES = 30
SMALLEST_BIN = 5
"""Runs in each outermost bin. The next ones double."""
EVIDENCE = 3.0
"""Standard deviations of the gain by chance that the bins must exceed."""


@dataclass(frozen=True)
class Residuals:
    squares: Array
    """Each run's squared residual, summed over the times."""
    leverages: Array
    """The share of each run's own value in its fit. They sum to the number of terms."""
    overlooked: float = 0.0
    """The covariance of neighbours' residuals: about the variance of an effect that the fit has not followed."""

    @classmethod
    def of(cls, residuals: Array, leverages: Array, x: Array) -> Residuals:
        """From (n, times) residuals along the input x. Runs with one value of it are no neighbours."""
        order = np.argsort(x, kind="stable")
        products = (residuals[order[1:]] * residuals[order[:-1]]).sum(axis=1) * (np.diff(x[order]) > 0)
        return cls((residuals**2).sum(axis=1), leverages, max(0.0, float(products.mean())))

    @property
    def unbiased_squares(self) -> Array:
        """With what the fit explains by chance put back, run by run, since the scatter may vary along the input."""
        return self.squares / np.maximum(1 - self.leverages, 1e-3)

    @property
    def chance_error(self) -> float:
        """Of their mean. What k terms explain of a scatter s is s times a chi-square, whose variance is 2 k."""
        scatter_squared = self.unbiased_squares**2 / 2  # a normal residual's fourth moment is 3 s^2; with a margin
        return float(np.sqrt(2 * self.leverages @ scatter_squared) / len(self.squares))


def main_effect(ranks: Array, values: Array) -> Residuals:
    """What the input with these (n,) ranks, from 0, leaves of the (n, times) values."""
    size, distinct = len(ranks), np.unique(ranks)
    cosines = int(min(1.5 * size ** (1 / 3), MOST_COSINES))
    if len(distinct) <= cosines + 1:
        return _by_lines(np.searchsorted(distinct, ranks), ranks, values)
    basis = np.linalg.qr(np.cos(np.pi * np.outer((ranks + 0.5) / size, np.arange(cosines + 1))))[0]
    smooth = Residuals.of(values - basis @ (basis.T @ values), (basis**2).sum(axis=1), ranks)
    bins = np.unique(np.searchsorted(_bin_edges(size), ranks, side="right"), return_inverse=True)[1]
    local = _by_lines(bins, ndtri((ranks + 0.5) / size), values)
    gain = smooth.unbiased_squares.mean() - local.unbiased_squares.mean()
    return local if gain > EVIDENCE * local.chance_error else smooth


def _bin_edges(size: int) -> Array:
    """In ranks. Bins in the middle hold about 2 sqrt(n) runs."""
    widest = 2 * np.sqrt(size)
    tail = SMALLEST_BIN * 2.0 ** np.arange(max(1, int(np.log2(widest / SMALLEST_BIN)) + 1))
    middle = np.linspace(tail[-1], size - tail[-1], max(2, round((size - 2 * tail[-1]) / widest) + 1))
    return np.unique(np.concatenate([tail, middle, size - tail]).round())


def _by_lines(bins: Array, x: Array, values: Array) -> Residuals:
    """A line in x for each bin, numbered from 0; a constant where x does not vary."""
    counts = np.bincount(bins)

    def centred(column: Array) -> Array:
        return column - (np.bincount(bins, column) / counts)[bins]

    offsets = centred(x)
    spreads = np.bincount(bins, offsets**2)
    spreads = np.where(spreads > 1e-12 * counts, spreads, np.inf)
    residuals = [
        column - (np.bincount(bins, offsets * column) / spreads)[bins] * offsets for column in map(centred, values.T)
    ]
    return Residuals.of(np.column_stack(residuals), 1 / counts[bins] + offsets**2 / spreads[bins], x)
