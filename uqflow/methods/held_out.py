"""What a metamodel's errors on held-out runs imply for results that are computed on it.

Write the solver's output as y = f + r, with f the metamodel and r its residual. A result on the metamodel lacks what r
would add, and n held-out runs are all that is known of r. Each "reach" below is the half-width that this adds to a 95%
interval. They are uqflow's own allowances, not bounds; ``benchmarks/audit/metamodels.py`` measures how often the
widened intervals hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.numerics.arrays import Array

Z_95 = 1.96
"""The half-width of a normal law's central 95%, in standard deviations."""
REACH = 3.0
"""Standard errors in a half-width. It is more than 1.96, since a few runs at the edges make most of a metamodel's
error, and a sample of them is more often low than high."""
NEAREST_RUNS = 8
"""The runs that give the error near some value of the output. Fewer would be erratic, and more would reach from a tail
into the bulk, where errors are smaller."""
BEYOND_RUNS_REACH = 2.0
"""Beyond the runs, the solver may bend away from a straight line as far as the metamodel does the other way."""


@dataclass(frozen=True)
class HeldOut:
    """One output at the solver's runs, and as predicted by fits that had not seen each run. Shapes (n,) or (n, m)."""

    observed: Array
    predicted: Array
    noise_share: float = 0.0
    """The part of the output's variance that is the solver's own noise, which no metamodel is meant to predict."""
    spread_beyond_runs: float = 0.0
    """The share of a scalar's standard deviation that depends on what the metamodel does where there is no run."""

    @property
    def missed_share(self) -> float:
        """The share of the variance that the metamodel misses, 1 - Q2.

        It is 0 where there was no validation, which has a warning of its own.
        """
        variance = self.observed.var(axis=0).sum()
        if not variance:
            return 0.0
        missed = np.mean((self.observed - self.predicted) ** 2, axis=0).sum()
        return float(np.nan_to_num(missed / variance))

    @property
    def _misfit(self) -> float:
        """The share of the variance that is missed and is not noise. Draws from the metamodel lack it."""
        return max(0.0, self.missed_share - self.noise_share)

    @property
    def _standard_error(self) -> float:
        """rms(r) / sqrt(n), in standard deviations of the output.

        To within this, n runs fix the mean of r, and its slope against any standardised variable.
        """
        return np.sqrt(self.missed_share / len(self.observed))

    def moment_reach(self) -> float:
        """The half-width that the metamodel adds to a mean or a standard deviation, in standard deviations.

        The mean of r moves the first, and its covariance with f the second. The misfit is lost besides.
        """
        return REACH * self._standard_error + self._misfit

    def spread_bias(self) -> float:
        """The share by which a standard deviation may be off for want of runs in the tails, on top of other errors."""
        return BEYOND_RUNS_REACH * self.spread_beyond_runs

    def share_reach(self, shares: Array) -> Array:
        """The half-width that the metamodel adds to each of some shares of the variance, such as Sobol indices.

        A share S is a squared standardised slope, so an error e in the slope moves it by 2 sqrt(S) e. The whole
        variance moves with it, for which the factor 1 - S / 2 allows. A term in e^2 keeps a width at S = 0, and the
        misfit may belong to any input.
        """
        error = self._standard_error
        shares = np.clip(np.nan_to_num(shares), 0, 1)
        return 2 * REACH * error * (np.sqrt(shares) * (1 - shares / 2) + 2 * error) + 2 * self._misfit

    def error_near(self, value: float) -> float:
        """The typical error of a scalar where it is about ``value``: the root mean square over the nearest runs."""
        if self.noise_share:  # single residuals are then mostly noise, and only their average tells of the error
            return self.moment_reach() * float(self.observed.std())
        nearest = np.argsort(np.abs(self.observed - value))[:NEAREST_RUNS]
        residuals = (self.observed - self.predicted)[nearest]
        return float(np.nan_to_num(np.sqrt(np.mean(residuals**2))))

    def quantile_reach(self, value: float) -> float:
        """The half-width that the metamodel adds to a quantile at ``value``, in the output's unit."""
        return Z_95 * self.error_near(value)


def widened(interval: Sequence[float | None], centre: float, reach: float) -> list[float | None]:
    """Add an independent error of half-width ``reach`` to an interval around ``centre``.

    On each side the two half-widths add in squares. An open end, which is None, stays open.
    """
    low, high = interval
    return [
        None if low is None else centre - float(np.hypot(centre - low, reach)),
        None if high is None else centre + float(np.hypot(high - centre, reach)),
    ]
